"""The correlation functions of one task, on warped coordinates.

With u_j = w_j(t_j) / length_j and s_j = (u_j - u'_j)^2, they are

    product   prod_j (1 - g_j + g_j m_j(s_j))
    radial    m(sum_j s_j)

where m(s) = sum_l c_l exp(-4^l s / 2), with c_l proportional to 4^(-l smoothness). A Matern kernel
is such a mixture over a continuum of length scales. This one keeps `LEVELS`, an octave apart, and
so is a sum of products over the inputs, which integrate one input at a time. A small fraction g_j
gives most of the variance to low-order interactions (Durrande and others, 2013).

Below its shortest length scale such a mixture is infinitely smooth. For a function that is smooth
on both sides of a kink, the likelihood favours length scales so long that the mean oscillates. The
rough form prevents that: it is radial, with twice the levels and a fixed smoothness.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from redouble.gp.ensemble import kernel_jit
from redouble.gp.ensemble.inputs import HALF_WIDTH, Domain
from redouble.gp.ensemble.kernel_jit import MAX_EXPONENT
from redouble.gp.tracing import is_traced
from redouble.gp.transforms import TINY


@dataclass(frozen=True)
class InputWarp:
    """w(t) = expm1(growth v) / growth, where v = log1p(bend t) / bend; each is (a,).

    The logarithm suits a power law whose pole lies just outside a bounded input's range. Beyond
    that range, v goes on in a straight line.
    """

    bend: np.ndarray
    growth: np.ndarray

    def __call__(self, t: np.ndarray, *, slopes: bool = False) -> np.ndarray:
        """Return w (m, a), or on request (4, m, a): w and its derivatives by t, bend and growth."""
        if is_traced(t):
            bend, growth = (np.where(rates, rates, TINY) for rates in (self.bend, self.growth))
            inside = np.clip(t, -HALF_WIDTH, HALF_WIDTH)
            bent = np.log1p(bend * inside) / bend + (t - inside) / (1 + bend * inside)
            return np.expm1(np.minimum(growth * bent, MAX_EXPONENT)) / growth
        warped = kernel_jit.warp_inputs(
            np.ascontiguousarray(t, float), self.bend, self.growth, HALF_WIDTH, slopes
        )
        return warped if slopes else warped[0]


@dataclass(frozen=True)
class Correlation:
    """The product or the radial form, in the a active inputs `axes` of coordinates (m, d).

    `length_scales` is (a,). `fractions` g_j and `smoothness` are (a,), or (1,) in the radial form.
    """

    radial: bool
    inputs: Domain
    axes: np.ndarray
    warp: InputWarp
    length_scales: np.ndarray
    fractions: np.ndarray
    smoothness: np.ndarray

    @cached_property
    def _jit_args(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The squared distance caps, level weights and form, for the functions of `kernel_jit`."""
        caps = self.inputs.distance_caps[self.axes] / self.length_scales**2
        return caps, kernel_jit.compute_level_weights(self.fractions, self.smoothness), self.radial

    @property
    def _caps(self) -> np.ndarray:
        return self._jit_args[0]

    @property
    def weights(self) -> np.ndarray:
        """g_j c_l, (a or 1, LEVELS)."""
        return self._jit_args[1][0]

    @property
    def relevance(self) -> np.ndarray:
        """The (a,) rates at which the correlation falls with each input's squared distance."""
        return self.fractions / self.length_scales**2

    def scale_inputs(self, t: np.ndarray) -> np.ndarray:
        """Return the scaled coordinates u (m, a) of `t` (m, d)."""
        return self.warp(t[:, self.axes]) / self.length_scales

    def compute_gram_matrix(
        self, rows: Any, others: np.ndarray, *, lower: bool = False
    ) -> np.ndarray:
        """Return the (m, n) correlations between scaled coordinates."""
        if is_traced(rows):
            return rows.record("correlation", rows, others, self._caps, self.weights)
        rows, others = map(np.ascontiguousarray, (rows, others))
        return kernel_jit.compute_correlations(rows, others, *self._jit_args, lower)

    def compute_gradients(
        self, warped: np.ndarray, gram: np.ndarray, precision: np.ndarray, solved: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the likelihood's gradients. `warped` (4, n, a) is from `InputWarp`."""
        scaled = warped / self.length_scales
        return kernel_jit.compute_derivative_products(
            scaled[0], scaled[2:], *self._jit_args, gram, precision, solved
        )

    def compute_gram_matrix_longdouble(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return `compute_gram_matrix` in extended precision, which is slow."""
        squares = np.minimum((rows.astype(np.longdouble)[:, None] - others) ** 2, self._caps)
        term = np.expm1(-0.5 * (squares.sum(axis=2, keepdims=True) if self.radial else squares))
        weights = self.weights.T.astype(np.longdouble)
        factors = 1 + weights[0] * term
        for weight in weights[1:]:
            term *= 2 + term
            term *= 2 + term
            factors += weight * term
        return factors.prod(axis=2)

    def gradient(self, t: np.ndarray, others: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the (m, a) gradient by `t` of the Gram matrix times `coefficients` (n,)."""
        rows, derivatives = self.warp(t[:, self.axes], slopes=True)[:2] / self.length_scales
        others, coefficients = map(np.ascontiguousarray, (others, coefficients))
        return derivatives * kernel_jit.compute_gradient(
            rows, others, *self._jit_args, coefficients
        )

    def _iterate_rules(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield each active input's scaled quadrature nodes, weights and distance cap."""
        for index, axis in enumerate(self.axes):
            t, weights = self.inputs.marginals[axis].rule
            warp = InputWarp(self.warp.bend[[index]], self.warp.growth[[index]])
            nodes = warp(t[:, None])[:, 0] / self.length_scales[index]
            yield nodes, weights, self._caps[index]

    def _combine_inputs(self, means: Sequence[np.ndarray]) -> np.ndarray:
        """Convert each input's (m, LEVELS) means of e_l to the correlation's (m,) means."""
        if self.radial:
            return np.prod(1 + np.array(means), axis=0) @ self.weights[0]
        return np.prod(1 + np.einsum("aml,al->am", means, self.weights), axis=0)

    def integrate(self, rows: np.ndarray, nodes: np.ndarray | None) -> np.ndarray:
        """Return the (m,) means over the second argument, at the scaled coordinates `rows`.

        The mean is over the coordinates `nodes` (k, d), or without them by the inputs' rules.
        """
        if nodes is not None:
            return self.compute_gram_matrix(rows, self.scale_inputs(nodes)).mean(axis=1)
        pairs = zip(rows.T, self._iterate_rules(), strict=True)
        return self._combine_inputs(
            [kernel_jit.integrate_levels(u.copy(), *rule) for u, rule in pairs]
        )

    def integrate_twice(self, nodes: np.ndarray | None) -> float:
        """Return the mean over both arguments. See `integrate` for `nodes`."""
        if nodes is not None:
            return self.compute_gram_matrix(*[self.scale_inputs(nodes)] * 2).mean()
        return self._double_integral

    @cached_property
    def _double_integral(self) -> float:
        means = [
            w @ kernel_jit.integrate_levels(u, u, w, cap) for u, w, cap in self._iterate_rules()
        ]
        return float(self._combine_inputs([mean[None] for mean in means])[0])
