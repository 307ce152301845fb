"""The settings of the optimum goal."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from pydantic import field_validator

from redouble.orchestrator.schema import GoalSettings
from redouble.orchestrator.settings import Names, define_setting


class OptimumSettings(GoalSettings):
    description = (
        '[`"optimum"`](../how-to/optimum.md): the best design, where `tolerance` is the gain that '
        "may remain, as a share of the best value"
    )
    sort_order = 4

    minimise: str | None = define_setting(
        None,
        "the output that is an optimum's objective; give it or `maximise`. An optimum takes no "
        "`output`, since its objective and its limits steer",
    )
    maximise: str | None = define_setting(None, "the same, for an objective that is maximised")
    constraints: dict[str, Any] | None = define_setting(  # problem.py checks the tables
        None,
        "an optimum's limits, by output, as `{ stress = { below = 250 } }`. Each has `below`, "
        "`above` or both, and may have a `probability`",
    )
    choose: Names = define_setting(
        None,
        "the inputs whose best values are sought. The others "
        "[stay uncertain](../how-to/optimum.md#under-uncertainty)",
        default_text="every input",
    )

    @field_validator("constraints")
    @classmethod
    def _copy_as_floats(cls, constraints: dict[str, Any] | None) -> dict[str, Any] | None:
        """Return a copy in JSON types, which later changes to the user's tables cannot affect."""
        return constraints and {
            output: {key: float(x) if _is_number(x) else x for key, x in table.items()}
            if isinstance(table, Mapping)
            else table
            for output, table in constraints.items()
        }


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


SETTINGS = OptimumSettings
