"""Known functions that replace a surrogate, so that inference can be checked exactly."""

from types import SimpleNamespace

import numpy as np

from redouble import Inputs
from redouble.orchestrator.goals.calibration.likelihood import Likelihood
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.parameters import build_error_model
from redouble.orchestrator.goals.calibration.posterior import calibrate


def make_table(values, sd, outputs=None):
    names = outputs or [f"y{i}" for i in range(len(values))]
    return {"output": names, "value": values, "sd": np.broadcast_to(sd, len(values))}


def build_likelihood(
    function, inputs, measured, *, covariance=None, factor=None, diagonal=0.0, curve=None, **options
):
    """`function` maps (m, d) physical points to outputs y0, y1 and so on, or to a `curve`.

    The surrogate's covariance is the constant factor factor' + diag(diagonal).
    """
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    output_count = function(inputs.from_unit(np.full((1, len(inputs)), 0.5))).shape[1]
    factor = np.zeros((output_count, 0)) if factor is None else factor
    measurements = Measurements.read(measured, covariance, inputs=inputs.names)
    names = list(curve.entries) if curve else [f"y{i}" for i in range(output_count)]
    matching = measurements.match_outputs(names)
    columns = [names.index(name) for name in matching.outputs]

    def predict(u):
        variance = (factor**2).sum(axis=1) + diagonal
        return SimpleNamespace(
            mean=function(inputs.from_unit(u))[:, columns],
            variance=np.tile(variance[columns], (len(u), 1)),
            factor=np.tile(factor[columns], (len(u), 1, 1)),
        )

    noise, parameters = build_error_model(measurements, inputs, **options)
    return Likelihood(predict, measurements, matching, parameters, noise=noise)


def sample_posterior(*arguments, seed=0, max_evaluations=300_000, **options):
    likelihood = build_likelihood(*arguments, **options)
    return calibrate(likelihood, np.random.default_rng(seed), max_evaluations=max_evaluations)
