"""The process that drives a campaign: its workers, its tracker and its signal handlers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from redouble.orchestrator.campaign.batch import Batch
from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.campaign.refit import check_other_outputs
from redouble.orchestrator.campaign.rounds import Loop
from redouble.orchestrator.campaign.signals import DRAIN_SIGNAL, Interrupted, Signals
from redouble.orchestrator.campaign.speculation import SpeculativeScheduler
from redouble.orchestrator.data.importing.fingerprints import SimulatorCheck
from redouble.orchestrator.dispatch.factory import open_pool
from redouble.orchestrator.dispatch.jobs.queue import reject_other_scheduler
from redouble.orchestrator.dispatch.pool import Pool
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.factory import load_fitting_libraries
from redouble.orchestrator.planning.policies import Policy
from redouble.orchestrator.result import Result
from redouble.orchestrator.settings import DEFAULT_SEED, Execution
from redouble.orchestrator.storage.records import Round, Stopped, StopReason
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store
from redouble.orchestrator.tracking import Tracker
from redouble.simulators.base import Simulator


class Driver:
    """Usage: enter the context, `drive` an open store, exit the context, then call `finish`."""

    def __init__(
        self,
        simulator: Simulator,
        execution: Execution,
        directory: Path,
        tracking: bool | str,
        progress: Progress,
    ) -> None:
        self._simulator = simulator
        self._execution = execution
        self._directory = directory
        self._progress = progress
        self._signals = Signals()
        self._tracker = Tracker(directory, tracking, notify=progress.print_message)
        self._resources = ExitStack()
        self._worker_scope = ExitStack()
        self._pool: Pool | None = None
        self._max_worker_count = 1

    def __enter__(self) -> Driver:
        self._resources.enter_context(self._signals)
        self._activity = self._resources.enter_context(
            self._progress.show_activity("opening the campaign")
        )
        self._resources.callback(self._close_tracker)
        self._resources.enter_context(self._worker_scope)
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self._activity.text, self._activity.is_reported = "stopping the workers", False
        try:
            self._resources.close()
        except Interrupted:
            self._signals.propagate()
        if isinstance(error, Interrupted):
            self._signals.propagate()

    def start_workers(self, seed: int | None) -> Pool:
        """Return the pool. It opens on first use, so a finished campaign reopens without Ray."""
        if self._pool is None:
            with self._progress.show_activity("starting the workers"):
                self._simulator.check()
                pool = open_pool(
                    self._simulator,
                    self._execution,
                    seed=DEFAULT_SEED if seed is None else seed,
                    directory=self._directory,
                    notify=self._progress.print_message,
                    is_driver_signalled=lambda: self._signals.must_abort,
                )
                self._pool = self._worker_scope.enter_context(pool)
        return self._pool

    def drive(
        self, store: Store, policy: Policy | None, check: SimulatorCheck, *, retry_failed: bool
    ) -> None:
        """Run rounds, and journal why they ended."""
        self._progress.print_start(store.state)
        self._activity.text = ""  # each later step shows its own activity
        self._tracker.update()
        try:
            if self._pool is not None and self._execution.uses_ray:
                with self._signals.interruptible():
                    load_fitting_libraries()  # in the seconds that Ray takes to start
            stop = self._run_rounds(store, policy, check, retry_failed)
        except Interrupted:
            name = self._signals.received.name if self._signals.received else "a signal"
            message = f"Stopped by {name}. Every finished run is saved; run again to continue."
            stop = Stopped(reason=StopReason.INTERRUPTED, message=message)
        except Exception as error:
            with suppress(CampaignError):
                cause = str(error) if isinstance(error, CampaignError) else repr(error)
                store.write(Stopped(reason=StopReason.ERROR, message=cause))
            raise
        with suppress(Interrupted), self._signals.interruptible():
            stop = check_other_outputs(store.state, stop, self._tracker, self._progress)
        store.write(stop)
        self._tracker.update()

    def finish(self, state: CampaignState) -> Result:
        result = Result(state)
        self._progress.print_result(result, self._tracker.get_ui_command())
        self._signals.propagate()
        return result

    def _run_rounds(
        self, store: Store, policy: Policy | None, check: SimulatorCheck, retry_failed: bool
    ) -> Stopped:
        state, execution = store.state, self._execution
        reject_other_scheduler(state, None if execution.workers == 0 else execution.scheduler)
        speculator = SpeculativeScheduler(store, self._signals, self._progress)

        @contextmanager
        def compute_scope(description: str) -> Iterator[None]:
            with (
                self._progress.show_activity(description),
                speculator.run_in_background(),
                self._signals.interruptible(),
            ):
                yield

        def track(summary: Round) -> None:
            self._progress.print_round(state, summary)
            self._tracker.update()

        count_workers = partial(self._count_workers, state)
        loop = Loop(store, self._simulator, policy, count_workers, track, compute_scope, speculator)
        if retry_failed:
            loop.reopen_failures()

        batch_count = 0

        def open_batch() -> Batch:
            nonlocal batch_count
            if (batch_count := batch_count + 1) == 2:  # early, in case the driver is killed later
                check.record_side_effects(store)
            if self._signals.received:
                raise Interrupted
            pool = self.start_workers(state.manifest.seed)
            pool.attach(store)
            if execution.fill_idle and execution.uses_ray:
                speculator.open(pool)
            return Batch(store, pool, self._signals, self._progress, speculator.fill_idle_workers)

        try:
            stop = loop.run(open_batch)
            assert stop is not None  # only a loop that makes no runs waits for them
            return stop
        finally:
            speculator.close(wait=self._signals.received == DRAIN_SIGNAL)
            if self._pool:
                self._pool.delete_journalled_copies()
            if batch_count:
                with suppress(CampaignError):  # an unwritable journal is reported by the next write
                    check.record_side_effects(store)

    def _close_tracker(self) -> None:
        with self._progress.show_activity("drawing the report, and logging it to MLflow"):
            self._tracker.close(abort=self._signals.must_abort)

    def _count_workers(self, state: CampaignState) -> int:
        # The maximum so far, so that losing a node does not change the plan.
        if self._execution.workers is not None:
            return max(self._execution.workers, 1)
        pool = self.start_workers(state.manifest.seed)
        capacities = (pool.get_capacity(task) for task in range(len(state.manifest.tasks)))
        self._max_worker_count = max(self._max_worker_count, min(capacities))
        return self._max_worker_count
