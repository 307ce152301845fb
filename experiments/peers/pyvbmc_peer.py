"""PyVBMC with its defaults, on the same likelihood and prior."""

from typing import Any

import numpy as np


def estimate_posterior_moments(problem: Any, seed: int) -> tuple[int, np.ndarray]:
    """Return PyVBMC's run count, and the posterior means followed by the posterior sds."""
    from pyvbmc import VBMC

    likelihood, inputs = problem.likelihood, problem.simulator.inputs
    np.random.seed(seed)
    # On the unit cube the prior is uniform. The plausible box is its central 68%, as advised.
    start, *bounds = (np.full((1, len(inputs)), u) for u in (0.5, 0.0, 1.0, 0.16, 0.84))
    vbmc = VBMC(
        lambda u: float(likelihood(np.atleast_2d(u))[0]), start, *bounds, options={"display": "off"}
    )
    posterior, report = vbmc.optimize()
    x = inputs.from_unit(posterior.sample(20_000)[0])
    return report["func_count"], np.concatenate([x.mean(axis=0), x.std(axis=0)])
