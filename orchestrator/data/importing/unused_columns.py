"""Rejects a table of runs whose outputs depend on a column that is not among the inputs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from redouble.orchestrator.data.importing.column_dependence import is_omitted_input
from redouble.orchestrator.data.importing.metadata_columns import find_metadata_columns
from redouble.orchestrator.data.tables.scheduler_formats import FAILURE_WORDS
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray

_MAX_CHECKED_COLUMNS = 16
_MAX_CHECKED_OUTPUTS = 3
_MAX_LEVEL_COUNT = 8


def reject_omitted_inputs(
    table: UserTable, unused: Sequence[str], outputs: Sequence[str], x: FloatArray, y: FloatArray
) -> None:
    """Raise if an `unused` column explains variation in `y` (n, p) that `x` (n, d) does not.

    A column that follows an output is probably a result, unless it has only a few levels.
    """
    present = [name for name in outputs if name in table]
    first_output_index = min(map(table.find_column, present))
    max_level_count = min(_MAX_LEVEL_COUNT, len(table) / 2)
    names = [
        name
        for name in unused
        if table.columns.count(name) == 1
        and (level_count := table.frame.iloc[:, table.find_column(name)].astype(str).nunique()) > 1
        and (table.find_column(name) < first_output_index or level_count <= max_level_count)
    ][:_MAX_CHECKED_COLUMNS]
    # Add an output, since a sole varying column is never classified as a counter.
    metadata = find_metadata_columns(table, [*names, present[0]], (), present) if names else {}
    checked_outputs = np.linspace(0, len(outputs) - 1, _MAX_CHECKED_OUTPUTS).astype(int)
    for name in names:
        if name in metadata or (column := _encode_column(table, name)) is None:
            continue
        for index in np.unique(checked_outputs).tolist():
            if is_omitted_input(x, column, y[:, index]):
                raise CampaignError(
                    f"In {table.source}, {outputs[index]!r} depends on the column {name!r}, which "
                    "is not an input, so its effect would be fitted as noise. Name it as an input, "
                    "or keep only the rows at one of its values. If it is a result, name it as an "
                    "output or delete it."
                )


def _encode_column(table: UserTable, name: str) -> FloatArray | None:
    """Return (n, 1) numbers or (n, k) indicators of labels; None if there are too many labels."""
    try:
        return table.read_numbers([name], nan_words=FAILURE_WORDS)
    except CampaignError:
        codes, labels = pd.factorize(np.array(table.read_strings(name)))
        return np.eye(len(labels))[codes] if len(labels) <= _MAX_LEVEL_COUNT else None
