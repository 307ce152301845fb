"""The NACA section with the least drag under two limits, versus a direct optimiser."""

import numpy as np
from scipy.optimize import minimize

from experiments.studies.airfoil.airfoil import coefficients
from experiments.studies.common import (
    QUICK_FLAGS,
    build_parser,
    enter_study_directory,
    run_redouble,
)
from redouble import Inputs, load_result

MIN_LIFT, MIN_MOMENT = 0.8, -0.08
START_COUNT = 8


def optimise_directly(inputs: Inputs, start: np.ndarray) -> tuple[float, int]:
    """Return SLSQP's final drag, or infinity if a constraint is violated, and its run count."""
    runs: dict[bytes, np.ndarray] = {}

    def evaluate(u: np.ndarray) -> np.ndarray:
        if (key := u.tobytes()) not in runs:
            x = inputs.from_unit(u.clip(0, 1)[None])[0]
            runs[key] = np.array(coefficients(x.tolist(), "xxxlarge"))
        return runs[key]

    def compute_margins(u: np.ndarray) -> np.ndarray:
        return evaluate(u)[[0, 2]] - [MIN_LIFT, MIN_MOMENT]

    solution = minimize(
        lambda u: 100 * evaluate(u)[1],
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "ineq", "fun": compute_margins},
    )
    return (evaluate(solution.x)[1] if compute_margins(solution.x).min() > -1e-6 else np.inf), len(
        runs
    )


def main(argv: list[str] | None = None) -> dict[str, float]:
    options = build_parser("airfoil", __doc__).parse_args(argv)
    with enter_study_directory(options.dir, "airfoil"):
        run_redouble(f"run airfoil.toml {QUICK_FLAGS if options.small else ''}")
        run_redouble("report airfoil --output report")
        result = load_result("airfoil")
    inputs = result.surrogate.inputs
    lift, drag, moment = coefficients([result.optimum.inputs[n] for n in inputs.names], "xxxlarge")
    starts = np.random.default_rng(0).random((2 if options.small else START_COUNT, len(inputs)))
    drags, runs = np.transpose([optimise_directly(inputs, start) for start in starts])
    print(
        f"\nA direct run of the answer gives CL = {lift:.4f}, CD = {drag:.6f}, CM = {moment:.4f}.\n"
        f"From {len(starts)} random starts, SLSQP ends at CD = {drags.min():.6f} to "
        f"{drags.max():.6f}, after {runs.min():.0f} to {runs.max():.0f} fine runs each."
    )
    return {"lift": lift, "drag": drag, "moment": moment, "direct": drags.min()}


if __name__ == "__main__":
    main()
