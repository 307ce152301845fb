"""Reuses a fit under another distribution of the inputs, and checks that its runs cover that."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from redouble.gp.sensitivity import sample_sobol_points
from redouble.orchestrator.data.tables.samples import attach_samples
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.domain import PredictionDomain
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.manifest import Manifest, to_json_types
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs import Inputs

_PROBE_COUNT = 4096
_MAX_COMPARED_RUNS = 4096
_MAX_UNCOVERED_FRACTION = 0.1
_REQUIREMENT_PROBE_COUNT = 2**15
_MAX_OUTSIDE_PROBABILITY = 1e-4
_MAX_OUTSIDE_RATIO = 0.01  # to a tail probability that is computed under the distribution
_REMEDY = (
    "Truncate the distribution, or run a campaign under it and pass the present one as `runs`."
)


def shift_distribution(models: ModelSet, other: Any) -> tuple[ModelSet, list[str]]:
    """Return models that share these fits under the distribution `other`, and any warnings."""
    data = models.data
    run_inputs = data.manifest.sampling_inputs
    try:
        if not isinstance(other, Inputs):
            other = attach_samples(run_inputs, other, data.stated_units, extend_ranges=True)
        new_inputs = other.align_with(run_inputs)
    except SetupError as error:
        raise CampaignError(str(error)) from None
    manifest = Manifest(
        **data.manifest.model_dump() | {"under": to_json_types(new_inputs.to_spec())}
    )
    shifted = ModelSet(replace(data, manifest=manifest), models.groups)
    if (probabilities := _estimate_violations(shifted)).total() > _MAX_OUTSIDE_PROBABILITY:
        raise CampaignError(
            "The surrogate cannot predict for all of this distribution: "
            f"{_describe_probabilities(probabilities)}. {_REMEDY}"
        )
    return shifted, list(filter(None, [_check_coverage(shifted)]))


def require_resolved_tail(models: ModelSet, probability: float) -> float:
    """Raise unless `probability` and its complement far exceed the mass outside the domain.

    Return that mass, which is 0 unless the models come from `shift_distribution`.
    """
    probabilities = _estimate_violations(models)
    tail_probability = min(probability, 1 - probability)
    if probabilities.total() > _MAX_OUTSIDE_RATIO * tail_probability:
        raise CampaignError(
            f"A tail probability of {tail_probability:.2g} cannot be resolved under this "
            f"distribution: {_describe_probabilities(probabilities)}, where the output is unknown. "
            f"{_REMEDY}"
        )
    return probabilities.total()


def _describe_probabilities(probabilities: Counter[str]) -> str:
    return ", and ".join(f"{100 * p:.3g}% of it has {text}" for text, p in probabilities.items())


def _estimate_violations(models: ModelSet) -> Counter[str]:
    """Return the probability under `manifest.under` of violating each condition of the domain."""
    manifest, domain = models.data.manifest, models.domain
    probabilities: Any = Counter()
    if not manifest.under:
        return probabilities
    new_inputs = Inputs(manifest.under)
    if new_inputs.sample_rows is not None:
        return _compute_violation_fractions(domain, new_inputs.sample_rows)
    distribution = new_inputs.distribution
    if set(manifest.sampling_inputs.require) - set(new_inputs.require):
        points = new_inputs.from_unit(distribution.sample_points(_REQUIREMENT_PROBE_COUNT))
        inside_ranges = points.clip(*domain.tolerant_ranges.T)
        probabilities += _compute_violation_fractions(domain, inside_ranges)
    pairs = zip(new_inputs.marginals, manifest.sampling_inputs.marginals, strict=True)
    for index, (marginal, run_marginal) in enumerate(pairs):
        if marginal == run_marginal:
            continue
        low, high = domain.tolerant_ranges[index]
        intervals = [(-np.inf, np.nextafter(low, -np.inf)), (high, np.inf), *run_marginal.gaps]
        texts = [domain.describe_range(index)] * 2
        texts += [domain.describe_gap(index, gap) for gap in run_marginal.gaps]
        for text, (start, stop) in zip(texts, marginal.frozen.cdf(intervals), strict=True):
            if (
                stop - start > marginal.tail_mass
            ):  # a smaller tail is never sampled, by any surrogate
                u = sample_sobol_points(len(new_inputs), _PROBE_COUNT)
                u[:, index] = start + (stop - start) * u[:, index]
                allowed_fraction = distribution.is_feasible(u).mean() / distribution.acceptance_rate
                probabilities[text] += float((stop - start) * allowed_fraction)
    return +probabilities


def _compute_violation_fractions(domain: PredictionDomain, points: FloatArray) -> Any:
    counts = domain.count_violations(points)
    return Counter({text: count / len(points) for text, count in counts.items()})


def _check_coverage(models: ModelSet) -> str | None:
    data, task = models.data, models.data.default_task
    inputs = data.manifest.inputs
    has_value = np.isfinite(data.runs[task].values[:, data.steering_columns]).any(axis=1)
    runs = np.unique(data.points[task][has_value][:_MAX_COMPARED_RUNS], axis=0)
    if len(runs) < 2:
        return None

    def standardise(u: FloatArray) -> FloatArray:
        """Scale each input to a variance of about 1, with normal tails if it is unbounded."""
        is_bounded = np.isfinite(inputs.bounds).all(axis=1)
        return np.where(is_bounded, np.sqrt(12) * u, ndtri(u.clip(1e-12, 1 - 1e-12)))

    probes = inputs.distribution.sample_points(_PROBE_COUNT)
    tree = KDTree(standardise(runs))
    max_spacing = tree.query(standardise(runs), [2])[0].max()
    fraction = np.mean(tree.query(standardise(probes))[0] > max_spacing)
    if fraction < _MAX_UNCOVERED_FRACTION:
        return None
    prediction = models.get_model(data.steering_column).predict(probes, task)
    error = np.sqrt(prediction.variance.mean()) / (prediction.mean.std() or np.inf)
    return (
        f"The runs are thin under this distribution: {fraction:.0%} of it is further from every "
        f"run than any run is from its neighbour. The surrogate puts its error there at "
        f"{100 * error:.2g}% of the output's spread, but no run checks that."
    )
