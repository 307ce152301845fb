"""Builds the errors for a changed campaign, which say how to carry its runs over."""

import shlex
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from redouble.orchestrator.data.importing.sources import (
    ExistingRuns,
    find_incompatibility,
    suggest_old_values,
)
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator


def build_mismatch_error(
    old: CampaignState, differences: Sequence[str], simulator: Simulator, command: Sequence[str]
) -> CampaignError:
    """Return the error for `differences`. `command` is the CLI arguments, empty in a script."""
    summary = f"{old.directory} holds a different campaign:\n"
    summary += "".join(f"  {line}\n" for line in differences) + "Nothing was changed. "
    if reason := find_incompatibility(old.manifest, simulator):
        return CampaignError(
            f"{summary}Restore these settings, or choose another directory. The runs cannot be "
            f"carried over, because {reason}."
        )
    new = find_unused_directory(old.directory)
    values = suggest_old_values(old.manifest, old.outputs, simulator)
    if command:
        arguments = ["redouble", "ask" if simulator.external else "run", *command]
        arguments += ["--dir", str(new), "--runs", str(old.directory)]
        arguments += [word for pair in values.items() for word in ("--old-value", "=".join(pair))]
        advice = shlex.join(arguments)
    else:
        keyword = f", old_values={values!r}".replace("'VALUE'", "VALUE") if values else ""
        advice = f"Campaign(..., directory={str(new)!r}, runs={str(old.directory)!r}{keyword})"
    if values:
        advice += "\nThe old values say what the old runs were made with, so check them."
    return CampaignError(
        f"{summary}Restore these settings, or carry the runs over to another directory:\n  {advice}"
    )


def reject_setting_changes(runs: ExistingRuns) -> None:
    """Raise CampaignError if only one of the two campaigns gives a task some setting."""
    if runs.setting_changes:
        raise CampaignError(
            f"The runs of {runs.origin} may have been made with other settings:\n"
            + "".join(f"  {line:.200}\n" for line in runs.setting_changes)
            + "No run was made or changed. If a value differs, rename its task, which leaves that "
            "task's old runs out. If each is the same, state that once, with --results-unchanged "
            "or results_unchanged=True."
        )


def find_unused_directory(directory: Path) -> Path:
    """Return the first of NAME-2, NAME-3 and so on that does not exist."""
    candidates = (directory.with_name(f"{directory.name}-{number}") for number in count(2))
    return next(path for path in candidates if not path.exists())
