"""The keywords of `Campaign` that are settings: their validation, signature and documentation."""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Any

from redouble.orchestrator.errors import CampaignError, build_name_error, parse_config
from redouble.orchestrator.goals.registry import create_goal
from redouble.orchestrator.planning.result_warnings import MAX_USEFUL_SPREAD_ERROR
from redouble.orchestrator.schema import (
    build_campaign_schema,
    describe_settings,
    discover_goal_settings,
)
from redouble.orchestrator.settings import Execution, Settings
from redouble.simulators.base import Simulator

_NULLABLE_KEYS = ("tolerance", "targets")  # None is a valid value, so their default is `...`
_STOPPING_KEYS = ("tolerance", "spread_tolerance", "absolute_tolerance", "budget", "max_rounds")
_DOCSTRING_MARKER = "    **settings:"


def parse_keywords(simulator: Simulator, keywords: Mapping[str, Any]) -> tuple[Settings, Execution]:
    """Return the settings that `keywords` give. Raises CampaignError for a bad key or value."""
    known_keys = [*build_campaign_schema().model_fields, *Execution.model_fields]
    for key in keywords:
        if key not in known_keys:
            raise build_name_error("campaign option", key, known_keys)
    values = {
        key: value
        for key, value in keywords.items()
        if value is not ... and (value is not None or key in _NULLABLE_KEYS)
    }
    execution = {key: values.pop(key) for key in Execution.model_fields if key in values}
    settings = _parse_settings(simulator, values)
    return settings, parse_config(Execution, execution, "the execution settings")


def _parse_settings(simulator: Simulator, values: dict[str, Any]) -> Settings:
    goal_classes = discover_goal_settings()
    for goal_class in goal_classes.values():
        if goal_values := goal_class.select_values(values):
            values = values | goal_class.resolve_values(goal_values, simulator.inputs)
    merged = _select_simulator_defaults(simulator, values) | values
    document = parse_config(build_campaign_schema(), merged, "the campaign settings").model_dump()
    settings = Settings.model_validate(document)
    goal = create_goal(settings, simulator.tasks)
    for name, goal_class in goal_classes.items():
        for key, value in goal_class.select_values(document).items():
            is_set = value is not False and value != goal_class.model_fields[key].default
            if is_set and key not in goal_classes[goal.name].model_fields:
                raise CampaignError(f"{key!r} has no effect unless goal = {name!r}.")
    goal.validate_settings(simulator)
    if (tolerance := goal.goal_settings.default_tolerance) and "tolerance" not in values:
        return settings.model_copy(update={"tolerance": tolerance})
    return settings


def _select_simulator_defaults(simulator: Simulator, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the simulator's defaults, without its limits if `values` set a stopping criterion."""
    defaults = dict(simulator.defaults)
    implied = {"tolerance": Settings().tolerance, "spread_tolerance": MAX_USEFUL_SPREAD_ERROR}
    if any(
        key in values and values[key] != (implied | defaults).get(key) for key in _STOPPING_KEYS
    ):
        return {key: defaults[key] for key in defaults.keys() - {"budget", "max_rounds"}}
    return defaults


def expand_settings[Class: type](cls: Class) -> Class:
    """Replace `**settings` by each setting, in the signature and the docstring of `cls`."""
    descriptions = describe_settings(build_campaign_schema(), Execution)
    constructor = vars(cls)["__init__"]
    signature = inspect.signature(constructor)
    *explicit, _ = signature.parameters.values()
    derived = [
        inspect.Parameter(
            key, inspect.Parameter.KEYWORD_ONLY, default=... if key in _NULLABLE_KEYS else None
        )
        for key in descriptions
        if key not in signature.parameters
    ]
    constructor.__signature__ = signature.replace(parameters=explicit + derived)
    entries = (
        textwrap.fill(
            f"{parameter.name}: {descriptions[parameter.name].to_plain_text()}",
            width=96,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )
        for parameter in derived
    )
    cls.__doc__ = cls.__doc__ and cls.__doc__.replace(_DOCSTRING_MARKER, "\n".join(entries))
    return cls
