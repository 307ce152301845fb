"""Samples a posterior by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles follow prior x likelihood^beta as the inverse temperature beta increases from 0 to 1,
which finds every mode. At each step they are resampled, and moved with emcee (Foreman-Mackey et
al., 2013). Ordinary Markov chains then start from them, and run until they converge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.gaussian_mixture import GaussianMixture, resample_systematically
from redouble.orchestrator.runs import FloatArray

type Progress = Callable[[str], None] | None

MAX_R_HAT = 1.05
MIN_EFFECTIVE_SAMPLES = 1000
_PARTICLES_PER_CHAIN = 16
_SAMPLES_PER_PARTICLE = 2  # the chains' target effective sample size
_TARGET_ESS_FRACTION = 0.5  # of the particle count, after each increment of beta
_MAX_MOVES = 24  # in one rejuvenation
_FINAL_REJUVENATIONS = 5
_MAX_TEMPERATURES = 200
_FIRST_BLOCK = 192  # steps of the chains; a block that does not converge tunes the next
_CHECKS_PER_BLOCK = 3  # of convergence
_MAX_COMPONENTS = 64
_MAX_HISTORY = 8192  # points to which the proposals are fitted
_MAX_SCORE = 7.0  # the normal score beyond which the cube's floats are too coarse
_MAX_DRAWS = 384  # of a chain, after thinning


@dataclass(frozen=True)
class Convergence:
    """Whether the chains agree with each other, and hold enough independent samples."""

    r_hat: float  # the worst parameter's split R-hat, for its location or its width
    effective_samples: int  # the worst parameter's
    evaluations: int  # of the likelihood

    @property
    def converged(self) -> bool:
        return self.r_hat <= MAX_R_HAT and self.effective_samples >= MIN_EFFECTIVE_SAMPLES

    def __str__(self) -> str:
        return f"R-hat is {self.r_hat:.3f}, with {self.effective_samples:,} effective samples"

    def describe_failure(self) -> str:
        """Return the message for chains that have not converged.

        :meta private:
        """
        return (
            f"The sampler did not converge in {self.evaluations:,} evaluations: {self}, where it "
            f"needs at most {MAX_R_HAT} and at least {MIN_EFFECTIVE_SAMPLES:,}. Raise "
            "max_evaluations of `calibrate`, or fix inputs that the data cannot tell apart."
        )


@dataclass
class TemperedSMCSampler:
    """Samples `log_likelihood` under a uniform prior on the cube, in normal scores."""

    log_likelihood: Callable[[FloatArray], FloatArray]  # (m, d) on the unit cube -> (m,)
    dimension: int
    rng: np.random.Generator
    progress: Progress = None
    # Takes the better half of the particles, on the cube. True if it has changed the likelihood.
    update_anchor: Callable[[FloatArray], bool] = lambda u: False
    evaluations: int = 0

    def run_tempering(self, count: int, start: FloatArray | None = None) -> list[FloatArray]:
        """Return the (count, d) particles at each of `betas`, from the prior to the posterior.

        `start` holds draws from the prior on the cube, if that excludes a part of the cube.
        """
        z = self.rng.standard_normal((count, self.dimension)) if start is None else ndtri(start)
        values, beta, path = self._evaluate(z), 0.0, [z]
        self.betas = [beta]
        if not np.isfinite(values).any():
            raise CampaignError("The surrogate's predictions are nowhere finite.")
        while beta < 1:
            is_last = len(path) >= _MAX_TEMPERATURES
            increment = 1 - beta if is_last else _find_temperature_increment(values, 1 - beta)
            beta = 1.0 if increment == 1 - beta else beta + increment
            rows = resample_systematically(
                np.exp(increment * (values - values.max())), count, self.rng
            )
            z, values = z[rows], values[rows]
            if self.update_anchor(ndtr(z[np.argsort(-values)[: count // 2]])):
                values = self._evaluate(z)
            # The last particles are a result, so they must decorrelate from the earlier ones.
            for _ in range(_FINAL_REJUVENATIONS if beta == 1 else 1):
                z, values = self._rejuvenate_particles(z, values, beta)
            path.append(z)
            self.betas.append(beta)
            if self.progress:
                self.progress(f"cooling, power {beta:.2g} of 1, {self.evaluations:,} predictions")
        return path

    def _rejuvenate_particles(
        self, z: FloatArray, values: FloatArray, beta: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the particles and their log likelihoods, after moves worth an independent draw."""
        state = emcee.State(z, _compute_log_prior(z) + beta * values)
        # Proposals that were fitted to the particles that they move would narrow the ensemble.
        move = _MixtureMove(np.array_split(z, 2)[::-1], self.rng)
        ensemble = self._build_ensemble(state, beta, move)
        while move.independent_draws < 1 and move.count < _MAX_MOVES:
            state = ensemble.run_mcmc(state, 1, store=False, skip_initial_state_check=True)
        return state.coords, (state.log_prob - _compute_log_prior(state.coords)) / beta

    def run_chains(
        self, particles: FloatArray, max_evaluations: int
    ) -> tuple[FloatArray, Convergence]:
        """Run (chain, draw, d) chains from `particles`, until convergence or `max_evaluations`."""
        state = emcee.State(self.rng.permutation(particles)[::_PARTICLES_PER_CHAIN])
        history, steps = particles, _FIRST_BLOCK // _CHECKS_PER_BLOCK
        while True:
            # The proposals are fitted to all earlier blocks, and are fixed within a block.
            ensemble = self._build_ensemble(state, 1.0, _MixtureMove([history], self.rng))
            for _ in range(_CHECKS_PER_BLOCK):
                state = ensemble.run_mcmc(state, steps, skip_initial_state_check=True)
                draws = ensemble.get_chain()
                status = _assess_convergence(draws, self.evaluations)
                if self.progress:
                    self.progress(f"sampling, {self.evaluations:,} predictions: {status}")
                is_enough = status.effective_samples >= _SAMPLES_PER_PARTICLE * len(particles)
                if is_done := status.converged and is_enough:
                    break
            if is_done or self.evaluations >= max_evaluations:
                return draws[:: -(-len(draws) // _MAX_DRAWS)].transpose(1, 0, 2), status
            shuffled = self.rng.permutation(draws.reshape(-1, self.dimension))
            history = np.vstack([history, shuffled[: len(shuffled) // 6]])[-_MAX_HISTORY:]
            steps *= 2

    def _evaluate(self, z: FloatArray) -> FloatArray:
        values, is_inside = np.full(len(z), -np.inf), (np.abs(z) < _MAX_SCORE).all(axis=1)
        if is_inside.any():
            self.evaluations += int(is_inside.sum())
            values[is_inside] = self.log_likelihood(ndtr(z[is_inside]))
        return np.where(np.isfinite(values), values, -np.inf)

    def _build_ensemble(
        self, state: emcee.State, beta: float, move: emcee.moves.Move
    ) -> emcee.EnsembleSampler:
        state.random_state = np.random.RandomState(self.rng.integers(2**32)).get_state()
        return emcee.EnsembleSampler(
            *state.coords.shape,
            lambda z: _compute_log_prior(z) + beta * self._evaluate(z),
            moves=move,
            vectorize=True,
        )


class _MixtureMove(emcee.moves.MHMove):
    """Metropolis-Hastings proposals (Hastings, 1970) from mixtures that follow ridges and modes.

    Half are independent draws, and the others are steps of all sizes, so nothing needs tuning. Half
    are made in normal scores, where an unconstrained input is easy, and the others on the cube,
    where a ridge that runs into a bound stays straight.
    """

    def __init__(self, samples: Sequence[FloatArray], rng: np.random.Generator) -> None:
        """Each of the (n, d) `samples` gives the proposals of an equal group of particles."""
        super().__init__(self._draw_proposals)
        self._score_mixtures = [_fit_defensive_mixture(z, rng) for z in samples]
        self._cube_mixtures = [_fit_defensive_mixture(ndtr(z), rng) for z in samples]
        self.count = 0
        self.independent_draws = 0.0  # that the moves so far are worth, for the average particle

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        self._step_sizes = np.minimum(10 ** model.random.uniform(-1.2, 1, len(state.coords)), 1)
        state, accepted = super().propose(model, state)
        self.count += 1
        self.independent_draws += float(np.mean(accepted * self._step_sizes**2))
        return state, accepted

    def _draw_proposals(self, z: FloatArray, rng: np.random.RandomState) -> tuple[FloatArray, ...]:
        is_on_cube = self.count % 2 == 1
        mixtures, x = (self._cube_mixtures, ndtr(z)) if is_on_cube else (self._score_mixtures, z)
        arguments = (x, self._step_sizes, rng.rand(len(z)), rng.randn(*z.shape))
        groups = (np.array_split(argument, len(mixtures)) for argument in arguments)
        steps = [
            mixture.propose_pcn(*group) for mixture, *group in zip(mixtures, *groups, strict=True)
        ]
        proposals, log_ratio = map(np.concatenate, zip(*steps, strict=True))
        if is_on_cube:
            proposals = ndtri(proposals.clip(0, 1)).clip(-_MAX_SCORE, _MAX_SCORE)
            log_ratio += _compute_log_prior(z) - _compute_log_prior(proposals)
        return proposals, log_ratio


def _fit_defensive_mixture(points: FloatArray, rng: np.random.Generator) -> GaussianMixture:
    """Wider copies of the components keep a particle from sticking in the tails."""
    fitted = GaussianMixture.fit(points, _MAX_COMPONENTS, rng)
    return GaussianMixture.blend((0.85, fitted), (0.15, fitted.widen(1.8)))


def _compute_log_prior(z: FloatArray) -> FloatArray:
    return -0.5 * (z**2).sum(axis=1)


def _find_temperature_increment(values: FloatArray, max_increment: float) -> float:
    """Return the increment of beta that leaves `_TARGET_ESS_FRACTION` (Jasra et al., 2011)."""
    shifted, upper = values[np.isfinite(values)] - values.max(), np.log(max_increment)

    def compute_excess(log_increment: float) -> float:
        weights = np.exp(np.exp(log_increment) * shifted)
        return weights.sum() ** 2 / (weights**2).sum() / len(shifted) - _TARGET_ESS_FRACTION

    if compute_excess(upper) >= 0:
        return max_increment
    return float(np.exp(brentq(compute_excess, np.log(0.01 / -shifted.min()), upper, xtol=0.01)))


def _assess_convergence(draws: FloatArray, evaluations: int) -> Convergence:
    """Use the rank-normalised and folded split R-hat (Vehtari et al., 2021) of (draw, chain, d)."""
    from arviz_stats.base import array_stats  # slow to import

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    scores = ndtri((ranks - 0.5) / len(ranks)).reshape(draws.shape)
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(draws, chain_axis=1, draw_axis=0).max()
        # The integrated autocorrelation time (Sokal, 1997) is NaN for a chain that never moved.
        time = np.nan_to_num(emcee.autocorr.integrated_time(scores, tol=0).max(), nan=len(draws))
    effective = int(len(draws) * draws.shape[1] / max(time, 1))
    return Convergence(float(np.nan_to_num(r_hat, nan=1e9, posinf=1e9)), effective, evaluations)
