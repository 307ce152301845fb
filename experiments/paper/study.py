"""The expensive stages: evaluating sequences and fitting models."""

import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from experiments.paper.fitting import FitRecords, measure_fit, warm_up
from experiments.paper.plan import PlannedFit
from experiments.paper.sequences import ProblemData
from redouble import CampaignError, load
from redouble.orchestrator.dispatch.factory import open_pool, share_ray
from redouble.orchestrator.runs import Request
from redouble.orchestrator.settings import Execution
from redouble.orchestrator.storage.lock import DirectoryLock


def print_status(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Study:
    """One study directory. It starts no new work once `seconds` have passed."""

    def __init__(self, directory: Path, *, qgp_tables: Path | None, seconds: float) -> None:
        self.directory = directory
        self.measurements = FitRecords(directory / "fits")
        self.data = cache(self._load_problem)
        self._qgp_tables = qgp_tables
        self._deadline = time.monotonic() + seconds

    def is_out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def evaluate(self, fits: Sequence[PlannedFit], execution: Execution) -> None:
        """Make every simulator run that the fits need. Ray starts only if some are missing."""
        self.directory.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            stack.callback(DirectoryLock(self.directory).release)
            missing = {
                problem: self.data(problem).find_missing_runs(
                    [f for f in fits if f.problem == problem]
                )
                for problem in dict.fromkeys(fit.problem for fit in fits)
            }
            if any(missing.values()):
                stack.enter_context(share_ray(execution))
            for problem, journals in missing.items():
                if journals and not self.is_out_of_time():
                    self._evaluate(self.data(problem), journals, execution)

    def fit(self, fits: Sequence[PlannedFit]) -> list[PlannedFit]:
        """Make the fits that have no measurement yet, one at a time. Returns those that failed."""
        pending = [fit for fit in fits if fit not in self.measurements]
        warmed_up, failed = set(), []
        for number, fit in enumerate(pending, start=1):
            if self.is_out_of_time():
                print_status(f"Out of time with {len(pending) - number + 1} fits left; run again.")
                break
            data = self.data(fit.problem)
            try:
                if (kind := (fit.problem, fit.method, fit.multitask)) not in warmed_up:
                    warm_up(fit, data)
                    warmed_up.add(kind)
                measurement = measure_fit(fit, data)
            except CampaignError:
                raise
            except (ValueError, RuntimeError, MemoryError) as error:
                # One model's breakdown must not cost the rest of a long study.
                print_status(f"[{number}/{len(pending)}] {fit} failed: {error!r:.300}")
                failed.append(fit)
                continue
            self.measurements.write(fit, measurement)
            print_status(
                f"[{number}/{len(pending)}] {fit}: {measurement.seconds:.2f} s, "
                f"error {measurement.scores[-1].l2_error:.2e}"
            )
        return failed

    def _evaluate(
        self, data: ProblemData, journals: Mapping[str, list[Request]], execution: Execution
    ) -> None:
        simulator = data.simulator
        with open_pool(
            simulator, execution, seed=0, directory=data.directory, notify=print_status
        ) as pool:
            for stem, requests in journals.items():
                if not self.is_out_of_time():
                    runs = sum(len(request.indices) for request in requests)
                    print_status(f"{simulator.name}, {stem}: {runs} runs")
                    data.evaluate(pool, stem, requests, self.is_out_of_time)

    def _load_problem(self, problem: str) -> ProblemData:
        options = {"data": self._qgp_tables} if problem == "qgp" else {}
        return ProblemData(load(problem, **options), self.directory / "sequences" / problem)
