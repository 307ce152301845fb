"""The schema of a campaign's settings: the common ones, and those that each goal adds.

The goal NAME declares its settings as the class `SETTINGS` in `goals/NAME/settings.py`. Those
modules are found by name, and `redouble run --help` imports them, so they load no NumPy.
"""

import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from string import Template
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

from pydantic import create_model

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Settings
from redouble.simulators.config_model import ConfigModel

if TYPE_CHECKING:
    from redouble.simulators.inputs import Inputs

GOALS_PACKAGE = "redouble.orchestrator.goals"


class GoalSettings(ConfigModel):
    """The keys that one goal adds to the [campaign] table. Each needs a default."""

    description: ClassVar[str]  # the goal's entry in the manual's list of goals, as Markdown
    sort_order: ClassVar[int] = 100  # in that list, and of its keys in the journal
    default_tolerance: ClassVar[float | None] = None  # overrides the default of `Settings`
    file_keys: ClassVar[tuple[str, ...]] = ()  # which a campaign file may give as relative paths

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls.model_validate(cls.select_values(settings.model_extra or {}))

    @classmethod
    def select_values(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the items of `values` that are settings of this goal."""
        return {key: value for key, value in values.items() if key in cls.model_fields}

    @classmethod
    def resolve_values(cls, values: dict[str, Any], inputs: Inputs) -> dict[str, Any]:
        """Return a user's values for these keys as JSON types, with any files read."""
        return values

    def to_params(self) -> dict[str, Any]:
        """Return the values that MLflow logs as parameters."""
        return self.model_dump(exclude_defaults=True)


def discover_goal_settings() -> Mapping[str, type[GoalSettings]]:
    """Return each goal's settings class, by the goal's name and in `sort_order`."""
    return _import_goal_settings(tuple(import_module(GOALS_PACKAGE).__path__))


@cache
def _import_goal_settings(search_path: tuple[str, ...]) -> dict[str, type[GoalSettings]]:
    classes = {
        module.name: import_module(f"{GOALS_PACKAGE}.{module.name}.settings").SETTINGS
        for module in iter_modules(search_path)
        if module.ispkg
    }
    return dict(sorted(classes.items(), key=lambda item: item[1].sort_order))


def get_goal_settings(goal: str) -> type[GoalSettings]:
    if goal not in (classes := discover_goal_settings()):
        choices = " or ".join(map(repr, classes))
        raise CampaignError(f"Bad value {goal!r} for 'goal': it must be {choices}.")
    return classes[goal]


def build_campaign_schema() -> type[ConfigModel]:
    """Return the model that validates a user's common settings and those of every goal."""
    return _merge_models(Settings, *discover_goal_settings().values())


@cache
def _merge_models(*models: type[ConfigModel]) -> type[ConfigModel]:
    # Pydantic orders the fields from the last base to the first.
    return create_model("CampaignSchema", __base__=models[::-1], __cls_kwargs__={"extra": "forbid"})


class SettingDescription(NamedTuple):
    """A setting's entry in the manual, as Markdown."""

    default: str
    meaning: str

    def to_plain_text(self) -> str:
        text = self.meaning + f". Default: {self.default}" * (self.default not in ("", "none"))
        return re.sub(r"\[([^]]+)\]\(\S+?\)", r"\1", text) + "."


def describe_settings(*models: type[ConfigModel]) -> dict[str, SettingDescription]:
    """Return the description of each field, which `define_setting` must have made."""
    goals = discover_goal_settings()
    substitutions = {
        "goals": "; ".join(goal.description for goal in goals.values()),
        "goal_tolerances": "".join(
            f"; {goal.default_tolerance} for the {name}"
            for name, goal in goals.items()
            if goal.default_tolerance
        ),
    }

    def expand(text: str | None) -> str:
        return Template(text or "").safe_substitute(substitutions)

    return {
        key: SettingDescription(
            expand(cast(dict, field.json_schema_extra)["default_text"]), expand(field.description)
        )
        for model in models
        for key, field in model.model_fields.items()
    }
