"""Calibrations against long series: a river's daily flow, a cell's discharges, and a timed decay.

HYMOD and its measured flows come from spotpy, and the cells from PyBaMM. Each posterior is compared
with one that is sampled from the simulator itself, under the same likelihood.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import multivariate_t

from experiments.formatting import format_table
from experiments.trials import load_or_measure, open_study_directory
from redouble import Campaign, Curve, FunctionSimulator, Inputs, Posterior, Result
from redouble.gp.compiled.jit import compiled
from redouble.orchestrator.goals.calibration.likelihood import Likelihood, build_error_model
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.posterior import calibrate
from redouble.orchestrator.storage.state import CampaignState

_QUIET: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}
_CATCHMENT_INPUTS = {
    "capacity": (1, 500),
    "variability": (0.1, 2),
    "quick_share": (0.1, 0.99),
    "slow_rate": (0.001, 0.1),
    "quick_rate": (0.1, 0.99),
}
_CELL_INPUTS = {
    "current": ("Current function [A]", (2.5, 10)),
    "anode_diffusivity": (
        "Negative particle diffusivity [m2.s-1]",
        {"distribution": "loguniform", "low": 1e-14, "high": 1e-13},
    ),
    "cathode_diffusivity": (
        "Positive particle diffusivity [m2.s-1]",
        {"distribution": "loguniform", "low": 2e-15, "high": 2e-14},
    ),
    "resistance": ("Contact resistance [Ohm]", (0, 0.02)),
}
_CURRENTS, _TRUE_CELL, _VOLTAGE_SD = (3.0, 5.0, 8.0), (3.3e-14, 4e-15, 0.008), 0.01
_SECONDS = np.linspace(0, 7500, 126)
_IMPORTANCE_SAMPLES = 150  # of a cell, at each current


def main(argv: list[str]) -> None:
    studies = {
        "hymod": _calibrate_hymod,
        "SPM": _calibrate_battery,
        "DFN": _calibrate_battery,
        "speed": _benchmark_speed,
    }
    parser = argparse.ArgumentParser(
        prog="python -m experiments inference.series", description=__doc__
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--measurements", type=int, default=2000, help="for speed")
    parser.add_argument("--dir", type=Path, help="cache of the runs and the references")
    arguments = parser.parse_args(argv)
    with open_study_directory(arguments.dir) as directory:
        studies[arguments.study](arguments, directory / arguments.study)


def _call_timed(label: str, action: Callable[[], Any]) -> Any:
    start = time.process_time()
    value = action()
    print(f"{label}: {time.process_time() - start:.1f} CPU s", flush=True)
    return value


def _run_calibration(campaign: Campaign) -> tuple[Result, Posterior]:
    result = _call_timed("campaign", campaign.run)
    posterior = _call_timed("posterior", lambda: result.posterior)
    print(result.message, posterior, sep="\n")
    return result, posterior


def _print_comparison(result: Result, posterior: Posterior, moments: list[float]) -> None:
    """Compare `posterior` with `moments`: the reference means, followed by the reference sds."""
    reference = dict(zip(posterior.summary.index, np.reshape(moments, (2, -1)).T, strict=True))

    def compute_shifts(rows: dict[str, Any]) -> list[float]:
        return [(rows[name]["mean"] - mean) / sd for name, (mean, sd) in reference.items()]

    rounds = [
        [
            sum(round_.runs),
            f"{round_.error_bound or np.nan:.2g}",
            f"{max(map(abs, round_shifts)):.2f}",
        ]
        for round_ in CampaignState.read(result.directory).rounds
        for round_shifts in [compute_shifts(round_.answer["parameters"])]
    ]
    print(format_table(["runs", "bound", "largest shift of the round's quick sample"], rounds))
    estimates = posterior.to_dict()["parameters"]
    rows = [
        [name, f"{mean:.4g} +- {sd:.2g}", f"{shift:+.2f}", f"{estimates[name]['sd'] / sd:.2f}"]
        for (name, (mean, sd)), shift in zip(
            reference.items(), compute_shifts(estimates), strict=True
        )
    ]
    print(
        format_table(["parameter", "from the simulator", "shift in sds", "ratio of widths"], rows)
    )


@compiled
def _simulate_flows(x: np.ndarray, rain: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return HYMOD's flows in mm a day, fast enough for MCMC. They are checked against spotpy's."""
    flows = np.empty((len(x), len(rain)))
    for row, (capacity, variability, quick_fraction, slow_rate, quick_rate) in enumerate(x):
        power = 1 + variability
        full = capacity / power
        soil = slow = 0.0
        quick = np.zeros(3)
        for day in range(len(rain)):
            wetted = soil
            if rain[day] > 0:
                level = 1 - abs(1 - soil / full) ** (1 / power) + rain[day] / capacity
                wetted = full * (1 - max(1 - level, 0) ** power)
            excess = max(rain[day] - (wetted - soil), 0)
            soil = max(wetted * (1 - demand[day] / full), 0)
            slow += (1 - quick_fraction) * excess
            flow = quick_fraction * excess
            for tank in range(3):
                quick[tank] += flow
                flow = quick_rate * quick[tank]
                quick[tank] -= flow
            flows[row, day] = flow + slow_rate * slow
            slow *= 1 - slow_rate
    return flows


def _calibrate_hymod(arguments: argparse.Namespace, study_directory: Path) -> None:
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    setup = spot_setup()
    days = np.arange(len(setup.evaluation()))
    flow, inputs = Curve("flow", days), Inputs(_CATCHMENT_INPUTS)
    measured = {"output": "flow", "at": days, "value": setup.evaluation()}
    weather = np.array(setup.Precip), np.array(setup.PET)

    def predict(u: np.ndarray) -> Any:
        y = setup.Factor * _simulate_flows(inputs.from_unit(u), *weather)[:, -len(days) :]
        return SimpleNamespace(mean=y, variance=0 * y, factor=np.empty((*y.shape, 0)))

    def compute_reference() -> list[float]:
        u = np.random.default_rng(0).random((8, len(inputs)))
        expected = [setup.simulation(x) for x in inputs.from_unit(u)]
        np.testing.assert_allclose(predict(u).mean, expected, rtol=1e-6, atol=1e-9)
        measurements = Measurements.read(measured)
        noise, unknowns = build_error_model(measurements, inputs, correlated=True)
        matching = measurements.match_outputs(flow.entries)
        likelihood = Likelihood(predict, measurements, matching, unknowns, noise=noise)
        summary = calibrate(likelihood, np.random.default_rng(0)).summary
        return [*summary["mean"], *summary["sd"]]

    moments = load_or_measure(study_directory / "reference.json", compute_reference)
    simulator = FunctionSimulator(setup.simulation, inputs=inputs, outputs=[flow])
    goal: dict[str, Any] = {"goal": "calibration", "measurements": measured, "correlated": True}
    directory = study_directory / f"seed-{arguments.seed}"
    campaign = Campaign(simulator, directory=directory, seed=arguments.seed, **goal, **_QUIET)
    _print_comparison(*_run_calibration(campaign), moments)


@cache
def _build_cell(kind: str) -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    model = getattr(pybamm.lithium_ion, kind)({"contact resistance": "true"})
    values = pybamm.ParameterValues("Chen2020")
    values.update({key: pybamm.InputParameter(name) for name, (key, _) in _CELL_INPUTS.items()})
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"])
    return pybamm.Simulation(model, parameter_values=values, solver=solver)


def _calibrate_battery(arguments: argparse.Namespace, study_directory: Path) -> None:
    """Calibrate a cell against its own simulated voltages, with noise drawn once."""

    def simulate_voltages(x: Any, at: np.ndarray = _SECONDS) -> np.ndarray:
        values = dict(zip(_CELL_INPUTS, x, strict=True))
        solution = _build_cell(arguments.study).solve([0, _SECONDS[-1]], inputs=values, t_interp=at)
        return np.interp(at, solution.t, solution["Voltage [V]"].entries, right=np.nan)

    inputs = Inputs({name: prior for name, (_, prior) in _CELL_INPUTS.items()})
    simulator = FunctionSimulator(
        simulate_voltages, inputs=inputs, outputs=[Curve("voltage", _SECONDS)]
    )
    rng, options = np.random.default_rng(0), {"seed": arguments.seed, **_QUIET}
    x = inputs.from_unit(rng.random((64, len(inputs))))
    y = np.array([simulate_voltages(point) for point in x])
    sizes: dict[str, Any] = {"initial_samples": 64, "max_samples": 64}
    surrogate = (
        Campaign(simulator, directory=study_directory / "curve", **sizes, **options).run().surrogate
    )
    predicted = surrogate.predict(x)
    low, high = predicted.interval(0.95)
    spread = np.sqrt(np.nanmean((y - pd.DataFrame(y).mean().to_numpy()) ** 2))
    error = np.sqrt(np.nanmean((predicted.mean - y) ** 2)) / spread
    coverage = np.mean((low <= y) & (y <= high), where=np.isfinite(y - predicted.mean))
    end_error = np.sum(np.isnan(y) != np.isnan(predicted.mean)) / len(y)
    print(
        f"64 runs: error {error:.1%} of the spread, {coverage:.0%} held, "
        f"end off by {end_error:.2f} entries"
    )

    at = _SECONDS[1:]

    def simulate_discharges(cell: Any) -> np.ndarray:
        return np.concatenate([simulate_voltages([current, *cell], at) for current in _CURRENTS])

    rows = {"current": np.repeat(_CURRENTS, len(at)), "at": np.tile(at, len(_CURRENTS))}
    values = rng.normal(simulate_discharges(_TRUE_CELL), _VOLTAGE_SD)
    measured = pd.DataFrame(rows | {"output": "voltage", "value": values}).dropna()
    goal: dict[str, Any] = {"goal": "calibration", "measurements": measured.assign(sd=_VOLTAGE_SD)}
    directory = study_directory / f"seed-{arguments.seed}"
    result, posterior = _run_calibration(
        Campaign(simulator, directory=directory, **goal, **options)
    )

    def compute_reference() -> list[float]:
        """Importance-sample the simulator's posterior, from a widened fit to `posterior`."""
        cell = Inputs({name: _CELL_INPUTS[name][1] for name in inputs.names[1:]})
        u = cell.to_unit(posterior.samples[list(cell.names)].to_numpy())
        proposal = multivariate_t(u.mean(axis=0), 1.3 * np.cov(u.T), df=8, seed=0)
        u = proposal.rvs(_IMPORTANCE_SAMPLES)
        u = u[((u > 0) & (u < 1)).all(axis=1)]
        x = cell.from_unit(u)
        pulls = (
            np.array([simulate_discharges(point) - values for point in x])[:, measured.index]
            / _VOLTAGE_SD
        )
        weights = softmax(-np.nan_to_num((pulls**2).sum(1) / 2, nan=np.inf) - proposal.logpdf(u))
        print(f"The reference has {1 / np.sum(weights**2):.0f} effective samples.")
        return [*(weights @ x), *np.sqrt(weights @ (x - weights @ x) ** 2)]

    _print_comparison(
        result, posterior, load_or_measure(study_directory / "reference.json", compute_reference)
    )


def _benchmark_speed(arguments: argparse.Namespace, study_directory: Path) -> None:
    """Time a five-input calibration with correlated noise of unknown sd, on the curve's grid."""
    import resource

    from scipy.signal import lfilter

    t = np.linspace(0, 10, arguments.measurements)

    def simulate_oscillation(x: np.ndarray) -> np.ndarray:
        return 2 + x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4] * np.sqrt(t)

    ranges = (0.5, 1.5), (0.1, 0.5), (1, 2), (0, 1), (0, 0.5)
    inputs = dict(zip(("height", "damping", "pitch", "phase", "drift"), ranges, strict=True))
    simulator = FunctionSimulator(simulate_oscillation, inputs=inputs, outputs=[Curve("y", t)])
    errors = lfilter([0.03], [1, -0.8], np.random.default_rng(0).standard_normal(len(t)))
    values = simulate_oscillation(np.array([1.1, 0.25, 1.4, 0.3, 0.2])) + errors
    measured = {"output": "y", "at": t, "value": values}
    goal: dict[str, Any] = {"goal": "calibration", "measurements": measured, "correlated": True}
    directory = study_directory / f"{len(t)}-{arguments.seed}"
    campaign = Campaign(simulator, directory=directory, seed=arguments.seed, **goal, **_QUIET)
    result, _ = _run_calibration(campaign)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"{len(result.history)} rounds, and at most {peak:.0f} MB.")
