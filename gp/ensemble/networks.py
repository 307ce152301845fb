"""Small neural networks, which learn the kinks and ridges that no stationary process can.

Each has two hidden layers of `UNITS` smooth ReLUs, h(u) = (u + sqrt(u^2 + 1) - 1) / 2:

    f(a) = w3 . [h(W2 [h(W1 [a, b]), b]), b],

and its weights theta minimise |z - f|^2 + decay |theta|^2. The decay is lowered step by step, so
that the kinks sharpen only where the runs require it. The runs are split into folds, and each
network is first trained without one of them. That cross-validates it, for lack of a closed form.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from redouble.gp.compiled.jit import compiled_sums
from redouble.gp.ensemble import constants
from redouble.gp.tracing import is_traced
from redouble.gp.validation import check_vector

# These two define saved networks.
UNITS = 12
_BIAS = 2.0  # b. Above 1, the decay penalises moving a kink less than sharpening it.
_DECIMALS = 5  # of a saved weight; the process absorbs the rounding error
_KEY_TOLERANCE = 1e-10  # between the keys of one point, whose coordinates may differ by rounding
_JSON_KEYS = ("scales", "weights", "marks", "shifts", "variances")  # in the fields' order


@compiled_sums
def _evaluate_layer(weights: np.ndarray, layer_inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the activations with a last row of b, (UNITS + 1, m), and their derivatives."""
    derivatives = np.dot(weights, layer_inputs)
    values = np.full((UNITS + 1, layer_inputs.shape[1]), _BIAS)
    for unit in range(UNITS):
        for point in range(layer_inputs.shape[1]):
            u = derivatives[unit, point]
            root = math.sqrt(u * u + 1)
            values[unit, point] = (u + root - 1) / 2
            derivatives[unit, point] = (1 + u / root) / 2
    return values, derivatives


@compiled_sums
def evaluate_network(
    theta: np.ndarray, a: np.ndarray, with_jacobian: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return f (m,) for `a` from `append_bias`, and if requested df / dtheta, (P, m)."""
    width, count = a.shape
    start = UNITS * width
    end = start + UNITS * (UNITS + 1)
    w2 = theta[start:end].reshape(UNITS, UNITS + 1)
    first, first_derivatives = _evaluate_layer(theta[:start].reshape(UNITS, width), a)
    second, by_second = _evaluate_layer(w2, first)
    jacobian = np.empty((len(theta) if with_jacobian else 0, count))
    if with_jacobian:
        for unit in range(UNITS):
            for point in range(count):
                by_second[unit, point] *= theta[end + unit]
        by_first = np.dot(w2.T, by_second)
        for unit in range(UNITS):
            for row in range(width):
                for point in range(count):
                    derivative = by_first[unit, point] * first_derivatives[unit, point]
                    jacobian[unit * width + row, point] = derivative * a[row, point]
            for row in range(UNITS + 1):
                for point in range(count):
                    index = start + unit * (UNITS + 1) + row
                    jacobian[index, point] = by_second[unit, point] * first[row, point]
        for row in range(UNITS + 1):
            for point in range(count):
                jacobian[end + row, point] = second[row, point]
    return np.dot(theta[end:], second), jacobian


def _trace_network(theta: np.ndarray, layer: np.ndarray, dimension: int) -> np.ndarray:
    """Return the (m,) values of `evaluate_network`, at traced (m, `dimension`) inputs."""
    first, bias = UNITS * (dimension + 1), np.full(1, _BIAS)
    for weights in (theta[:first], theta[first : -UNITS - 1]):
        u = np.column_stack([layer, bias]) @ weights.reshape(UNITS, -1).T
        layer = (u + np.sqrt(u * u + 1) - 1) / 2
    return np.column_stack([layer, bias]) @ theta[-UNITS - 1 :]


def append_bias(inputs: np.ndarray) -> np.ndarray:
    """Return the transposed `inputs` (m, a) with a last row of b, (a + 1, m)."""
    return np.ascontiguousarray(np.vstack([inputs.T, np.full(len(inputs), _BIAS)]), float)


def _optimise_weights(
    theta: np.ndarray, inputs: np.ndarray, z: np.ndarray, decay: float
) -> np.ndarray:
    """Return `theta` after Levenberg-Marquardt steps, in dual form if the runs are fewer."""
    a = append_bias(inputs)
    is_dual = len(z) < len(theta)
    f, jacobian = evaluate_network(theta, a, True)
    loss = (z - f) @ (z - f) + decay * theta @ theta
    damping = constants.NETWORK_DAMPING * decay
    gram = None
    for _ in range(constants.NETWORK_STEPS):
        if gram is None:
            gram = blas.dsyrk(1.0, jacobian.T, trans=not is_dual, lower=1)
        system = gram.copy("F")
        system.T.ravel()[:: len(gram) + 1] += decay + damping
        shrunk = theta * damping / (decay + damping)
        residuals = z - f + (theta - shrunk) @ jacobian
        target = residuals if is_dual else jacobian @ residuals
        step = lapack.dposv(system, target, lower=1, overwrite_a=1)[1]
        trial = shrunk + (jacobian @ step if is_dual else step)
        trial_f, trial_jacobian = evaluate_network(trial, a, True)
        trial_loss = (z - trial_f) @ (z - trial_f) + decay * trial @ trial
        if trial_loss < loss:
            if loss - trial_loss < constants.NETWORK_TOLERANCE * loss:
                return trial
            theta, f, jacobian, loss, gram = trial, trial_f, trial_jacobian, trial_loss, None
            damping /= 3
        else:
            damping *= 4
    return theta


def _hash_points(inputs: np.ndarray) -> np.ndarray:
    """Return (m,) keys that identify the points, independently of their order."""
    return inputs @ np.log(np.arange(2, 2 + inputs.shape[1]) + math.pi)


@dataclass(frozen=True)
class Networks:
    """M networks of the same inputs (m, a), which are a process's warped coordinates."""

    scales: np.ndarray  # (a,) multiply the inputs
    weights: np.ndarray  # (M, P)
    keys: np.ndarray  # (n,) the training points' hashes, in increasing order
    shifts: np.ndarray  # (n,) the mean at each point, less that of the networks that held it out
    variances: np.ndarray  # (n,) between the networks that held the point out

    def evaluate(self, inputs: np.ndarray) -> np.ndarray:
        """Return the (M, m) values of all networks."""
        if is_traced(inputs):
            scaled, dimension = inputs * self.scales, len(self.scales)
            return np.column_stack([_trace_network(w, scaled, dimension) for w in self.weights]).T
        a = append_bias(inputs * self.scales)
        return np.array([evaluate_network(theta, a, False)[0] for theta in self.weights])

    def compute_root(self, inputs: np.ndarray) -> np.ndarray:
        """Return D (M, m), where D' D is the covariance between the networks."""
        values = self.evaluate(inputs)
        return (values - values.mean(axis=0)) / math.sqrt(len(values) - 1)

    def gradient(self, inputs: np.ndarray) -> np.ndarray:
        """Return the mean's (m, a) gradient. df / dbias is b times df / d(the unit's input)."""
        a = append_bias(inputs * self.scales)
        first = UNITS * len(a)
        total = np.zeros(inputs.shape)
        for theta in self.weights:
            by_bias = evaluate_network(theta, a, True)[1][len(a) - 1 : first : len(a)]
            total += by_bias.T @ theta[:first].reshape(UNITS, -1)[:, :-1]
        return total * self.scales / (_BIAS * len(self.weights))

    def leave_one_out(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean's (m,) decrease without the run at each point, and its variance."""
        keys = _hash_points(inputs)
        indices = np.searchsorted(self.keys, keys - _KEY_TOLERANCE).clip(max=len(self.keys) - 1)
        is_training_point = np.abs(self.keys[indices] - keys) <= _KEY_TOLERANCE
        variances = np.sum(self.compute_root(inputs) ** 2, axis=0)
        variances = np.where(is_training_point, self.variances[indices], variances)
        return self.shifts[indices] * is_training_point, variances

    def to_dict(self) -> dict[str, list[float]]:
        arrays = zip(_JSON_KEYS, astuple(self), strict=True)
        return {key: array.ravel().tolist() for key, array in arrays}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], dimension: int) -> Networks:
        run_count = len(document["marks"])
        sizes = zip(_JSON_KEYS, [dimension, None, *[run_count] * 3], strict=True)
        scales, weights, *per_run = (check_vector(key, document[key], size) for key, size in sizes)
        weights = weights.reshape(-1, _count_weights(dimension))
        if len(weights) < 2 or not run_count:
            raise ValueError("a task's networks are incomplete")
        return cls(scales, weights, *per_run)


def _count_weights(dimension: int) -> int:
    return UNITS * (dimension + 1) + (UNITS + 1) ** 2


def _rescale_inputs(weights: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return scales that decay relevant inputs less, and rescale `weights` in place to match."""
    first = weights[:, : UNITS * (len(scales) + 1)].reshape(len(weights), UNITS, -1)[:, :, :-1]
    relevances = scales * np.sqrt(np.sum(first**2, axis=(0, 1))) + 1e-150
    relevances /= relevances.mean()
    new_scales = constants.INPUT_SCALE * (relevances + constants.MIN_RELEVANCE)
    first *= scales / new_scales
    return new_scales


def train_networks(inputs: np.ndarray, values: np.ndarray) -> Networks:
    """Return networks fitted to the centred `values` (n,) at `inputs` (n, a)."""
    random = np.random.RandomState(0)
    sd = float(values.std()) or 1.0
    z = (values - values.mean()) / sd
    keys, point_indices = np.unique(_hash_points(inputs), return_inverse=True)
    folds = (random.permutation(len(keys)) % constants.FOLD_COUNT)[point_indices]
    is_held_out = folds == np.arange(2 * constants.FOLD_COUNT)[:, None] % constants.FOLD_COUNT
    shape = len(is_held_out), _count_weights(inputs.shape[1])
    weights = random.normal(0, constants.INITIAL_WEIGHT_SD, shape)
    scales = np.full(inputs.shape[1], constants.INPUT_SCALE)
    best_error = math.inf
    for decay in constants.WEIGHT_DECAYS:
        for theta, holdout in zip(weights, is_held_out, strict=True):
            theta[:] = _optimise_weights(theta, inputs[~holdout] * scales, z[~holdout], decay)
        a = append_bias(inputs * scales)
        predictions = np.where(
            is_held_out, [evaluate_network(w, a, False)[0] for w in weights], np.nan
        )
        error = np.mean(np.abs(z - np.nanmean(predictions, axis=0)))
        if error > constants.OVERFIT_RATIO * best_error:  # the networks have begun to overfit
            break
        best_error = min(best_error, error)
        scales = _rescale_inputs(weights, scales)
        checkpoint = weights.copy(), scales, decay, predictions
    weights, scales, decay, predictions = checkpoint
    # Train on all runs, first with a larger decay, so that the kinks can move.
    for final_decay in (constants.NETWORK_DAMPING * decay, decay):
        weights = np.array([_optimise_weights(w, inputs * scales, z, final_decay) for w in weights])
    weights = weights.round(_DECIMALS)
    weights[:, -UNITS - 1 :] *= sd
    predictions *= sd
    ensemble = Networks(scales, weights, keys, keys, keys)
    first = np.unique(point_indices, return_index=True)[1]
    shifts = ensemble.evaluate(inputs).mean(axis=0) - np.nanmean(predictions, axis=0)
    variances = np.nanvar(predictions, axis=0, ddof=1)
    return replace(ensemble, shifts=shifts[first], variances=variances[first])
