"""Finds goals by name. The goal NAME is the class `GOAL` in `goals/NAME/goal.py`."""

from importlib import import_module

from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.goals.base import Goal
from redouble.orchestrator.models.factory import FittedData, infer_legacy_class, migrate_legacy_fit
from redouble.orchestrator.schema import GOALS_PACKAGE, get_goal_settings
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round, Started
from redouble.orchestrator.storage.state import CampaignState


def create_goal(settings: Settings, tasks: tuple[str, ...]) -> Goal:
    return import_goal_class(settings.goal)(settings, tasks)


def get_goal(state: CampaignState) -> Goal:
    """Return the goal of the latest settings."""
    return create_goal(state.start.settings, state.manifest.tasks)


def get_fitted_goal(state: CampaignState) -> Goal:
    """Return the goal of the last round. The settings may have changed since."""
    return create_goal((state.fitted_start or state.start).settings, state.manifest.tasks)


def import_goal_class(name: str) -> type[Goal]:
    get_goal_settings(name)  # raises if there is no such goal
    return import_module(f"{GOALS_PACKAGE}.{name}.goal").GOAL


def build_fitted_data(
    state: CampaignState, start: Started, summary: Round | None = None
) -> FittedData:
    """Return the runs and hyperparameters of `summary`, or else all runs, under `start`."""
    model_class = None
    if summary:
        model_class = summary.model_class or infer_legacy_class(summary.hyperparameters)
    data = FittedData(
        manifest=state.manifest,
        settings=start.model,
        outputs=state.outputs,
        stated_units=load_units(state),
        steering=state.get_steering_names(start),
        default_task=create_goal(start.settings, state.manifest.tasks).targets[-1],
        runs=state.build_observations(summary),
        hyperparameters=summary.hyperparameters if summary else None,
        selected_model=summary.selected_model if summary else None,
        model_class=model_class,
        models_failures=start.models_failures,
        valid_values=start.execution.get("valid_values", ()),
    )
    return migrate_legacy_fit(data)
