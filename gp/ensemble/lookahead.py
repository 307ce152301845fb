"""Predicts the variances after more runs: at given points, or at any evenly spread points."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.posterior import LatentPosterior, build_solver
from redouble.gp.linalg import factorise_with_jitter, map_chunks
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.solvers.base import label_rows

_MEASURED_OCTAVES, _OCTAVES = 9, 24  # an octave is a doubling of the run count
_JITTER = 1e-11
_MAX_ITERATIONS = 40
_PROBE_COUNT = 64
_RESCALING_PASSES = 6
_MAX_RESCALING = 100.0  # in one pass, since a variance at the level of rounding is arbitrary
_MAX_REFACTORED_RUNS = 512  # up to which the Gram matrix is factored again with the new points


def _estimate_spectrum(gram: np.ndarray) -> np.ndarray:
    """Return the (octaves,) variance that each doubling of a design removes.

    A pivot of the Cholesky factor is the variance at one point given all earlier points.
    """
    pivots = np.diag(factorise_with_jitter(gram + _JITTER * gram[0, 0] * np.eye(len(gram)))) ** 2
    counts = 2 ** np.arange(_MEASURED_OCTAVES)
    curve = np.array([pivots[max(3 * n // 4, 1) : max(5 * n // 4, n + 1)].mean() for n in counts])
    decay = min(np.sqrt(curve[-1] / curve[-3]), constants.MAX_DECAY_RATIO)
    curve = np.append(curve, curve[-1] * decay ** np.arange(1, _OCTAVES - len(curve) + 1))
    return -np.diff(np.minimum.accumulate(curve), append=0.0)


class LearningCurve:
    """The variances at any counts of evenly spread runs (Sollich and Halees, 2002), in about 1 ms.

    Each source's process is reduced to a spectrum: the count and variance of its modes in each
    octave. All sources are assumed to order the same modes alike. A mode is then a small Gaussian
    problem over the tasks, in which a task's n runs measure it with variance (noise + the task's
    total error) / n, because the unresolved modes act as noise. The errors are a fixed point.
    `noise_fraction` (T,) of the learned noise is true noise; the rest is detail that runs resolve.
    """

    def __init__(self, posterior: LatentPosterior, noise_fraction: np.ndarray) -> None:
        self._tasks = tasks = list(posterior.chain)
        probe_count = 2**_MEASURED_OCTAVES
        x = sample_sobol_points(len(posterior.inputs), probe_count)[: 5 * probe_count // 8]
        spectra, learned_noise, loads = [], [], posterior.kernel.loadings.copy()
        for task, model in posterior.chain.items():
            t = posterior.kernel.compute_inputs(task, x)
            grams = [
                v * p.compute_gram_matrix(*[p.scale_inputs(t)] * 2) for _, v, p in model.components
            ]
            spectra.append(_estimate_spectrum(np.sum(grams, axis=0)))
            learned_noise.append(model.compute_noise_variance(t).mean())
            for factor, _, parent in posterior.iterate_nonlinear_links(task):
                magnitudes = np.hypot(loads[task], factor * loads[parent])
                loads[task] = np.copysign(magnitudes, loads[task])
        self._mode_counts = 2.0 ** np.arange(_OCTAVES)
        mode_sds = np.sqrt(np.transpose(spectra) / self._mode_counts[:, None])
        self._roots = loads[np.ix_(tasks, tasks)] * mode_sds[:, None, :]
        self._counts = np.array([len(posterior.points[task]) for task in tasks])
        self._term_counts = np.array([1 + len(posterior.chain[task].terms) for task in tasks])
        self._true_noise = np.minimum(noise_fraction[tasks], 1) * learned_noise
        self._detail = learned_noise - self._true_noise
        noise = np.array([posterior.noise[task].mean() for task in tasks])
        self._stated_noise = np.maximum(noise - learned_noise, 1e-6 * noise)
        # A future run is as likely to succeed, and to be no repeat, as the existing runs.
        self._usable_fractions = self._counts / [len(posterior.runs[task].y) for task in tasks]
        labels = label_rows(np.vstack([posterior.points[task] for task in tasks]))
        shared_count = len(labels) - len(np.unique(labels))
        self._is_nested = len(tasks) > 1 and shared_count > (len(labels) - self._counts.max()) / 2
        if len(tasks) > 1:
            self._rescale_spectra([posterior.variance(x[:_PROBE_COUNT], t).mean() for t in tasks])

    def _rescale_spectra(self, variances: Sequence[float]) -> None:
        """Scale each task's spectrum, so that the curve starts at the current `variances` (T,).

        A spectrum is accurate only to a factor of about ten. Between tasks, that would attribute
        one task's error to another, and predict gains from the wrong runs.
        """
        roots, scales, noise = self._roots, np.ones(len(variances)), self._detail + self._true_noise
        none_added = np.zeros(max(self._tasks) + 1, dtype=int)
        for _ in range(_RESCALING_PASSES):
            for index, task in enumerate(self._tasks):
                predicted = max(self.predict_variances(none_added)[0, task] - noise[index], 1e-300)
                ratio = max(variances[index] - noise[index], 1e-300) / predicted
                scales[index] *= np.clip(ratio, 1 / _MAX_RESCALING, _MAX_RESCALING)
                self._roots = roots * np.sqrt(scales)

    def predict_variances(self, added: np.ndarray) -> np.ndarray:
        """Return each task's mean variance and its integral's, (2, T), up to constant factors."""
        counts = self._counts + added[self._tasks] * self._usable_fractions
        detail = self._detail * (self._counts / counts) ** constants.ROUGHNESS_RATE
        noise = detail + self._true_noise + self._stated_noise
        degrees_of_freedom = np.maximum(counts - self._term_counts, 0)
        error = self._solve_disjoint_designs(degrees_of_freedom, noise)
        if self._is_nested:
            error = self._solve_nested_designs(error, degrees_of_freedom, noise)
            information = _compute_nested_information(error + np.diag(noise), counts)
        else:
            information = np.diag(counts / (np.diag(error) + noise))
        # The constant means have flat priors, so only the runs' information bounds the integrals.
        integral = np.diag(np.linalg.inv(information))
        pointwise = np.diag(error) + detail + self._true_noise + self._term_counts * integral
        variances = np.ones((2, len(added)))
        variances[:, self._tasks] = pointwise, integral
        return variances

    def _condition_modes(self, information: np.ndarray) -> np.ndarray:
        """Return the posterior covariance over the tasks of each octave's mode, (octaves, T, T)."""
        transposed = self._roots.swapaxes(1, 2)
        precision = transposed @ information @ self._roots
        precision += np.eye(len(information)) * (1 + 1e-15 * precision)
        return self._roots @ np.linalg.solve(precision, transposed)

    def _solve_disjoint_designs(self, counts: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the (T, T) covariance of the tasks' errors, if the tasks share no points."""
        modes = self._mode_counts
        error = modes @ np.sum(self._roots**2, axis=2)
        for _ in range(_MAX_ITERATIONS):
            weight = counts / (noise + error)
            covariances = self._condition_modes(np.diag(weight))
            variances = np.diagonal(covariances, axis1=1, axis2=2)
            update = modes @ variances
            # Newton's step for each task's own equation, which is concave.
            slope = np.minimum(modes @ variances**2 * weight / (noise + error), 0.99)
            previous, error = error, np.maximum((update - slope * error) / (1 - slope), update / 50)
            if np.all(np.abs(error - previous) < 1e-4 * (error + noise)):
                break
        return np.tensordot(modes, covariances, 1)

    def _solve_nested_designs(
        self, error: np.ndarray, counts: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Return the (T, T) covariance of the tasks' errors, by iterating from `error`."""
        for _ in range(_MAX_ITERATIONS):
            information = _compute_nested_information(error + np.diag(noise), counts)
            modes = self._condition_modes(information)
            previous, error = error, np.tensordot(self._mode_counts, modes, 1)
            if np.all(np.abs(np.diag(error - previous)) < 1e-4 * (np.diag(error) + noise)):
                break
        return error


def _compute_nested_information(covariance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the (T, T) Fisher information about a mode, from runs on one shared sequence.

    At a shared point the tasks' errors, which have `covariance`, largely cancel. With the largest
    task first, each run measures its innovation given the larger tasks' runs at its point.
    """
    order = np.argsort(-counts, kind="stable")
    block, information = np.ix_(order, order), np.empty_like(covariance)
    root = factorise_with_jitter(covariance[block] + 1e-10 * np.diag(np.diag(covariance)[order]))
    innovations = np.linalg.inv(root)
    information[block] = innovations.T @ (counts[order, None] * innovations)
    return information


class Lookahead:
    """The variances of `posterior` after more runs. A decay is the fraction that remains."""

    def __init__(self, posterior: LatentPosterior, noise_fraction: np.ndarray) -> None:
        self._posterior, self._noise_fraction = posterior, noise_fraction
        self._variances: dict[tuple[int, ...], np.ndarray] = {}  # by the added run counts

    @cached_property
    def _curve(self) -> LearningCurve:
        return LearningCurve(self._posterior, self._noise_fraction)

    def predict_decays(self, added: np.ndarray) -> np.ndarray:
        """Return the (2, T) decays of the mean and integral variances after `added` (T,) runs."""
        if not added[list(self._posterior.chain)].any():
            return np.ones((2, len(added)))
        for counts in (added, 0 * added):
            if (key := tuple(counts)) not in self._variances:
                self._variances[key] = np.maximum(self._curve.predict_variances(counts), 1e-300)
        return np.minimum(self._variances[tuple(added)] / self._variances[tuple(0 * added)], 1)

    def _predict_noise(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) noise variance of new runs: as learned, or the median stated value."""
        if np.isnan(self._posterior.runs[task].noise).any():
            return self._posterior.compute_nugget(x, task)
        return np.full(len(x), np.median(self._posterior.noise[task]))

    def variance(
        self, x: np.ndarray, task: int, added: np.ndarray, points: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the (m,) latent variance after `added` runs, of which `points` are the first."""
        posterior, limit = self._posterior, constants.LOOKAHEAD_POINTS
        new = {a: points[a][:limit] for a in posterior.chain if len(points[a])}
        if not new:
            return posterior.variance(x, task)
        covariance = posterior.solver.covariance
        lower = {(a, b): covariance(new[a], a, new[b], b) for a in new for b in new if a >= b}
        gram = np.block([[lower[a, b] if a >= b else lower[b, a].T for b in new] for a in new])
        noise = np.concatenate([self._predict_noise(new[a], a) for a in new])
        np.fill_diagonal(gram, np.abs(np.diag(gram)) + noise)
        root = factorise_with_jitter(gram)

        def compute_variance(x: np.ndarray) -> np.ndarray:
            cross = np.vstack([covariance(new[a], a, x, task) for a in new])
            whitened = solve_triangular(root, cross, lower=True, check_finite=False)
            total = posterior.variance(x, task)
            # The variance between the networks is assumed to fall as the process's does.
            current = total - np.sum(posterior.compute_network_root(x, task) ** 2, axis=0)
            future = np.maximum(
                current - np.sum(whitened**2, axis=0), posterior.compute_nugget(x, task)
            )
            return future * total / np.maximum(current, 1e-300)

        decays = [self.predict_decays(k)[0, task] for k in (added, np.minimum(added, limit))]
        return map_chunks(compute_variance, x, limit) * min(decays[0] / decays[1], 1)

    def predict_integral_decays(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Return the (T,) decays of the integrals' variances after runs at `points`."""
        posterior, added = self._posterior, np.array(list(map(len, points)))
        if not added.any() or added.sum() + sum(map(len, posterior.points)) > _MAX_REFACTORED_RUNS:
            return self.predict_decays(added)[1]
        all_points, noise = list(posterior.points), list(posterior.noise)
        for task in posterior.chain:
            all_points[task] = np.vstack([all_points[task], points[task]])
            noise[task] = np.append(noise[task], self._predict_noise(points[task], task))
        future = np.diag(build_solver(posterior.kernel, all_points, noise).integral_covariance())
        return np.clip(future / np.maximum(np.diag(posterior.integrals[1]), 1e-300), 0, 1)
