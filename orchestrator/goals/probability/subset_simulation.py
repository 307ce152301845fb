"""Fits the importance sampler's proposal to a tail, by subset simulation (Au and Beck, 2001).

Points are (m, d) independent normal scores z, and their values are sign x output.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from redouble.orchestrator.goals.gaussian_mixture import GaussianMixture, resample_systematically
from redouble.orchestrator.models.response import Response
from redouble.orchestrator.runs import FloatArray

MIN_PROBABILITY = 1e-9  # an unbounded input is cut off at about this mass
_MAX_SCORE = 6.0
_PARTICLES, _LEVEL_PROBABILITY, _MOVES = 1024, 0.2, 4  # at each level
_MAX_SPREAD = 3.0  # in sds, which reaches a probability of 1e-9 once in fifty points
_MAX_SEED_RUNS = 8
_EXCLUDED_BANDS = np.array([[-1e300], [0], [0]])


def to_uniforms(z: FloatArray) -> FloatArray:
    return ndtr(z.clip(-_MAX_SCORE, _MAX_SCORE))


def _to_scores(v: FloatArray) -> FloatArray:
    return ndtri(v).clip(-_MAX_SCORE, _MAX_SCORE)


def predict_bands(response: Response, z: FloatArray, sign: float, threshold: float) -> FloatArray:
    """Return the (3, m) bands at `z`. A point that the distribution rejects is in no tail."""
    v = to_uniforms(z)
    bands = response.predict_bands(response.distribution.draw(v), sign, threshold)
    return np.where(response.distribution.is_accepted(v), bands, _EXCLUDED_BANDS)


def fit_proposal(
    response: Response, sign: float, rng: np.random.Generator, threshold: float, mass: float | None
) -> tuple[GaussianMixture, float]:
    """Return the proposal, and the threshold: the given one, or a first estimate for `mass`.

    The defensive mixture (Hesterberg, 1995) covers the median's tail, the plausible tail, and the
    whole distribution.
    """
    d = response.dimension
    z = rng.standard_normal((_PARTICLES, d))
    if response.distribution.is_restricted:
        z = _to_scores(response.distribution.sample_uniforms(_PARTICLES))
    bands = predict_bands(response, z, sign, threshold)
    likely, threshold = _SubsetSimulation(response, sign, threshold, rng).run(z, bands, mass)
    simulation = _SubsetSimulation(response, sign, threshold, rng)
    possible, _ = replace(simulation, optimism=2.5).run(z, bands, None)
    parts = [(0.05, GaussianMixture.create_centred(d))]
    for weight, points in ((0.6, likely), (0.3, possible)):
        fitted = GaussianMixture.fit(points, 8, rng)
        # A region that reaches to infinity needs components as wide as the inputs' own.
        isotropic = replace(
            fitted, cholesky_factors=np.broadcast_to(np.eye(d), fitted.cholesky_factors.shape)
        )
        parts += [(weight / 2, fitted.widen(1.15)), (weight / 2, isotropic)]
    parts += [
        (0.1, mixture) for mixture in simulation.find_other_regions(GaussianMixture.blend(*parts))
    ]
    radius = np.sqrt(np.mean(likely**2))
    return GaussianMixture.blend(
        *parts, (0.05, GaussianMixture.create_centred(d, max(radius, 1.2)))
    ), threshold


@dataclass(frozen=True)
class _SubsetSimulation:
    """Moves particles to where median + `optimism` x sd is above `threshold`."""

    response: Response
    sign: float
    threshold: float
    rng: np.random.Generator
    optimism: float = 0.0

    def run(self, z: FloatArray, bands: FloatArray, mass: float | None) -> tuple[FloatArray, float]:
        """Return the particles in the tail, and its threshold.

        The levels stop at about the probability `mass`, if it is given, and at a maximum.
        """
        values, mass_above, step_size = bands[0] + self.optimism * bands[2], 1.0, 0.6
        while True:
            fraction = max(_LEVEL_PROBABILITY, (mass or 0) / mass_above)
            level = min(float(np.quantile(values, 1 - fraction)), self.threshold)
            if not (values > level).any():
                break
            mass_above *= np.mean(values > level)
            rows = resample_systematically(1.0 * (values > level), _PARTICLES, self.rng)
            z, values, step_size = self._apply_pcn_moves(z[rows], values[rows], level, step_size)
            # Many particles can be tied at the level, and so leave less than `mass` above it.
            is_last = fraction > _LEVEL_PROBABILITY or mass_above < (mass or MIN_PROBABILITY)
            if is_last or level == self.threshold:
                break
        return z, level if mass else self.threshold

    def find_other_regions(self, proposal: GaussianMixture) -> list[GaussianMixture]:
        """Return mixtures over the parts of the tail that `proposal` misses.

        They are searched for among overdispersed points, and around the runs in the tail.
        """
        response, rng, d = self.response, self.rng, self.response.dimension
        z = rng.standard_normal((_PARTICLES, d)) * rng.uniform(1, _MAX_SPREAD, (_PARTICLES, 1))
        values = predict_bands(response, z, self.sign, self.threshold)[0]
        mixtures = []
        if (is_beyond := values > self.threshold).any():
            rows = resample_systematically(1.0 * is_beyond, _PARTICLES // 4, rng)
            z, values, step_size = z[rows], values[rows], 0.6
            for _ in range(_MOVES):
                z, values, step_size = self._apply_pcn_moves(z, values, self.threshold, step_size)
            fitted = GaussianMixture.fit(z, 8, rng)
            mixtures.append(
                GaussianMixture.create_isotropic(fitted.means, np.ones(len(fitted.means)))
            )
        if response.runs is not None and response.run_points is not None:
            is_run = np.isfinite(response.runs)
            z = _to_scores(
                response.distribution.map_to_uniform(response.run_points[is_run].clip(0, 1))
            )
            centres = z[self.sign * response.runs[is_run] > self.threshold]
            coverage = proposal.compute_log_density(centres) + 0.5 * (centres**2).sum(axis=1)
            if len(centres := centres[np.argsort(coverage)[:_MAX_SEED_RUNS]]) and len(z) > 1:
                gaps = np.partition(cdist(centres, z), 1, axis=1)[:, 1]
                mixtures.append(
                    GaussianMixture.create_isotropic(centres, (gaps / np.sqrt(d + 2)).clip(1e-6, 1))
                )
        return mixtures

    def _apply_pcn_moves(
        self, z: FloatArray, values: FloatArray, level: float, step_size: float
    ) -> tuple[FloatArray, FloatArray, float]:
        """Make pCN moves (Cotter et al., 2013) above `level`, and adapt `step_size`."""
        for _ in range(_MOVES):
            proposed = np.sqrt(1 - step_size**2) * z + step_size * self.rng.standard_normal(z.shape)
            median, _, upper_sd = predict_bands(self.response, proposed, self.sign, self.threshold)
            new_values = median + self.optimism * upper_sd
            accepted = new_values > level
            z[accepted], values[accepted] = proposed[accepted], new_values[accepted]
            step_size = min(step_size * np.exp(accepted.mean() - 0.4), 1.0)
        return z, values, step_size
