"""Uses a table of samples, or a posterior, as the distribution of the inputs."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from redouble.orchestrator.data.tables.points import convert_points
from redouble.orchestrator.data.tables.reading import read_table
from redouble.orchestrator.data.tables.run_tables import assign_column_names
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs import Inputs


def _read_samples(source: Any, inputs: Inputs, units: Mapping[str, str]) -> FloatArray:
    table = read_table(source, assign_column_names(inputs.names, ()).inputs)
    for name in table.find_extra_columns(r"(log.?)?weights?"):
        if len(set(table.read_strings(name))) > 1:
            raise SetupError(
                f"The samples have unequal weights in the column {name!r}, but every row counts "
                "equally. Resample the rows by those weights, or delete the column."
            )
    table.read_unit_columns(inputs.names, ())
    table.merge_units(units, inputs.names)
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return table.read_points(inputs, inputs.names)


def attach_samples(
    inputs: Inputs, source: Any, units: Mapping[str, str], *, extend_ranges: bool = False
) -> Inputs:
    """Return `inputs` distributed as the samples in `source`, with ranges extended if asked."""
    if isinstance(source, Mapping) and any(map(_is_marginal, source.values())):
        raise SetupError("Wrap ranges and distributions in Inputs(...). Give samples as lists.")
    if isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "columns"):
        x = _read_samples(source, inputs, units)
    elif hasattr(source, "get_input_samples"):
        inferred = source.get_input_samples()
        # An input that the calibration did not infer keeps its own distribution.
        prior_samples = inputs.from_unit(inputs.distribution.sample_points(len(inferred)))
        columns = inputs.decode(np.random.default_rng(0).permutation(prior_samples))
        x = convert_points(columns | dict(inferred), inputs)
    else:
        x = convert_points(source, inputs, units)
    marginals = inputs.to_marginal_spec()
    if extend_ranges and len(x):
        lows, highs = inputs.bounds.T
        for j in np.flatnonzero(((x < lows) | (x > highs)).any(axis=0)):
            low, high = min(x[:, j].min(), lows[j]), x[:, j].max()
            marginals[inputs.names[j]] = {"low": low, "high": max(high, np.nextafter(low, np.inf))}
    return Inputs(marginals, samples=inputs.decode(x))


def _is_marginal(value: Any) -> bool:
    return hasattr(value, "ppf") or (isinstance(value, tuple) and len(value) == 2)
