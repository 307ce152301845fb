"""Synchronises a campaign's MLflow run with its journal. Each operation is idempotent."""

import getpass
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from copy import deepcopy
from functools import cached_property
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.report.review import Phase, Review
from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.storage.manifest import read_manifest
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking import content
from redouble.orchestrator.tracking.location import Location, write_link
from redouble.orchestrator.tracking.model import MODEL_NAME, log_model, save_model
from redouble.orchestrator.tracking.store import (
    DESCRIPTION_TAG,
    SOURCE_TAG,
    RunStore,
    make_hidden_tag,
    to_milliseconds,
)

_CAMPAIGN_TAG = make_hidden_tag("campaign")
_LAST_ROUND_TAG = make_hidden_tag("last_round")
_ARTIFACTS_TAG = make_hidden_tag("artifacts")
_MODEL_TAG = make_hidden_tag("model")
_STATUSES = {
    Phase.RUNNING: "RUNNING",
    Phase.WAITING: "SCHEDULED",
    Phase.FINISHED: "FINISHED",
    Phase.FAILED: "FAILED",
    Phase.INTERRUPTED: "KILLED",
}


class JournalCache:
    def __init__(self) -> None:
        self._state: CampaignState | None = None

    def read(self, directory: Path) -> CampaignState:
        """Read one `directory` incrementally, without mutating the states returned earlier."""
        advanced = None
        if self._state is not None:
            with suppress(CampaignError, OSError):  # the journal was edited: read all of it
                advanced = _advance_state(self._state)
        self._state = advanced or CampaignState.read(directory)
        return self._state


def _advance_state(previous: CampaignState) -> CampaignState | None:
    """Return `previous` plus new records, or None if the journal shrank or the manifest changed."""
    if read_manifest(previous.directory).model_dump() != previous.manifest.model_dump():
        return None
    path = previous.directory / JOURNAL_FILE
    if (size := path.stat().st_size) <= previous.journal_bytes:
        return previous if size == previous.journal_bytes else None
    state = deepcopy(previous, {id(previous.manifest): previous.manifest})
    state.apply_new_records()
    return state


class Mirror:
    """One campaign's run. All calls to the store are wrapped in the context manager `timing`."""

    def __init__(
        self,
        directory: Path,
        location: Location,
        scratch: Path,
        *,
        timing: Callable[[], AbstractContextManager[None]] = nullcontext,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._notify = notify
        self._directory = directory
        self._location = location
        self._scratch = scratch
        self._time_request = timing
        self._journal = JournalCache()
        self._logged: tuple[Review, Any] | None = None

    @cached_property
    def store(self) -> RunStore:
        return RunStore(self._location, self._scratch, self._notify)

    def prefetch_journal(self) -> None:
        self._journal.read(self._directory)

    def log_progress(self) -> str:
        """Log the new rounds, the description and the status, and return the run's id."""
        review = Review.read(self._directory, self._journal.read)
        state = review.state
        with self._time_request():
            run = self._find_run(state) or self._create_run(state)
            write_link(self._directory, self._location, run.info.experiment_id, run.info.run_id)
            round_ids = _list_round_ids(state)
            logged_count = round_ids.index(run.data.tags.get(_LAST_ROUND_TAG, round_ids[0]))
            self.store.log(
                run,
                points=[
                    point
                    for summary in state.rounds[logged_count:]
                    for point in content.generate_metrics(state, summary)
                ],
                params=content.build_params(state),
                tags={
                    _LAST_ROUND_TAG: round_ids[-1],
                    SOURCE_TAG: str(self._directory),
                    DESCRIPTION_TAG: content.build_description(review),
                    "outcome": review.outcome,
                },
            )
            self._set_status(run, review)
        self._logged = review, run
        return run.info.run_id

    def import_plotting(self) -> None:
        """Import the plotting library in advance, so that it does not delay the campaign's end."""
        import_module("redouble.orchestrator.report.bundle")

    def log_artifacts(self) -> None:
        """Log the report and the model for the state that `log_progress` last read, if missing."""
        if self._logged is None:
            return
        review, run = self._logged
        round_id = _list_round_ids(review.state)[-1]
        client, run_id = self.store.client, run.info.run_id
        with self._time_request():
            tags = client.get_run(run_id).data.tags
        if tags.get(_ARTIFACTS_TAG) != review.fingerprint and any(review.finished_counts):
            from redouble.orchestrator.report.bundle import write_bundle

            with TemporaryDirectory(dir=self._scratch) as directory:
                outdated = write_bundle(review, Path(directory))
                with self._time_request():
                    client.log_artifacts(run_id, directory)
                    if _ARTIFACTS_TAG in tags:
                        self.store.delete_artifacts(run, outdated)
                    client.set_tag(run_id, _ARTIFACTS_TAG, review.fingerprint, synchronous=True)
        if tags.get(_MODEL_TAG, "0") != round_id and review.phase is not Phase.RUNNING:
            with TemporaryDirectory(dir=self._scratch) as directory:
                save_model(review.result.surrogate, Path(directory), run_id)
                with self._time_request():
                    is_listed = log_model(
                        self.store, run, Path(directory), step=len(review.state.rounds)
                    )
                    client.set_tag(run_id, _MODEL_TAG, round_id, synchronous=True)
            if not is_listed and _MODEL_TAG not in tags:
                self._notify(
                    f"The server at {self._location} has no list of logged models, as before "
                    "MLflow 3. It has everything else, and the surrogate is among the run's "
                    f"artifacts: runs:/{run_id}/{MODEL_NAME}"
                )

    def _find_run(self, state: CampaignState) -> Any:
        round_ids = _list_round_ids(state)
        # A copy of a campaign, or a restored backup, diverges and so gets its own run.
        runs = [
            run
            for run in self.store.find_runs({_CAMPAIGN_TAG: state.manifest.id})
            if run.data.tags.get(_LAST_ROUND_TAG, round_ids[0]) in round_ids
            and not self._is_copy_of(Path(run.data.tags[SOURCE_TAG]), state)
        ]
        runs.sort(key=lambda run: _LAST_ROUND_TAG not in run.data.tags)
        for duplicate in runs[1:]:
            if _LAST_ROUND_TAG not in duplicate.data.tags:  # a slow server executed a request twice
                self.store.client.delete_run(duplicate.info.run_id)
        return runs[0] if runs else None

    def _is_copy_of(self, original: Path, state: CampaignState) -> bool:
        try:
            is_distinct = not original.samefile(self._directory)
            return is_distinct and read_manifest(original).id == state.manifest.id
        except OSError, CampaignError:
            return False

    def _create_run(self, state: CampaignState) -> Any:
        tags = {_CAMPAIGN_TAG: state.manifest.id, SOURCE_TAG: str(self._directory)}
        with suppress(KeyError, OSError):  # a container's user may have no name
            tags["mlflow.user"] = getpass.getuser()
        manifest = state.manifest
        return self.store.client.create_run(
            self.store.experiment_id, to_milliseconds(manifest.created), tags, manifest.name[:250]
        )

    def _set_status(self, run: Any, review: Review) -> None:
        status = _STATUSES[review.phase]
        end = None if review.end_time is None else to_milliseconds(review.end_time)
        if end is not None and (status, end) != (run.info.status, run.info.end_time):
            self.store.client.set_terminated(run.info.run_id, status, end)
        elif status != run.info.status:
            self.store.client.update_run(run.info.run_id, status)


def _list_round_ids(state: CampaignState) -> list[str]:
    """Return a list whose entry k identifies the journal after k rounds."""
    return ["0", *(f"{summary.round} at {summary.time.isoformat()}" for summary in state.rounds)]


def sync_campaign(
    directory: Path, location: Location, notify: Callable[[str], None] = lambda _: None
) -> str:
    """Complete a campaign's run in this process, with no timeout, and return the run's id."""
    with TemporaryDirectory(prefix="redouble-") as scratch:
        mirror = Mirror(directory, location, Path(scratch), notify=notify)
        run_id = mirror.log_progress()
        mirror.log_artifacts()
    return run_id
