"""How often a steel strap yields at its hole, from CalculiX at two mesh sizes."""

from itertools import product

import numpy as np
from scipy.special import ndtr

from experiments.studies.common import (
    QUICK_FLAGS,
    build_parser,
    enter_study_directory,
    run_redouble,
)
from redouble import Campaign, Simulator, load_result

YIELD_STRENGTH = 355


def integrate_probability(plate: Simulator, task: str, nodes: int) -> float:
    """Return the yield probability from nodes^3 runs of CalculiX, with no surrogate.

    Stress is proportional to the load, so one run gives the load at which a strap yields. The
    load's exceedance probability is averaged over the three dimensions by Gauss-Hermite quadrature.
    """
    scores, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(range(nodes), repeat=3)))
    x = plate.inputs.from_unit(np.column_stack([np.full(len(grid), 0.5), ndtr(scores[grid])]))
    yield_loads = x[:, 0] * YIELD_STRENGTH / plate.evaluate(x, task)[:, 0]
    probabilities = plate.inputs.distributions[0].sf(yield_loads)
    return float(np.average(probabilities, weights=weights[grid].prod(axis=1)))


def main(argv: list[str] | None = None) -> dict[str, float]:
    options = build_parser("plate", __doc__).parse_args(argv)
    with enter_study_directory(options.dir, "plate"):
        run_redouble("check plate.toml coarse fine")
        run_redouble(f"run plate.toml {f'--max-rounds 2 {QUICK_FLAGS}' if options.small else ''}")

        result = load_result("plate")
        result.surrogate.plot().savefig("slices.png", dpi=80)
        result.plot().savefig("overview.png", dpi=80)
        print(f"\n{result.probability}\n{result.surrogate.quantile(1 - 1e-5)}")

        print("\nFrom direct runs:")
        plate, probabilities = (
            Campaign.open("plate.toml").simulator,
            {"campaign": result.probability.mean},
        )
        rules = [("fine", 2)] if options.small else [("coarse", 3), ("fine", 2), ("fine", 3)]
        for task, nodes in rules:
            probabilities[task] = integrate_probability(plate, task, nodes)
            print(f"  {nodes**3:2} runs of the {task} mesh give {probabilities[task]:.3e}")
    return probabilities


if __name__ == "__main__":
    main()
