"""`python -m experiments dispatch`."""

import argparse
import heapq
import shutil
import time
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np

from experiments.dispatch import peer, workloads
from experiments.dispatch.reopening import copy_by_round, measure_reopening
from experiments.dispatch.soak import run_soak_test
from experiments.dispatch.soak_edits import run_edit_soak_test
from experiments.dispatch.timed_campaign import TimedBatch, run_campaign, run_with_fit_times
from experiments.formatting import format_table
from redouble.orchestrator.dispatch.factory import share_ray
from redouble.orchestrator.settings import Execution

_WORKER_COUNT = 16
_QUICK_FIT = {"kind": "paper", "max_steps": 1}  # where only the batches are timed
_PEER_BLOCK_SIZE = 8192
_PEER_POINTS = 2**13  # when sent singly; the peer's throughput does not rise with more points


def run_benchmarks(argv: list[str]) -> None:
    parts = {
        "busy": _benchmark_random_durations,
        "busy-by-input": _benchmark_input_durations,
        "rate": _benchmark_throughput,
        "feed": _benchmark_driver_overhead,
        "fill": _benchmark_fill_idle,
    }
    parser = argparse.ArgumentParser(prog="python -m experiments dispatch")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the command")
    parser.add_argument("--soak", type=int, metavar="KILLS", help="only the soak test")
    options = parser.parse_args(argv)
    if options.soak:
        Path("results").mkdir(exist_ok=True)
        directory = mkdtemp(prefix="soak-", dir="results")
        if sum(
            run_soak(Path(directory), options.soak)["faults"]
            for run_soak in (run_soak_test, run_edit_soak_test)
        ):
            raise SystemExit(f"The soak test failed. Its campaigns are in {directory}.")
        return shutil.rmtree(directory)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    Path("results").mkdir(exist_ok=True)  # on the working disk: /tmp may be memory
    for name in options.parts or parts:
        with TemporaryDirectory(dir="results") as directory:
            parts[name](Path(directory), 32 if options.quick else 1)


def _benchmark_random_durations(directory: Path, size_divisor: int) -> None:
    _report_utilisation(
        workloads.sleep_at_random, directory, initial_samples=128 // size_divisor, rounds=4
    )


def _benchmark_input_durations(directory: Path, size_divisor: int) -> None:
    _report_utilisation(
        workloads.sleep_by_input, directory, initial_samples=128 // size_divisor, rounds=3
    )


def _report_utilisation(
    function: peer.Function, directory: Path, *, initial_samples: int, rounds: int
) -> None:
    start = time.monotonic()
    batches = run_campaign(
        function, directory, initial_samples=initial_samples, rounds=rounds, workers=_WORKER_COUNT
    )
    overall = _format_utilisation(
        np.vstack([batch.outputs for batch in batches]), time.monotonic() - start
    )
    rows = []
    for round_number, batch in enumerate(batches, start=1):
        peer_utilisation = "-"
        if round_number > 1 and _has_peer():
            peer_utilisation = _format_utilisation(
                *peer.run_batch(function, batch.x, workers=_WORKER_COUNT, output_count=3)
            )
        ideal = _format_utilisation(batch.outputs, _compute_ideal_seconds(batch))
        rows.append(
            [
                round_number,
                len(batch.x),
                _format_utilisation(batch.outputs, batch.seconds),
                peer_utilisation,
                ideal,
            ]
        )
    print(
        f"Busy share of {_WORKER_COUNT} workers, {function.__name__}. Whole campaign: {overall}.\n"
    )
    _print_table(["round", "runs", "Redouble", "libEnsemble", "in order, with no overhead"], rows)


def _benchmark_fill_idle(directory: Path, size_divisor: int) -> None:
    """Print the utilisation after round 1, with batches of 32 to 256 and heavy-tailed run times."""
    initial_samples, rounds = 32, 5 if size_divisor == 1 else 2
    rows = []
    for label, fill_idle in (("Redouble, fill_idle", True), ("Redouble", False)):
        log = directory / f"{label}.log"
        function = workloads.build_logged_lognormal(log)
        x, y, fit_times = run_with_fit_times(
            function,
            directory / label,
            initial_samples,
            rounds,
            workers=_WORKER_COUNT,
            fill_idle=fill_idle,
        )
        end, first_fit, last_fit = time.monotonic(), fit_times[0], fit_times[-1]
        starts, seconds = np.loadtxt(log).T
        started_runs = np.column_stack([starts, starts + seconds]).clip(first_fit, last_fit)
        recorded_runs = y[:, 1:]
        spans = (
            (started_runs, last_fit),
            (started_runs, end),
            (recorded_runs.clip(first_fit, last_fit), last_fit),
        )
        utilisations = [
            np.diff(runs).sum() / (_WORKER_COUNT * (until - first_fit)) for runs, until in spans
        ]
        rows.append(
            [label, len(recorded_runs), *(f"{utilisation:.1%}" for utilisation in utilisations)]
        )
    if _has_peer():
        later_batches = np.split(
            x, [initial_samples << doublings for doublings in range(rounds - 1)]
        )[1:]
        for label, groups in (
            ("by batches", later_batches),
            ("all points at once", [np.vstack(later_batches)]),
        ):
            function = workloads.sleep_lognormal
            peer_results = [
                peer.run_batch(function, x, workers=_WORKER_COUNT, output_count=3) for x in groups
            ]
            utilisation = _format_utilisation(
                np.vstack([y for y, _ in peer_results]), sum(wall for _, wall in peer_results)
            )
            rows.append(
                [
                    f"libEnsemble, {label}",
                    sum(map(len, later_batches)),
                    utilisation,
                    "-",
                    utilisation,
                ]
            )
    print(f"Busy share of {_WORKER_COUNT} workers after the first round, with a heavy tail.\n")
    _print_table(
        ["", "runs", "to the last run", "to the campaign's end", "in runs that were kept"], rows
    )


def _format_utilisation(outputs: np.ndarray, seconds: float) -> str:
    return f"{np.sum(outputs[:, 2] - outputs[:, 1]) / (_WORKER_COUNT * seconds):.1%}"


def _compute_ideal_seconds(batch: TimedBatch) -> float:
    free_at = [0.0] * _WORKER_COUNT
    for _, start, end in batch.outputs:
        heapq.heapreplace(free_at, free_at[0] + end - start)
    return max(free_at)


def _benchmark_throughput(directory: Path, size_divisor: int) -> None:
    rows = []
    with share_ray(Execution()):
        for kind, initial_samples, block_size in (
            ("one by one", 2**15, 1),
            ("vectorised", 2**18, _PEER_BLOCK_SIZE),
        ):
            *_, batch = run_campaign(
                workloads.sum_inputs,
                directory / kind,
                initial_samples=initial_samples // size_divisor,
                rounds=3,
                workers=2,
                vectorised=block_size > 1,
                model=_QUICK_FIT,
            )
            peer_rate = "-"
            if _has_peer():
                x = batch.x if block_size > 1 else batch.x[: _PEER_POINTS // size_divisor]
                _, seconds = peer.run_batch(
                    workloads.sum_inputs, x, workers=2, output_count=1, block_size=block_size
                )
                peer_rate = f"{len(x) / seconds:,.0f}"
            rows.append([kind, len(batch.x), f"{len(batch.x) / batch.seconds:,.0f}", peer_rate])
    print("Evaluations a second, 2 workers.\n")
    _print_table(["function", "batch", "Redouble, journalled", "libEnsemble, in memory"], rows)
    rows = [_measure_reopening_row("a chunk", directory / "vectorised")]
    for copy in copy_by_round(directory / "vectorised", directory / "copy"):
        rows.append(_measure_reopening_row("one run", copy))
    _print_table(["evaluations", "a line holds", "seconds to reopen", "peak MiB"], rows)


def _measure_reopening_row(line_contents: str, directory: Path) -> list[object]:
    evaluations, seconds, mebibytes = measure_reopening(directory)
    return [f"{evaluations:,}", line_contents, f"{seconds:.1f}", f"{mebibytes:.0f}"]


def _benchmark_driver_overhead(directory: Path, size_divisor: int) -> None:
    *_, batch = run_campaign(
        workloads.sleep_briefly,
        directory,
        initial_samples=2048 // size_divisor,
        rounds=3,
        workers=_WORKER_COUNT,
        model=_QUICK_FIT,
    )
    n = len(batch.x)
    print(
        f"One call and one journal line per run, {_WORKER_COUNT} workers on the driver's cores.\n"
    )
    row = [n, f"{n / batch.seconds:,.0f}", f"{1000 * batch.driver_cpu_seconds / n:.2f}"]
    _print_table(["runs", "runs a second", "driver CPU a run, ms"], [row])


def _has_peer() -> bool:
    return find_spec("libensemble") is not None


def _print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(format_table(header, rows), end="\n\n", flush=True)
