"""The sparse polynomial part: products of orthonormal polynomials, and their selection.

A term is a row of degrees, one per input. Forward selection and backward elimination maximise the
restricted likelihood times a prior. Compare PC-Kriging (Schöbi, Sudret and Wiart, 2015).
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.tracing import is_traced


def evaluate_terms(inputs: Domain, terms: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the (m, k) values of `terms` (k, d) at the coordinates `t` (m, d)."""
    values = np.ones((len(terms), len(t)), dtype=t.dtype)
    for axis in np.flatnonzero(terms.any(axis=0)) if len(terms) else ():
        marginal, degrees = inputs.marginals[axis], terms[:, axis]
        if is_traced(t):
            table = np.column_stack(marginal.list_polynomials(t[:, axis], degrees.max()))
            values = (values.T * table[:, degrees]).T
        else:  # most terms of a large set do not depend on this input
            used = degrees.nonzero()[0]
            values[used] *= marginal.evaluate_polynomials(t[:, axis], degrees.max())[degrees[used]]
    return values.T


def compute_gradient(
    inputs: Domain, terms: np.ndarray, coefficients: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Return the (m, d) gradient of `evaluate_terms(...) @ coefficients` by `t`."""
    gradient = np.zeros_like(t)
    for axis in np.flatnonzero(terms.any(axis=0)):
        used = np.flatnonzero(terms[:, axis])
        degrees = terms[used, axis]
        other_factors = terms[used] * (np.arange(t.shape[1]) != axis)
        marginal = inputs.marginals[axis]
        table = marginal.evaluate_polynomials(t[:, axis], degrees.max(), derivative=True)
        derivatives = evaluate_terms(inputs, other_factors, t) * table[degrees].T
        gradient[:, axis] = derivatives @ coefficients[used]
    return gradient


def _log_comb(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(np.maximum(n - k, 0) + 1)


def compute_negative_log_prior(terms: np.ndarray) -> float:
    """Return minus the log prior probability of the set of `terms` (k, d).

    Terms of one total degree in equally many inputs form a class. Each class has a penalty for its
    degree, its count k of terms has the prior 1 / (k (k + 1)), and all subsets are equally likely.
    """
    if not len(terms):
        return 0.0
    classes, counts = np.unique(_classify_terms(terms), return_counts=True)
    sizes, penalties = _measure_classes(classes, terms.shape[1])
    return float(np.sum(penalties + np.log(counts * (counts + 1)) + _log_comb(sizes, counts)))


def _classify_terms(terms: np.ndarray) -> np.ndarray:
    return 1000 * terms.sum(axis=1, dtype=int) + np.count_nonzero(terms, axis=1)


def _measure_classes(classes: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    degree, order = np.divmod(classes, 1000)
    sizes = np.exp(_log_comb(dimension, order) + _log_comb(degree - 1, order - 1))
    return sizes, np.log(degree * order) + constants.DEGREE_PENALTY * (degree - 1)


@lru_cache(maxsize=16)
def _list_simplest_terms(degrees: tuple[int, ...]) -> np.ndarray:
    """Return all terms of the simplest classes, up to about `CANDIDATE_TERMS` of them."""
    dimension = len(degrees)
    terms: list[np.ndarray] = []
    classes = [(n, k) for n in range(1, constants.MAX_DEGREE + 1) for k in range(1, n + 1)]
    for degree, order in sorted(classes, key=lambda pair: pair[0] * math.sqrt(pair[1])):
        size = math.comb(dimension, order) * math.comb(degree - 1, order - 1)
        if len(terms) + size > constants.CANDIDATE_TERMS and degree > 2:
            if order == 1:
                break
            continue
        if size > 2 * constants.CANDIDATE_TERMS and order > 1:
            continue
        for axes in itertools.combinations(range(dimension), order):
            for cuts in itertools.combinations(range(1, degree), order - 1):
                term = np.zeros(dimension, dtype=np.int8)
                term[list(axes)] = np.diff((0, *cuts, degree))
                terms.append(term)
    table = np.array(terms)
    return table[(table <= degrees).all(axis=1)]


def propose_terms(inputs: Domain, selected: np.ndarray) -> np.ndarray:
    """Return the `selected` terms, the simplest terms, and the neighbours of `selected`."""
    steps = np.eye(len(inputs), dtype=np.int8)
    if len(selected) * len(inputs) > constants.CANDIDATE_TERMS:
        steps = steps[selected.any(axis=0)]
    neighbours = (selected[:, None] + np.vstack([steps, 2 * steps])).reshape(-1, len(inputs))
    neighbours = neighbours[(neighbours <= inputs.max_degrees).all(axis=1)]
    simplest = _list_simplest_terms(tuple(inputs.max_degrees))
    terms = np.vstack([selected, simplest, neighbours[: 2 * constants.CANDIDATE_TERMS]])
    terms = np.ascontiguousarray(terms, np.int8)
    keys = terms.view(f"V{len(inputs)}").ravel()
    return terms[np.sort(np.unique(keys, return_index=True)[1])]


def select_terms(
    terms: np.ndarray, columns: np.ndarray, y: np.ndarray, max_terms: int
) -> np.ndarray:
    """Return the indices of the most probable subset of at most `max_terms` of `terms`.

    `columns` (n, k) and `y` (n,) are whitened, with the constant projected out. So their noise is
    independent, and its variance is estimated for each subset.
    """
    if not (active := _select_forward(terms, columns, y, max_terms)):
        return np.zeros(0, dtype=int)
    count = len(y) - 1
    floor = constants.TERM_TOLERANCE**2 * (y @ y)
    basis, triangle = np.linalg.qr(columns[:, active])
    qy = basis.T @ y
    rss = np.sum((y - basis @ qy) ** 2)
    best, best_loss = [], 0.5 * count * (1 + math.log(y @ y / count + 1e-300))
    while active:
        inverse = lapack.dtrtri(triangle)[0]
        coefficients = inverse @ qy
        dof = count - len(active)
        loss = 0.5 * dof * (1 + math.log((rss + floor) / dof + 1e-300))
        loss += np.log(np.abs(triangle.diagonal())).sum() + 0.5 * coefficients @ coefficients
        if (
            loss < best_loss
            and (loss := loss + compute_negative_log_prior(terms[active])) < best_loss
        ):
            best, best_loss = list(active), loss
        weakest = int(np.argmin(coefficients**2 / np.einsum("ij,ij->i", inverse, inverse)))
        del active[weakest]
        # The projected values are the last column, so that one factorisation updates everything.
        packed = np.column_stack([np.delete(triangle, weakest, 1), qy])
        packed = np.triu(lapack.dgeqrf(packed)[0])
        triangle, qy = packed[:-1, :-1], packed[:-1, -1]
        rss += packed[-1, -1] ** 2
    return np.array(best, dtype=int)


def _select_forward(
    terms: np.ndarray, columns: np.ndarray, y: np.ndarray, max_terms: int
) -> list[int]:
    """Return indices by orthogonal least squares, with a penalty for a term of a large class."""
    sizes, penalties = _measure_classes(_classify_terms(terms), terms.shape[1])
    penalties = penalties + np.log(sizes)
    norms = np.einsum("nk,nk->k", columns, columns)
    min_norms = 1e-8 * norms
    overlaps = y @ columns
    rss = float(y @ y)
    basis = np.empty((max_terms, len(y)))
    path: list[int] = []
    floor = constants.TERM_TOLERANCE**2 * rss
    residual = y.copy()
    while len(path) < max_terms and rss > floor:
        is_independent = norms > min_norms
        if not is_independent.any():
            break
        reductions = overlaps**2 / np.where(is_independent, norms, np.inf)
        fractions = np.minimum(reductions / rss, 1 - 1e-15)
        gains = -0.5 * (len(y) - len(path)) * np.log1p(-fractions) - penalties
        chosen = int(np.argmax(np.where(is_independent, gains, -np.inf)))
        direction = columns[:, chosen]
        earlier = basis[: len(path)]
        for _ in range(2):
            direction = direction - (earlier @ direction) @ earlier
        basis[len(path)] = direction = direction / np.linalg.norm(direction)
        projections = direction @ columns
        step = direction @ residual
        norms = norms - projections**2
        overlaps = overlaps - step * projections
        residual = residual - step * direction
        norms[chosen] = 0
        rss = float(residual @ residual)
        path.append(chosen)
    return path
