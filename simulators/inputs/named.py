"""A simulator's named inputs, their distributions, and the map to and from the unit cube."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.containers import extract_columns, fill_masked
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs.copula import fit_score_correlation, read_correlations
from redouble.simulators.inputs.distribution import (
    MAX_SAMPLES,
    Distribution,
    EmpiricalDistribution,
    JointDistribution,
    TransformedDistribution,
)
from redouble.simulators.inputs.encoding import encode_column, require_valid_values
from redouble.simulators.inputs.marginals import (
    from_unit,
    infer_support,
    parse_input,
    to_unit,
    validate_names,
)
from redouble.simulators.inputs.requirements import read_requirements

_DEPENDENCE_KEY = ""  # the key of the dependence table in a spec; no input has this name
_MEDIAN_SAMPLE_COUNT = 1024


class Inputs:
    """A simulator's inputs: continuous, integer or categorical, and by default independent.

    A point is a row of floats, one for each input. It holds a continuous or an integer input's
    value, and a category's index among its labels, from 0. On the unit cube, the i-th of k
    integers or categories occupies [i / k, (i + 1) / k).

    Args:
        inputs: Maps each name to a `(low, high)` range, a frozen `scipy.stats` distribution, a
            `range` of integers, a list of text labels, or a table as in a campaign file, such as
            `{"distribution": "normal", "mean": 10, "sd": 2}`. A DataFrame of samples, or a
            `Posterior`, may stand here alone; the ranges are then the samples' own.
        correlations: Pearson's correlations of continuous inputs, as `[("load", "wind", 0.5)]`.
            A Gaussian copula joins them, and a pair that is omitted has none.
        require: Inequalities between inputs, as `["outer - inner >= 0.2"]`. No run is made where
            one is false, and the distribution is that of the region which remains.
        samples: A table with a column for each input, or a `Posterior`. Its rows are then the
            distribution, and runs are made at them.

    Attributes:
        names: The d names, in order.
        integers: For each integer input, its index and its number of values.
        categories: For each categorical input, its index and its number of labels.
        labels: For each categorical input, its name and its labels.
        correlations, require: As given, or empty.

    Example:
        >>> inputs = Inputs({"length": (1, 3), "stages": range(2, 7), "metal": ["steel", "brass"]})
        >>> rows = inputs.from_unit([[0.5, 0.5, 0.9]])
        >>> rows.tolist()
        [[2.0, 4.0, 1.0]]
        >>> inputs.values_at(rows[0])
        {'length': 2.0, 'stages': 4, 'metal': 'brass'}
    """

    def __init__(
        self,
        inputs: Mapping[str, Any] | Any,
        *,
        correlations: Sequence[tuple[str, str, float]] | None = None,
        require: Sequence[str] | None = None,
        samples: Any = None,
    ) -> None:
        if samples is None and (hasattr(inputs, "columns") or hasattr(inputs, "get_input_samples")):
            samples = _read_sample_columns(inputs, ())
            inputs = {name: infer_support(name, cells) for name, cells in samples.items()}
        if not isinstance(inputs, Mapping):
            raise SetupError(f"The inputs must map each name to its range, not be {inputs!r}.")
        inputs = dict(inputs)
        stored = inputs.get(_DEPENDENCE_KEY)
        if isinstance(stored, Mapping) and "distribution" not in stored:
            del inputs[_DEPENDENCE_KEY]
            correlations = stored.get("correlations") if correlations is None else correlations
            require = require or stored.get("require")
            samples = stored.get("samples") if samples is None else samples
        self.names = validate_names("input", inputs)
        self.marginals = tuple(parse_input(name, inputs[name]) for name in self.names)
        self.integers, self.categories = (
            {j: item.value_count for j, item in enumerate(self.marginals) if item.family == family}
            for family in ("integer", "categorical")
        )
        self.labels: dict[str, tuple[str, ...]] = {
            self.names[j]: tuple(self.marginals[j].parameters["values"]) for j in self.categories
        }
        self.correlations = read_correlations(correlations, self.names)
        self.requirements = read_requirements(require or (), self.names, self.labels)
        self.require = tuple(requirement.text for requirement in self.requirements)
        self.sample_rows = None if samples is None else self._validate_samples(samples)
        self.distribution: Distribution
        if self.sample_rows is None:
            scores = None
            if self.correlations:
                scores = fit_score_correlation(self.correlations, self.names, self.marginals)
            self.distribution = JointDistribution(self.marginals, scores, self.requirements)
        else:
            rows = self.to_unit(self.sample_rows)
            self.distribution = EmpiricalDistribution(rows, self.marginals)

    def _validate_samples(self, samples: Any) -> np.ndarray:
        if self.correlations or self.require:
            raise SetupError("Samples have their own dependence: give no correlations or require.")
        columns = _read_sample_columns(samples, self.names)
        for name in self.names:
            if name not in columns:
                raise SetupError(f"The samples have no column for the input {name!r}.")
        lengths = {len(columns[name]) for name in self.names}
        if len(lengths) > 1 or not 2 <= min(lengths) <= MAX_SAMPLES:
            raise SetupError(
                f"Each input needs equally many samples, from 2 to {MAX_SAMPLES:,}. There are "
                f"{' and '.join(f'{n:,}' for n in sorted(lengths))}."
            )
        x = np.column_stack([self.encode(name, columns[name]) for name in self.names])
        is_inside = np.isfinite(x) & (x >= self.bounds[:, 0]) & (x <= self.bounds[:, 1])
        for row, j in np.argwhere(~is_inside)[:1].tolist():
            raise SetupError(
                f"Sample {row + 1} has {self.names[j]} = {x[row, j]:g}, outside its range from "
                f"{self.bounds[j, 0]:g} to {self.bounds[j, 1]:g}."
            )
        return x

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Inputs):
            return NotImplemented
        return self.names == other.names and self.to_spec() == other.to_spec()

    def __repr__(self) -> str:
        return f"Inputs({', '.join(self.names)})"

    @property
    def distributions(self) -> tuple[Any, ...]:
        """One frozen scipy.stats distribution per input; `randint` for integers and categories."""
        return tuple(marginal.frozen for marginal in self.marginals)

    @property
    def bounds(self) -> np.ndarray:
        """The (d, 2) ends of each input's support; infinite for a normal input."""
        return np.array([marginal.support for marginal in self.marginals], dtype=float)

    def from_unit(self, u: ArrayLike) -> np.ndarray:
        """Map points of the unit cube to physical units, each input by its own distribution.

        Args:
            u: (..., d) points of the unit cube.

        Returns:
            (..., d) finite points.
        """
        return from_unit(self.marginals, self._validate_shape(u))

    def to_unit(self, x: ArrayLike, *, clip: bool = True) -> np.ndarray:
        """Map physical points to the unit cube. An integer or a category goes to its cell's middle.

        Args:
            x: (..., d) points.
            clip: Whether a value outside its input's range goes to the cube's face. Otherwise it
                goes beyond [0, 1]: linearly for a uniform or an integer input, linearly in the
                logarithm for a log-uniform one (so zero goes to minus infinity), and for the
                others at the mean slope of the nearest 5% of the distribution.

        Returns:
            (..., d) points.
        """
        u = to_unit(self.marginals, self._validate_shape(x))
        return np.clip(u, 0, 1) if clip else u

    def encode(self, name: str, cells: ArrayLike) -> np.ndarray:
        """Convert one input's column of a table to the floats that points hold.

        Args:
            name: The input.
            cells: (m,) numbers, or labels for a categorical input. Spaces around a label are
                ignored, and so is its case where that is unambiguous. A number stands for the
                label that spells it, and never for an index.

        Returns:
            (m,) floats. An unknown label, or a fraction for an integer, raises SetupError.
        """
        return encode_column(self, name, cells)

    def decode(self, x: ArrayLike) -> dict[str, np.ndarray]:
        """Convert points to the columns of a table.

        Args:
            x: (m, d) points.

        Returns:
            For each input, (m,) floats, integers or labels.
        """
        columns = {}
        points = self._validate_shape(x)
        for j, name in enumerate(self.names):
            column = points[..., j]
            require_valid_values(self, j, column)
            if j in self.categories:
                columns[name] = np.array(self.labels[name], dtype=object)[column.astype(np.int64)]
            else:
                columns[name] = column.astype(np.int64) if j in self.integers else column
        return columns

    def values_at(self, point: ArrayLike) -> dict[str, float | int | str]:
        """Return each input's value at one (d,) `point`: a Python float, an int or a label."""
        return {name: column.item(0) for name, column in self.decode(np.array([point])).items()}

    def to_spec(self) -> dict[str, dict[str, Any]]:
        """Return the inputs as strict JSON data, one table each. The order of the names matters.

        Dependent inputs have one more table, whose name is empty.
        """
        dependence: dict[str, Any] = {
            "correlations": [list(entry) for entry in self.correlations],
            "require": list(self.require),
        }
        if self.sample_rows is not None:
            columns = self.decode(self.sample_rows).items()
            dependence["samples"] = {name: column.tolist() for name, column in columns}
        dependence = {key: value for key, value in dependence.items() if value}
        return self.to_marginal_spec() | ({_DEPENDENCE_KEY: dependence} if dependence else {})

    def to_marginal_spec(self) -> dict[str, dict[str, Any]]:
        """Return `to_spec` without the table of dependence.

        :meta private:
        """
        return {name: self.marginals[j].to_table() for j, name in enumerate(self.names)}

    def align_with(self, reference: Inputs) -> Inputs:
        """Return these inputs in the order of `reference`, or raise if they are incompatible.

        :meta private:
        """
        if set(self.names) != set(reference.names):
            raise SetupError(
                "The other distribution must be of the same inputs, "
                f"{', '.join(reference.names):.300}, and it is of {', '.join(self.names):.300}."
            )
        spec = self.to_spec()
        ordered = Inputs({name: spec[name] for name in reference.names} | spec)
        if ordered.labels != reference.labels:
            raise SetupError(
                "A categorical input must keep its labels, in their order. To change how likely "
                "each is, give a table of samples."
            )
        if ordered.sample_rows is None and not reference.integers.keys() <= ordered.integers.keys():
            raise SetupError("An integer input must stay an integer.")
        return ordered

    def with_distribution(self, other: Inputs, unit_limits: Any = (0, 1)) -> Inputs:
        """Return a copy with these coordinates, and the distribution of the aligned inputs `other`.

        Its draws are clipped to `unit_limits`, the lowest and the highest coordinates.

        :meta private:
        """
        inputs = copy(self)
        inputs.correlations, inputs.require = other.correlations, other.require
        inputs.sample_rows = other.sample_rows
        if other.sample_rows is not None:
            rows = self.to_unit(other.sample_rows, clip=False).clip(*unit_limits)
            inputs.distribution = EmpiricalDistribution(rows, self.marginals)
        elif other.marginals == self.marginals:
            inputs.distribution = other.distribution
        else:
            inputs.distribution = TransformedDistribution(
                other.distribution, other.marginals, self.marginals, unit_limits
            )
        return inputs

    def find_typical_point(self) -> np.ndarray:
        """Return the (d,) medians or, if no run can be made there, the nearest sampled point.

        :meta private:
        """
        centre = np.full((1, len(self)), 0.5)
        if not self.distribution.is_uniform:
            points = self.distribution.sample_points(_MEDIAN_SAMPLE_COUNT)
            centre = np.median(points, axis=0, keepdims=True)
            if self.sample_rows is not None or not self.distribution.is_feasible(centre)[0]:
                centre = points[[np.sum((points - centre) ** 2, axis=1).argmin()]]
        return self.from_unit(centre[0])

    def _validate_shape(self, points: ArrayLike) -> np.ndarray:
        array = np.asarray(points, dtype=float)
        if array.shape[-1:] != (len(self),):
            raise SetupError(
                f"Points need {len(self)} columns ({', '.join(self.names)}), "
                f"but have shape {array.shape}."
            )
        return array


def _read_sample_columns(samples: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    table = samples.get_input_samples() if hasattr(samples, "get_input_samples") else samples
    if (columns := extract_columns(table, names)) is None:
        raise SetupError("The samples must be a table with a named column for each input.")
    return {label: fill_masked(cells).ravel() for label, cells in columns}
