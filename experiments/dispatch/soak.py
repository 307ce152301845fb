"""Kills drivers, workers and trackers at random, and checks that no run is lost or repeated."""

import math
import multiprocessing
import os
import random
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import cycle, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

from experiments.dispatch import workloads
from experiments.formatting import format_table
from redouble import Campaign, FunctionSimulator
from redouble.orchestrator.dispatch.ray.node import Node
from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.storage.manifest import has_manifest
from redouble.orchestrator.storage.state import CampaignState

_MEASUREMENTS = pd.DataFrame({"output": ["y", "z"], "value": [0.9, 0.2], "sd": [0.05, 0.05]})
GOALS: dict[str, dict[str, Any]] = {
    "surrogate": {},
    "integral": {},
    "probability": {"below": 0.3},
    "calibration": {"measurements": _MEASUREMENTS},
    "optimum": {"minimise": "y", "constraints": {"z": {"above": 0.2}}},
}
_KILL_WEIGHTS = {"driver": 4, "worker": 4, "tracker": 8}  # relative odds for each role
_TRACKED_FRACTION = 0.25  # of drivers, since a tracker takes most of the CPU time
_DRIVER_SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_TIMEOUT_SECONDS = 600.0
_FAULTS = ("lost", "repeated", "wrong", "processes left", "not finished")


class _LoggedCall(NamedTuple):
    point: tuple[str, ...]  # the task, and the inputs as text
    pid: int
    time: float


def run_soak_test(directory: Path, kill_count: int, seed: int = 0) -> Counter[str]:
    """Run each goal in each dispatch mode until `kill_count` kills, and report the counts."""
    multiprocessing.set_forkserver_preload(["experiments.dispatch.warm_up"])
    total: Counter[str] = Counter()
    with Node(cpus=4) as node:
        modes: dict[str, dict[str, Any]] = {
            "Ray": {"address": node.wait_for_address(), "workers": 2},
            "Ray, fill_idle": {"address": node.wait_for_address(), "workers": 2, "fill_idle": True},
        }
        if shutil.which("sbatch"):
            modes["Slurm jobs"] = {"scheduler": "slurm", "workers": 3, "poll_interval": 1}
        by_kind = {kind: Counter[str]() for kind in product(GOALS, modes)}
        kills_per_trial, lock = math.ceil(kill_count / len(by_kind)), threading.Lock()

        def run_trials(mode: str) -> None:
            for index, goal in enumerate(cycle(GOALS)):
                if index >= len(GOALS) and total["kills"] >= kill_count:
                    return
                name = f"{list(modes).index(mode)}-{index}"
                options = {"goal": goal, **GOALS[goal], **modes[mode]}
                rng = random.Random(f"{seed} {name}")
                counts = _SoakTrial(directory.absolute() / name, options, rng).run(kills_per_trial)
                print(f"{goal}, {mode}: {dict(counts)}", file=sys.stderr, flush=True)
                with lock:
                    by_kind[goal, mode].update(counts)
                    total.update(counts)

        with ThreadPoolExecutor() as threads:  # the campaigns mostly wait
            list(threads.map(run_trials, modes))
    columns = (*_KILL_WEIGHTS, "runs", "cut short", *_FAULTS)
    rows = [[*kind, *(counts[name] for name in columns)] for kind, counts in by_kind.items()]
    rows.append(["all", "", *(total[name] for name in columns)])
    print(format_table(["goal", "dispatch", *columns], rows))
    total["faults"] = sum(total[name] for name in _FAULTS)
    return total


def build_campaign(directory: Path, options: dict[str, Any], *, logged: bool = True) -> Campaign:
    """Return a campaign of three rounds on two tasks. If `logged`, each run logs and sleeps."""
    simulator = FunctionSimulator(
        partial(workloads.log_and_sleep, directory / "calls")
        if logged
        else workloads.compute_outputs,
        inputs={"a": (0, 1), "b": (0, 1)},
        tasks=["coarse", "fine"],
        costs=[1, 4],
        outputs=["y", "z"],
    )
    defaults: dict[str, Any] = {
        "tolerance": None,
        "initial_samples": 8,
        "max_rounds": 3,
        "retries": 100,
    }
    return Campaign(simulator, directory=directory / "campaign", **defaults | options)


def _run_driver(directory: Path, options: dict[str, Any], is_tracked: bool) -> None:
    with (directory / "driver.log").open("a") as log:
        os.dup2(log.fileno(), 2)
    tracking = is_tracked and f"sqlite:///{directory.parent / 'mlflow.db'}"
    build_campaign(directory, {**options, "tracking": tracking}).run()


class _SoakTrial:
    """One campaign, restarted until it finishes."""

    def __init__(self, directory: Path, options: dict[str, Any], rng: random.Random) -> None:
        directory.mkdir(parents=True)
        (directory / "calls").touch()
        self._trial_directory, self._options, self._rng = directory, options, rng
        self._campaign_directory = directory / "campaign"
        self._counts: Counter[str] = Counter()
        # when each run was first read from the journal
        self._journalled_at: dict[tuple[str, ...], float] = {}
        self._processes: set[psutil.Process] = set()

    def run(self, kill_count: int) -> Counter[str]:
        counts, driver = self._counts, self._start_driver()
        while counts["kills"] < kill_count and driver.is_alive():
            self._wait_randomly(driver)
            self._record_processes(driver)
            [role] = self._rng.choices(list(_KILL_WEIGHTS), list(_KILL_WEIGHTS.values()))
            signal_number = (
                self._rng.choice(_DRIVER_SIGNALS) if role == "driver" else signal.SIGKILL
            )
            if (process := self._find_process(role, driver.pid)) is None:
                continue
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal_number)
                counts.update([role, "kills"])
            if role == "driver":
                driver.join(_TIMEOUT_SECONDS)
                self._read_journal()
                driver = self._start_driver()
        _wait_until(lambda: not self._record_processes(driver))
        counts["not finished"] = int(driver.exitcode != 0)
        driver.kill()
        self._count_faults()
        return counts

    def _record_processes(self, driver: Any) -> bool:
        """Record the campaign's processes, and return whether `driver` is alive."""
        self._processes.update(_list_process_tree(driver.pid), self._find_workers())
        return driver.is_alive()

    def _start_driver(self) -> Any:
        context = multiprocessing.get_context("forkserver")
        is_tracked = self._rng.random() < _TRACKED_FRACTION
        driver = context.Process(
            target=_run_driver, args=(self._trial_directory, self._options, is_tracked)
        )
        driver.start()
        return driver

    def _wait_randomly(self, driver: Any) -> None:
        """Wait for 0 to 3 new journal lines, so that kill times do not depend on the load."""
        line_count, awaits_progress = self._count_journal_lines(), self._rng.random() < 0.7
        min_line_count = line_count + self._rng.randint(1, 3) * awaits_progress
        _wait_until(lambda: self._count_journal_lines() >= min_line_count or not driver.is_alive())
        time.sleep(self._rng.uniform(0, 0.4))
        self._read_journal()

    def _find_process(self, role: str, driver_pid: int) -> psutil.Process | None:
        if role == "worker":
            return next(self._find_workers(), None)
        for process in _list_process_tree(driver_pid):
            with suppress(psutil.Error):
                if role == "driver" or "redouble.orchestrator.tracking" in " ".join(
                    process.cmdline()
                ):
                    return process
        return None

    def _find_workers(self) -> Iterator[psutil.Process]:
        """Yield the live processes that made this campaign's latest runs, newest first."""
        for call in reversed(self._read_calls()[-4:]):
            with suppress(psutil.Error):
                process = psutil.Process(call.pid)
                if process.create_time() < call.time and _is_alive(process):  # ids are reused
                    yield process

    def _read_calls(self) -> list[_LoggedCall]:
        rows = map(str.split, (self._trial_directory / "calls").read_text().splitlines())
        return [
            _LoggedCall(tuple(point), int(pid), float(timestamp)) for *point, pid, timestamp in rows
        ]

    def _count_journal_lines(self) -> int:
        file = self._campaign_directory / JOURNAL_FILE
        return file.read_bytes().count(b"\n") if file.exists() else 0

    def _read_journal(self) -> dict[tuple[str, ...], np.ndarray]:
        if not has_manifest(self._campaign_directory):
            return {}
        state, runs = CampaignState.read(self._campaign_directory), {}
        for task, samples in zip(state.manifest.tasks, state.samples, strict=True):
            for row in np.flatnonzero(samples.is_finished):
                runs[task, *map(repr, samples.x[row].tolist())] = samples.outputs[row]
        self._journalled_at = dict.fromkeys(runs, time.time()) | self._journalled_at
        return runs

    def _count_faults(self) -> None:
        runs, calls, counts = self._read_journal(), self._read_calls(), self._counts
        recorded_count = sum(
            samples.run_count for samples in CampaignState.read(self._campaign_directory).samples
        )
        counts["runs"] = len(runs)
        counts["lost"] = len(self._journalled_at.keys() - runs.keys())
        repeated_calls = [
            call for call in calls if call.time > self._journalled_at.get(call.point, np.inf)
        ]
        counts["repeated"] = len(repeated_calls) + recorded_count - len(runs)
        counts["cut short"] = len(calls) - len(runs)
        if "scheduler" in self._options:  # a job outlives its driver, so only its own kill counts
            counts["repeated"] += max(counts["cut short"] - counts["worker"], 0)
        counts["wrong"] = sum(
            outputs.tolist() != workloads.compute_outputs(np.array(x, dtype=float), task)
            for (task, *x), outputs in runs.items()
        )
        _wait_until(lambda: not any(map(_is_alive, self._processes)), 120)
        counts["processes left"] = sum(map(_is_alive, self._processes))


def _list_process_tree(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _wait_until(condition: Callable[[], object], timeout: float = _TIMEOUT_SECONDS) -> None:
    deadline = time.monotonic() + timeout
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
