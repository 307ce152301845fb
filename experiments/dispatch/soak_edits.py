"""Kills imports, corrections and retractions at random, and checks that each is atomic."""

import math
import multiprocessing
import random
import time
from collections import Counter
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.dispatch.soak import GOALS, build_campaign
from experiments.dispatch.workloads import compute_outputs
from experiments.formatting import format_table
from redouble import Campaign
from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.storage.manifest import has_manifest
from redouble.orchestrator.storage.state import CampaignState

_QUIET: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}
_FINE_TASK, _ROW_COUNT, _CORRECTED_VALUE = 1, 12, 0.25
_CORRECTED_INDICES, _RETRACTED_INDEX = [0, 2], 1
_MAX_KILLS = 4  # of one edit
_FAULTS = ("half done", "lost", "repeated", "failed")


def _build_runs() -> pd.DataFrame:
    x = np.random.default_rng(0).random((_ROW_COUNT, 2)).round(6)
    rows = [[*point, *compute_outputs(point, "fine")] for point in x]
    return pd.DataFrame(rows, columns=["a", "b", "y", "z"]).assign(task="fine")


def _import_runs(open_campaign: Callable[..., Campaign]) -> None:
    open_campaign(runs=_build_runs()).ask()


def _correct_runs(open_campaign: Callable[..., Campaign]) -> None:
    rows = pd.DataFrame({"task": "fine", "index": _CORRECTED_INDICES, "y": _CORRECTED_VALUE})
    open_campaign().tell(rows, replace=True)


def _retract_run(open_campaign: Callable[..., Campaign]) -> None:
    open_campaign().retract("fine", _RETRACTED_INDEX)


def _apply_edit(edit: Callable[..., None], directory: Path, options: dict[str, Any]) -> None:
    edit(lambda **overrides: build_campaign(directory, options | overrides, logged=False))


def _run_round(open_campaign: Callable[..., Campaign]) -> None:
    open_campaign(max_rounds=1).run()


def _count_runs(directory: Path) -> Counter[tuple[float, ...]]:
    """Count the journal's records of each (point, outputs) row of the fine task."""
    if not has_manifest(directory / "campaign"):
        return Counter()
    fine = CampaignState.read(directory / "campaign").samples[_FINE_TASK]
    rows = np.hstack([fine.x, fine.outputs])[fine.is_finished]
    return Counter(map(tuple, rows.tolist()))


def _start_edit(edit: Callable[..., None], directory: Path, options: dict[str, Any]) -> Any:
    context = multiprocessing.get_context("forkserver")
    process = context.Process(target=_apply_edit, args=(edit, directory, options))
    process.start()
    return process


def _kill_randomly(process: Any, journal: Path, rng: random.Random) -> bool:
    """Kill `process` at random or just after `journal` grows. Return whether it was alive."""
    size, start = journal.stat().st_size, time.monotonic()
    deadline = start + (rng.uniform(0, 0.5) if rng.random() < 0.5 else math.inf)
    while process.is_alive() and journal.stat().st_size == size and time.monotonic() < deadline:
        time.sleep(0.001)
    time.sleep(rng.expovariate(100))
    process.kill()
    process.join()
    return bool(process.exitcode < 0)


def _run_trial(directory: Path, options: dict[str, Any], rng: random.Random) -> Counter[str]:
    """Apply each edit to a campaign that is killed, and to a control that is not."""
    counts, control = Counter[str](), directory / "twin"
    for target in (directory, control):
        _start_edit(_run_round, target, options).join()
    for edit in (_import_runs, _correct_runs, _retract_run):
        before = _count_runs(directory)
        _start_edit(edit, control, options).join()
        after = _count_runs(control)
        counts["failed"] += before == after
        for _ in range(_MAX_KILLS):
            process = _start_edit(edit, directory, options)
            counts[edit.__name__] += _kill_randomly(
                process, directory / "campaign" / JOURNAL_FILE, rng
            )
            counts["half done"] += (actual := _count_runs(directory)) not in (before, after)
            if actual == after and edit is _retract_run:  # a repeated retraction is rejected
                break
        else:
            (process := _start_edit(edit, directory, options)).join()
            counts["failed"] += process.exitcode != 0
        actual = _count_runs(directory)
        counts["lost"] += (after - actual).total()
        counts["repeated"] += (actual - after).total()
    (process := _start_edit(_run_round, directory, options)).join()
    counts["failed"] += process.exitcode != 0
    return counts


def run_edit_soak_test(directory: Path, kill_count: int, seed: int = 0) -> Counter[str]:
    """Edit campaigns of every goal until `kill_count` kills. Print and return the counts."""
    multiprocessing.set_forkserver_preload(["experiments.dispatch.warm_up"])
    edit_names = [edit.__name__ for edit in (_import_runs, _correct_runs, _retract_run)]
    total = Counter[str]()
    for index, goal in enumerate(cycle(GOALS)):
        if index >= len(GOALS) and sum(total[name] for name in edit_names) >= kill_count:
            break
        options = {"goal": goal, **GOALS[goal], **_QUIET}
        rng = random.Random(f"{seed} {index}")
        total.update(_run_trial(directory.absolute() / f"edits-{index}", options, rng))
    header = ["imports killed", "corrections killed", "retractions killed", *_FAULTS]
    print(format_table(header, [[total[name] for name in (*edit_names, *_FAULTS)]]))
    total["faults"] = sum(total[name] for name in _FAULTS)
    return total
