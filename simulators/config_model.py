"""Validates a user's table of settings against a pydantic model."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from redouble.simulators.errors import SetupError, require_known


class ConfigModel(BaseModel):
    """Immutable settings that reject unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def from_table(cls, values: Any, location: str) -> Self:
        """Validate `values`. A SetupError names the invalid key and the table's `location`."""
        if not isinstance(values, Mapping):
            raise SetupError(f"{location} must be a table of settings, not {values!r}.")
        require_known("key", values, cls.model_fields, location)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            details = error.errors()
        # Of a union's branches, the one with the longest error path is the intended one.
        detail = max(details, key=lambda item: (len(item["loc"]), item["type"] == "value_error"))
        cause = detail["msg"].removeprefix("Value error, ")
        if not detail["loc"]:
            raise SetupError(f"In {location}: {cause}.")
        key = detail["loc"][0]
        if key not in values:
            raise SetupError(f"{location} needs the key {key!r}.")
        raise SetupError(
            f"Bad value {values[key]!r} for {key!r} in {location}: {cause[0].lower()}{cause[1:]}."
        )
