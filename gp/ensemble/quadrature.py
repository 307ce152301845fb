"""Integrates a posterior mean that has no closed form, more accurately than it is known.

Quasi-Monte Carlo alone would not do: its error at any affordable number of nodes can exceed that
of the model. Control variates, whose integrals are known, remove most of the integrand.
"""

from collections.abc import Callable, Sequence
from itertools import starmap

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtr, ndtri

from redouble.gp.ensemble import polynomials
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.sensitivity import sample_sobol_points

Function = Callable[[np.ndarray], np.ndarray]  # (m, d) -> (m,)

_TAIL_WIDENING = 0.3
_INITIAL_NODES = 2048
_MAX_BATCH_NODES = 2**15
_BLOCK_SIZE = 256
_REPLICATES = 8
_DEGREE = 4
_MAX_TERMS = 160
# Two standard errors. The replicates' sd gives one for random nodes, but the error of a Sobol'
# sequence falls as 1 / n, and so is smaller by the square root of the replicate count.
_MAX_DISCREPANCY = 2 / _REPLICATES**0.5


def sample_nodes(inputs: Domain, count: int, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return points (m, d) and importance weights (m,), which oversample unbounded tails."""
    x = sample_sobol_points(len(inputs), count, start=start)
    is_unbounded = ~inputs.is_bounded
    width = 1 + _TAIL_WIDENING / np.sqrt(max(is_unbounded.sum(), 1))
    scores = ndtri(np.clip(x[:, is_unbounded], 2.0**-53, 1))
    x[:, is_unbounded] = ndtr(width * scores)
    return x, np.prod(width * np.exp((1 - width**2) * scores**2 / 2), axis=1)


def _fit_product_control(inputs: Domain, t: np.ndarray, logs: np.ndarray) -> Function:
    """Return the exponential of an additive fit to `logs` at `t`, scaled to an integral of 1."""

    def compute_basis(axis: int, t: np.ndarray) -> np.ndarray:
        """Return (m, _DEGREE) terms of at most a normal score's growth, for a finite integral."""
        if inputs.is_bounded[axis]:
            return legvander(t / np.sqrt(3), _DEGREE)[:, 1:]
        linear = 8 * np.arcsinh(t / 8) if inputs.scales[axis] == "physical" else t
        return np.column_stack([linear, legvander(2 * ndtr(t) - 1, _DEGREE)[:, 1:-1]])

    def compute_log(axis: int, t: np.ndarray) -> np.ndarray:
        return compute_basis(axis, t) @ coefficients[axis]

    basis = np.hstack([compute_basis(axis, column) for axis, column in enumerate(t.T)])
    basis -= basis.mean(axis=0)
    gram = basis.T @ basis + 1e-6 * np.eye(basis.shape[1])
    coefficients = np.linalg.solve(gram, basis.T @ logs).reshape(-1, _DEGREE)
    rules = enumerate(marginal.rule for marginal in inputs.marginals)
    log_integral = sum(np.log(w @ np.exp(compute_log(axis, t))) for axis, (t, w) in rules)
    return lambda t: np.exp(sum(starmap(compute_log, enumerate(t.T))) - log_integral)


def _fit_coefficients(controls: np.ndarray, values: np.ndarray) -> np.ndarray:
    norms = np.maximum(np.abs(controls).max(axis=0), 1e-300)
    scaled = controls / norms
    gram = scaled.T @ scaled
    gram.flat[:: len(gram) + 1] *= 1 + 1e-13
    return np.linalg.solve(gram + 1e-300 * np.eye(len(gram)), scaled.T @ values) / norms


def integrate(
    function: Function,
    edge: float | None,
    extra_controls: Sequence[Function],
    inputs: Domain,
    *,
    target_variance: float,
    max_nodes: int,
) -> tuple[float, float]:
    """Return the integral of `function`, and the variance of its error.

    The control variates are low-degree polynomials, a product of univariate functions that is
    fitted to the distance of `function` from `edge`, and `extra_controls`, whose integrals are
    zero. Nodes are doubled until the variance between blocks is below `target_variance`.
    """
    x, weights = sample_nodes(inputs, _INITIAL_NODES)
    values = function(x)
    centre = float(np.median(values))
    terms = polynomials.propose_terms(inputs, np.zeros((0, len(inputs)), dtype=np.int8))
    terms = terms[terms.sum(axis=1) <= (_DEGREE if inputs.is_bounded.all() else 2)][:_MAX_TERMS]
    products = []
    if edge is not None and (distances := np.abs(values - edge)).min() > 0:
        products.append(_fit_product_control(inputs, inputs.transform(x), np.log(distances)))

    def evaluate_controls(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        t = inputs.transform(x)
        columns = [np.ones(len(x)), polynomials.evaluate_terms(inputs, terms, t)]
        columns += [product(t) - 1 for product in products]
        columns += [control(x) for control in extra_controls]
        return np.column_stack(columns) * weights[:, None]

    controls = evaluate_controls(x, weights)
    values = (values - centre) * weights
    # Estimate without and with the extra controls. Rounding may shift their integrals from zero,
    # which the replicates' variance cannot show, but the two estimates then disagree.
    is_extra = np.arange(controls.shape[1]) >= controls.shape[1] - len(extra_controls)
    beta = np.column_stack([_fit_coefficients(c, values) for c in (controls * ~is_extra, controls)])
    blocks: list[np.ndarray] = []
    while True:
        blocks.extend((values[:, None] - controls @ beta).reshape(-1, _BLOCK_SIZE, 2).mean(axis=1))
        count = len(blocks) * _BLOCK_SIZE
        replicates = np.reshape(blocks, (_REPLICATES, -1, 2)).mean(axis=1)
        means = beta[0] + replicates.mean(axis=0)
        variances = replicates.var(axis=0, ddof=1) / _REPLICATES
        variances[1] += max((means[1] - means[0]) ** 2 - _MAX_DISCREPANCY**2 * variances[0], 0)
        if count >= max_nodes or variances.min() <= target_variance:
            return centre + float(means[variances.argmin()]), float(variances.min())
        x, weights = sample_nodes(inputs, min(count, _MAX_BATCH_NODES), count)
        controls = evaluate_controls(x, weights)
        values = (function(x) - centre) * weights
