"""A Gaussian process classifier with a probit link, fitted by expectation propagation (EP).

Equations are those of Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*.
The kernel is linear plus squared-exponential, on inputs that are scaled by their relevance.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.linalg import compute_square_distances, map_chunks

# Normal priors on the logarithms. Large amplitudes make the link a step, as a solver's limit is.
_AMPLITUDE_PRIOR, _RELEVANCE_PRIOR = (np.log(20.0), 1.5), (-0.5, 1.25)
_MAX_OPTIMISER_STEPS, _MAX_EP_SWEEPS = 20, 40
_DAMPING, _EP_TOLERANCE = 0.6, 0.01
_CHUNK_ROWS = 4096


class ProbitClassifier:
    """The latent function's posterior, given (n,) boolean `labels` at (n, d) `points`.

    `parameters` are the logarithms of the two amplitudes and of the d relevances. EP starts from
    the (2, n) `sites`, and updates them in place.
    """

    def __init__(
        self,
        points: np.ndarray,
        labels: np.ndarray,
        parameters: np.ndarray,
        sites: np.ndarray | None = None,
    ) -> None:
        self.linear_variance, self.nonlinear_variance = np.exp(2 * parameters[:2])
        self.relevances = np.exp(parameters[2:])
        self.scaled_points = points * self.relevances
        self._terms = self._compute_terms(self.scaled_points, self.scaled_points)
        sites = np.zeros((2, len(points))) if sites is None else sites
        # The mean is k @ weights, and the variance k(x, x) - |whitening @ k|^2. A held-out score
        # is that of `predict_scores` at a point, without its own label.
        self.log_evidence, self.weights, self.whitening, self.held_out_scores = run_ep(
            np.add(*self._terms), np.where(labels, 1.0, -1.0), sites
        )

    def _compute_terms(self, z: np.ndarray, other_z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernel's linear and non-linear terms between scaled points."""
        squares = compute_square_distances(z, other_z, len(self.relevances))
        nonlinear = self.nonlinear_variance * np.exp(-squares / 2)
        return self.linear_variance * (1 + z @ other_z.T), nonlinear

    def _compute_kernel(self, x: np.ndarray) -> np.ndarray:
        return np.add(*self._compute_terms(x * self.relevances, self.scaled_points))

    def _compute_sd(self, x: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Return the (m,) sd of the latent function plus the link's unit noise."""
        prior = self.linear_variance * (1 + np.square(x * self.relevances).sum(axis=1))
        variance = prior + self.nonlinear_variance - np.square(whitened).sum(axis=1)
        return np.sqrt(1 + np.maximum(variance, 0))

    def predict_mean(self, x: np.ndarray) -> np.ndarray:
        """Return (m,) values that are positive where the label is more likely true than not."""
        return map_chunks(lambda x: self._compute_kernel(x) @ self.weights, x, _CHUNK_ROWS)

    def predict_scores(self, x: np.ndarray) -> np.ndarray:
        """Return (m,) z, where Phi(z) is the probability that the label is true (eq. 3.63)."""

        def compute_scores(x: np.ndarray) -> np.ndarray:
            kernel = self._compute_kernel(x)
            return kernel @ self.weights / self._compute_sd(x, kernel @ self.whitening.T)

        return map_chunks(compute_scores, x, _CHUNK_ROWS)

    def compute_score_gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the (m, d) gradient of `predict_scores`."""
        z = x * self.relevances
        linear, nonlinear = self._compute_terms(z, self.scaled_points)
        whitened = (linear + nonlinear) @ self.whitening.T
        sd = self._compute_sd(x, whitened)[:, None]
        ratio = (linear + nonlinear) @ self.weights[:, None] / sd**2
        by_kernel = self.weights + ratio * (whitened @ self.whitening)
        by_z = (by_kernel * (self.linear_variance + nonlinear)) @ self.scaled_points
        by_z -= z * ((by_kernel * nonlinear).sum(axis=1)[:, None] + ratio * self.linear_variance)
        return by_z * self.relevances / sd

    def compute_correlation(self, x: np.ndarray, other_x: np.ndarray) -> np.ndarray:
        """Return the (m, other m) correlation of the latent function plus the link's noise."""
        whitened, other = (self._compute_kernel(part) @ self.whitening.T for part in (x, other_x))
        prior = np.add(*self._compute_terms(x * self.relevances, other_x * self.relevances))
        covariance = prior - whitened @ other.T + (cdist(x, other_x, "cityblock") == 0)
        sds = self._compute_sd(x, whitened), self._compute_sd(other_x, other)
        return (covariance / np.outer(*sds)).clip(-1, 1)

    def compute_evidence_gradient(self) -> np.ndarray:
        """Return the gradient of `log_evidence` by the parameters (eq. 5.27)."""
        (linear, nonlinear), z = self._terms, self.scaled_points
        outer = (np.outer(self.weights, self.weights) - self.whitening.T @ self.whitening) / 2
        weighted = outer * nonlinear
        by_relevance = 2 * np.sum(z * ((self.linear_variance * outer + weighted) @ z), axis=0)
        by_relevance -= 2 * weighted.sum(axis=1) @ z**2
        return np.concatenate([[2 * np.sum(outer * linear), 2 * weighted.sum()], by_relevance])


@limit_blas_threads
def fit_parameters(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a classifier's MAP parameters. `points` are centred, and span about 1."""
    prior_mean, prior_sd = np.transpose(
        [_AMPLITUDE_PRIOR] * 2 + [_RELEVANCE_PRIOR] * points.shape[1]
    )
    sites = np.zeros((2, len(points)))  # each evaluation starts from the previous sites

    def compute_loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        classifier = ProbitClassifier(points, labels, parameters, sites)
        offsets = (parameters - prior_mean) / prior_sd
        gradient = offsets / prior_sd - classifier.compute_evidence_gradient()
        return offsets @ offsets / 2 - classifier.log_evidence, gradient

    return minimize(
        compute_loss,
        prior_mean,
        jac=True,
        bounds=np.column_stack([prior_mean - 4 * prior_sd, prior_mean + 3 * prior_sd]),
        options={"maxfun": _MAX_OPTIMISER_STEPS, "ftol": 1e-3, "maxls": 4},
    ).x


def run_ep(
    gram: np.ndarray, signs: np.ndarray, sites: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Update the (2, n) natural parameters `sites` in place, all at once (algorithm 3.5).

    Returns the log evidence, the weights, the whitening matrix and the cavities' scores.
    """
    previous = np.full(len(signs), np.inf)
    for sweep in range(_MAX_EP_SWEEPS):
        precision, shift = sites
        roots = np.sqrt(precision)
        factor = cholesky(np.eye(len(signs)) + roots * gram * roots[:, None], lower=True)
        whitening = solve_triangular(factor, np.diag(roots), lower=True)
        explained = whitening @ gram
        weights = shift - whitening.T @ (explained @ shift)
        mean = gram @ weights
        variance = (np.diag(gram) - np.square(explained).sum(axis=0)).clip(1e-9)
        cavity_variance = 1 / (1 / variance - precision).clip(1 / np.diag(gram))  # eq. 3.56
        cavity_mean = cavity_variance * (mean / variance - shift)
        scale = np.sqrt(1 + cavity_variance)
        scores = cavity_mean / scale
        is_converged = np.max(np.abs(scores - previous) / (1 + np.abs(scores))) < _EP_TOLERANCE
        if is_converged or sweep == _MAX_EP_SWEEPS - 1:
            break
        previous, margins = scores, signs * scores
        ratio = np.exp(-(margins**2) / 2 - log_ndtr(margins)) / np.sqrt(2 * np.pi)  # eq. 3.58
        curvature = (ratio * (margins + ratio)).clip(0, 1) / scale**2
        denominator = 1 - curvature * cavity_variance
        updated = [curvature, signs * ratio / scale + cavity_mean * curvature] / denominator
        sites += _DAMPING * (updated - sites)
    inflation = 1 + precision * cavity_variance  # eqs. 3.65, 3.73 and 3.74
    quadratic = cavity_mean * (precision * cavity_mean - 2 * shift) - cavity_variance * shift**2
    log_evidence = (
        log_ndtr(signs * scores).sum()
        - np.log(np.diag(factor)).sum()
        + (np.log(inflation).sum() + shift @ mean + np.sum(quadratic / inflation)) / 2
    )
    return float(log_evidence), weights, whitening, scores
