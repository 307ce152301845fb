"""A campaign whose one output is a large field: a plume of dye, on a square grid."""

import time
from pathlib import Path

import numpy as np

from experiments.trials import get_peak_bytes
from redouble import Campaign, Curve, FunctionSimulator, load_result

_INPUTS = {
    "across": (0.3, 0.5),
    "along": (0.3, 0.5),
    "drift": (0.0, 0.2),
    "width": (0.15, 0.3),
    "stretch": (0.7, 1.4),
    "ripple": (4.0, 8.0),
}
_TEST_POINTS = 128


def simulate_plume(x: np.ndarray, side: int) -> np.ndarray:
    """Return the (m, side^2) values, of both signs, at (m, 6) points `x`."""
    across, along, drift, width, stretch, ripple = x.T[:, :, None]
    u, v = (coordinate.ravel() for coordinate in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    squares = ((u - across - drift * v) * stretch) ** 2 + ((v - along) / stretch) ** 2
    return np.exp(-squares / (2 * width**2)) * np.cos(ripple * np.sqrt(squares + 0.01))


def measure_campaign(directory: Path, side: int, run_count: int) -> dict[str, float]:
    """Run one round of `run_count` runs. Call in a new process, for a valid peak memory."""
    simulator = FunctionSimulator(
        lambda x: simulate_plume(x, side),
        inputs=_INPUTS,
        outputs=[Curve("dye", size=side**2)],
        vectorised=True,
        costs=[1],
    )
    start, cpu_time = time.perf_counter(), time.process_time()
    result = Campaign(
        simulator,
        directory=directory,
        initial_samples=run_count,
        max_rounds=1,
        workers=0,
        tracking=False,
        progress=False,
    ).run()
    return {
        "the fit, s": result.history["fit_seconds"].iloc[-1],
        "the whole campaign, s": time.perf_counter() - start,
        "the whole campaign, CPU s": time.process_time() - cpu_time,
        "its peak memory, GiB": get_peak_bytes() / 2**30,
        "estimated error": result.spread_error or 0.0,
    }


def measure_reopening(directory: Path, side: int) -> dict[str, float]:
    """Load the campaign in `directory`, and predict the whole field at new points."""
    low, high = np.transpose([*_INPUTS.values()])
    x = np.random.default_rng(0).uniform(low, high, (_TEST_POINTS, len(_INPUTS)))
    start, cpu_time = time.perf_counter(), time.process_time()
    prediction = load_result(directory).surrogate.predict_all(x)
    seconds, cpu_time = time.perf_counter() - start, time.process_time() - cpu_time
    expected, (low, high) = simulate_plume(x, side), prediction.interval(0.95)
    return {
        "true error": np.sqrt(
            np.mean((prediction.mean - expected) ** 2) / expected.var(axis=0).mean()
        ),
        "share inside 95%": np.mean((low <= expected) & (expected <= high)),
        "reopening and predicting, s": seconds,
        "reopening and predicting, CPU s": cpu_time,
    }
