"""The figures and tables that a goal adds to a report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ReportArtifacts:
    """(caption, figure) pairs and tables, each keyed by the stem of its file name."""

    figures: Mapping[str, tuple[str, Figure]] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
