"""One task's fitted structure and hyperparameters, and their JSON form.


The task's warped output is

    z(x) = sum_p link_p z_p(x) + level + polynomial(x) + networks(x) + process(x) + noise(x),

where p runs over its parents, which are tasks that were fitted before it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from redouble.gp.ensemble import constants, polynomials
from redouble.gp.ensemble.inputs import HALF_WIDTH, Domain
from redouble.gp.ensemble.kernel import Correlation, InputWarp
from redouble.gp.ensemble.kernel_jit import LEVELS
from redouble.gp.ensemble.networks import Networks
from redouble.gp.transforms import Warp
from redouble.gp.validation import check_vector

SMOOTH_FORMS = ("product", "radial")
SCALE_NAMES = ("product_amplitude", "radial_amplitude", "rough_amplitude", "noise")  # log sds
PER_INPUT_NAMES = (
    "product_length",
    "product_share",
    "product_smoothness",
    "radial_length",
    "rough_length",
    "bend",
    "growth",
)
_MAX_SHARE = 1 - 1e-6  # so that no factor of a product is zero
_MAX_BEND = (1 - 1e-9) / HALF_WIDTH  # at which the logarithm's pole would touch the range
_ROUGH_SMOOTHNESS = 1.5  # it defines the rough form of saved models
_LINK_SCALES = (0.5, 0.25)  # of the first parent and the others; they define a saved link

Parameters = dict[str, np.ndarray]
_empty = partial(np.zeros, 0)


@cache
def _get_link_transform(parent_count: int) -> tuple[np.ndarray, np.ndarray]:
    is_first = np.arange(parent_count) == 0
    return 1.0 * is_first, np.where(is_first, *_LINK_SCALES)


@dataclass(frozen=True)
class TaskModel:
    """`parameters` are the continuous hyperparameters, transformed so that their prior is normal.

    With `nonlinear`, the first parent's posterior mean is one more input, after the others.
    """

    inputs: Domain  # including that input
    axes: np.ndarray  # (a,) the inputs on which the process depends
    terms: np.ndarray  # (k, d) the degrees of the polynomial's terms
    noise_terms: np.ndarray  # (q, d) likewise, for the log sd of the noise
    parameters: Parameters
    parents: tuple[int, ...] = ()
    nonlinear: bool = False
    warp: Warp = field(default_factory=Warp)
    coefficients: np.ndarray = field(default_factory=_empty)  # (k,) the terms' prior means
    term_variances: np.ndarray = field(default_factory=_empty)  # (k,) and their prior variances
    networks: Networks | None = None
    optimism: float = 1.0  # the factor by which leave-one-out errors understate new errors
    extra_slope: float = 0.0  # the RMS derivative by the parent's mean, beyond the linear link
    jitter: float = 0.0  # a nugget, as a fraction of the process variance

    @cached_property
    def input_warp(self) -> InputWarp:
        bends, growths = self.inputs.warp_masks[:, self.axes]
        bends = _MAX_BEND * np.tanh(self.parameters.get("bend", 0)) * bends
        return InputWarp(bends, self.parameters.get("growth", 0) * growths)

    def compute_warp_derivatives(self) -> np.ndarray:
        """Return the derivatives (2, a) of the bends and growths by their `parameters`."""
        derivatives = self.inputs.warp_masks[:, self.axes]
        derivatives[0] *= _MAX_BEND / np.cosh(self.parameters.get("bend", 0)) ** 2
        return derivatives

    def replace_parameters(self, parameters: Parameters, warp: Warp) -> TaskModel:
        """Keep the structure only. A fit does this at every step, and `replace` is slower."""
        structure = self.inputs, self.axes, self.terms, self.noise_terms
        return TaskModel(*structure, parameters, self.parents, self.nonlinear, warp)

    def get_parameter_size(self, name: str) -> int:
        sizes = {"noise_slope": len(self.noise_terms), "link": len(self.parents)}
        return len(self.axes) if name in PER_INPUT_NAMES else sizes.get(name, 1)

    @property
    def warp_parameters(self) -> Parameters:
        return {name: value for name, value in self.parameters.items() if name in ("power", "gap")}

    @property
    def term_axes(self) -> np.ndarray:
        return np.flatnonzero(self.terms.any(axis=0))

    @property
    def forms(self) -> list[str]:
        return [form for form in (*SMOOTH_FORMS, "rough") if f"{form}_amplitude" in self.parameters]

    @property
    def is_rough(self) -> bool:
        smoothness = np.exp(self.parameters.get("product_smoothness", np.inf))
        return "rough" in self.forms or np.allclose(smoothness, constants.JUMP_SMOOTHNESS)

    @cached_property
    def components(self) -> list[tuple[str, float, Correlation]]:
        """The form, variance and correlation function of each summand of the kernel."""
        parameters = self.parameters
        components = []
        for form in self.forms:
            variance = math.exp(2 * parameters[f"{form}_amplitude"][0])
            lengths = np.exp(parameters[f"{form}_length"])
            shares = np.ones(1)
            if form == "product":
                shares = _MAX_SHARE / (1 + np.exp(-parameters["product_share"]))
            smoothness = np.full(1, _ROUGH_SMOOTHNESS)
            if form != "rough":
                smoothness = np.exp(parameters[f"{form}_smoothness"])
            common = form != "product", self.inputs, self.axes, self.input_warp
            components.append((form, variance, Correlation(*common, lengths, shares, smoothness)))
            if form == "rough":  # its scale mixture has twice the levels
                finer = Correlation(*common, lengths / 2**LEVELS, shares, smoothness)
                components.append((form, variance * 4 ** (-LEVELS * _ROUGH_SMOOTHNESS), finer))
        return components

    @property
    def variance(self) -> float:
        return sum(variance for _, variance, _ in self.components)

    def warp_inputs(self, t: np.ndarray) -> np.ndarray:
        """Return the networks' inputs (m, a), from coordinates `t` (m, d)."""
        return self.input_warp(t[:, self.axes])

    def compute_prior_mean(self, t: np.ndarray) -> np.ndarray:
        """Return the polynomial plus the networks' mean (m,), at coordinates `t` (m, d)."""
        mean = polynomials.evaluate_terms(self.inputs, self.terms, t) @ self.coefficients
        if self.networks:
            values = self.networks.evaluate(self.warp_inputs(t))
            mean += values.sum(axis=0) / len(self.networks.weights)
        return mean

    def compute_prior_gradient(self, t: np.ndarray) -> np.ndarray:
        """Return the gradient (m, d) of the prior mean by the coordinates `t`."""
        gradient = polynomials.compute_gradient(self.inputs, self.terms, self.coefficients, t)
        if self.networks:
            inputs, warp_gradient = self.input_warp(t[:, self.axes], slopes=True)[:2]
            gradient[:, self.axes] += warp_gradient * self.networks.gradient(inputs)
        return gradient

    @property
    def link_derivatives(self) -> np.ndarray:
        return _get_link_transform(len(self.parents))[1] * np.cosh(self.parameters.get("link", 0))

    @cached_property
    def links(self) -> np.ndarray:
        """The rho of Kennedy and O'Hagan (2000). The sinh gives their prior heavy tails."""
        centres, scales = _get_link_transform(len(self.parents))
        return centres + scales * np.sinh(self.parameters.get("link", 0))

    def compute_noise_variance(self, t: np.ndarray) -> np.ndarray:
        """Return the learned noise variance (m,), at coordinates `t` (m, d)."""
        if "noise" not in self.parameters:
            return np.zeros(len(t))
        log_sds = np.full(len(t), self.parameters["noise"][0])
        if len(self.noise_terms):
            log_sds += self.compute_noise_basis(t) @ self.parameters["noise_slope"]
        return np.exp(2 * log_sds)

    def compute_noise_basis(self, t: np.ndarray) -> np.ndarray:
        return polynomials.evaluate_terms(self.inputs, self.noise_terms, np.clip(t, -2.5, 2.5))

    def to_dict(self) -> dict[str, Any]:
        def encode_terms(terms: np.ndarray) -> list[list[list[int]]]:
            return [[[int(j), int(term[j])] for j in np.flatnonzero(term)] for term in terms]

        return {
            "axes": self.axes.tolist(),
            "terms": encode_terms(self.terms),
            "noise_terms": encode_terms(self.noise_terms),
            "values": {name: value.tolist() for name, value in self.parameters.items()},
            "parents": list(self.parents),
            "nonlinear": self.nonlinear,
            "warp": self.warp.to_dict(),
            "coefficients": self.coefficients.tolist(),
            "doubts": self.term_variances.tolist(),
            "networks": self.networks and self.networks.to_dict(),
            "optimism": self.optimism,
            "passage": self.extra_slope,
            "jitter": self.jitter,
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], inputs: Domain) -> TaskModel:
        """Raise KeyError, TypeError or ValueError unless `document` is a model of `inputs`."""
        nonlinear = bool(document["nonlinear"])
        inputs = inputs.with_parent if nonlinear else inputs

        def decode_terms(terms: list[list[list[int]]]) -> np.ndarray:
            rows = np.zeros((len(terms), len(inputs)), dtype=np.int8)
            for row, term in zip(rows, terms, strict=True):
                for axis, degree in term:
                    if not (0 <= axis < len(inputs) and 0 < degree <= inputs.max_degrees[axis]):
                        raise ValueError(f"term {term} has an input or a degree out of range")
                    row[axis] = degree
            return rows

        axes = check_vector("axes", document["axes"], None, 0, len(inputs) - 1).astype(int)
        terms, noise_terms = decode_terms(document["terms"]), decode_terms(document["noise_terms"])
        parents, networks = tuple(map(int, document["parents"])), document.get("networks")
        model = replace(
            cls(inputs, axes, terms, noise_terms, {}, parents, nonlinear),
            warp=Warp.from_dict(document["warp"]),
            coefficients=check_vector("coefficients", document["coefficients"], len(terms)),
            term_variances=check_vector("doubts", document["doubts"], len(terms), 0),
            networks=Networks.from_dict(networks, len(axes)) if networks else None,
            optimism=float(check_vector("optimism", [document["optimism"]], 1, 0)[0]),
            extra_slope=float(check_vector("passage", [document.get("passage", 0)], 1, 0)[0]),
            jitter=float(check_vector("jitter", [document["jitter"]], 1, 0)[0]),
        )
        for name, value in dict(document["values"]).items():
            model.parameters[name] = check_vector(
                name, value, model.get_parameter_size(name), -100, 100
            )
        if not model.components or (nonlinear and not parents):
            raise ValueError("a task has no kernel, or a non-linear link without a parent")
        return model


def compute_link_parameters(links: np.ndarray) -> np.ndarray:
    """Invert `TaskModel.links`."""
    centres, scales = _get_link_transform(len(links))
    return np.arcsinh((links - centres) / scales)
