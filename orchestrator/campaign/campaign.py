"""`Campaign`, which validates the settings and then runs, asks or tells."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from redouble.orchestrator.campaign.ask_tell.session import Receipt, Session, get_default_costs
from redouble.orchestrator.campaign.ask_tell.stored import StoredSimulator, get_stored_options
from redouble.orchestrator.campaign.batch import recover_unconfirmed_results
from redouble.orchestrator.campaign.driver import Driver
from redouble.orchestrator.campaign.keywords import expand_settings, parse_keywords
from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.data.campaign_file import (
    CampaignFile,
    find_directory,
    is_campaign_file,
    read_campaign_file,
    resolve_campaign_file,
)
from redouble.orchestrator.data.importing import corrections, journal_import
from redouble.orchestrator.data.importing.compatibility import (
    build_mismatch_error,
    find_unused_directory,
    reject_setting_changes,
)
from redouble.orchestrator.data.importing.fingerprints import SimulatorCheck
from redouble.orchestrator.data.importing.simulator_inference import InputSelection, infer_simulator
from redouble.orchestrator.data.importing.sources import (
    ExistingRuns,
    RunSources,
    get_origin,
    list_sources,
    read_runs,
)
from redouble.orchestrator.data.importing.task_order import require_accurate_task_last
from redouble.orchestrator.data.tables.reading import TableSource
from redouble.orchestrator.errors import CampaignError, get_index, parse_config
from redouble.orchestrator.goals.registry import create_goal
from redouble.orchestrator.models.from_table import read_table_runs
from redouble.orchestrator.planning.policies import Policy
from redouble.orchestrator.result import Result
from redouble.orchestrator.runs import list_columns, map_columns
from redouble.orchestrator.settings import ModelSettings
from redouble.orchestrator.storage.location import get_default_directory, make_absolute
from redouble.orchestrator.storage.manifest import (
    FORMAT_VERSION,
    Manifest,
    create_manifest,
    has_manifest,
    list_differences,
    read_manifest,
)
from redouble.orchestrator.storage.records import Started
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store, open_store
from redouble.orchestrator.tracking import Tracker
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.distribution import EmpiricalDistribution

if TYPE_CHECKING:
    import umbridge


@expand_settings
class Campaign:
    """An active-learning campaign on one simulator, kept in one directory.

    Creating it checks the settings and writes nothing. `run` evaluates the simulator, and `ask`
    and `tell` leave that to you. Doing either again continues the campaign. Each keyword is also a
    key of a campaign file, and None selects its default. Only `tolerance=None` means none.

    Args:
        simulator: what is evaluated: a `Simulator`, or a `umbridge.Model`.
        inputs: those of a `umbridge.Model`, which states no ranges. To name its outputs or tasks
            as well, wrap it in `UMBridgeSimulator`.
        directory: where the journal lives; by default campaigns/<name>.
        name: the name in MLflow; by default the directory's, or else the simulator's.
        runs: runs that you already have: a table, a file, another campaign's directory, or a list
            of these. They are copied into the journal once, and cost nothing.
        old_values: the value that each input had in those `runs` that lack it, by name. The key
            "task" names the task of runs that do not say.
        **settings:
        policy: "adaptive" (the default), "double-all", or a function of a `Situation`.
        model: "auto", "paper" or "dense", or the keys of a campaign file's [model] table.
        tracking: an MLflow tracking URI, True for the default store, or False for none.
        progress: whether to report on stderr.

    Raises:
        CampaignError: a setting is unknown or has a bad value.

    Example:
        >>> from redouble import Campaign, FunctionSimulator
        >>> area = FunctionSimulator(lambda x: x[0] * x[1], inputs={"a": (1, 2), "b": (1, 2)})
        >>> result = Campaign(area, name="area", workers=0, tracking=False, progress=False).run()
        >>> print(result.stop_reason, result.surrogate.mean({"a": 1.5, "b": 1.2}).round(2))
        tolerance [1.8]
    """

    def __init__(
        self,
        simulator: "Simulator | umbridge.Model",
        *,
        inputs: Inputs | Mapping[str, Any] | None = None,
        directory: str | os.PathLike[str] | None = None,
        name: str | None = None,
        runs: RunSources | None = None,
        old_values: Mapping[str, Any] | None = None,
        policy: str | Policy | None = None,
        model: str | Mapping[str, Any] = "auto",
        tracking: bool | str = True,
        progress: bool = True,
        **settings: Any,
    ) -> None:
        self._simulator = simulator = _as_simulator(simulator, inputs)
        settings["policy"] = None if callable(policy) else policy
        self._settings, self._execution = parse_keywords(simulator, settings)
        self._goal = create_goal(self._settings, simulator.tasks)
        model_keys = {"kind": model} if isinstance(model, str) else model
        requested_model = parse_config(ModelSettings, model_keys, "the model settings")
        self._model = self._goal.select_model_settings(requested_model)
        self._policy = policy if callable(policy) else None
        self._runs = {get_origin(source, i): source for i, source in enumerate(list_sources(runs))}
        self._old_values = dict(old_values or {})
        self._command: Sequence[str] = ()  # the arguments of `redouble run` that select it
        self._tracking = tracking
        self._progress = Progress(enabled=progress)
        if directory is None:
            directory = get_default_directory(name or simulator.name)
        self.directory = make_absolute(directory)
        self._name = name or self.directory.name
        self._validate_settings()
        if not (self._settings.targets or self._settings.weights):
            require_accurate_task_last(simulator.tasks, simulator.costs)

    @property
    def simulator(self) -> Simulator:
        """The campaign's simulator. Runs made directly with its `evaluate` are not recorded."""
        return self._simulator

    @classmethod
    def open(cls, path: str | os.PathLike[str], **options: Any) -> Campaign:
        """Open a campaign file or an existing directory. `options` override its settings.

        A directory does not hold the simulator, so its campaign can ask and tell but not run.

        Args:
            path: a campaign file, a campaign's directory, or its name under campaigns/.
            **options: keywords of `Campaign`.
        """
        if not is_campaign_file(make_absolute(path)) and not has_manifest(find_directory(path)):
            path = resolve_campaign_file(Path(path).expanduser())  # NAME, before its first ask
        if is_campaign_file(make_absolute(path)):
            return cls.from_file(read_campaign_file(Path(path).expanduser()), options)
        state = CampaignState.read(find_directory(path))
        return cls(StoredSimulator(state), **{**get_stored_options(state), **options})

    @classmethod
    def from_file(cls, file: CampaignFile, options: Mapping[str, Any]) -> Campaign:
        """Return the campaign of a parsed `file`. `options` override its settings and add runs.

        :meta private:
        """
        merged = {**file.options, **options}
        merged["runs"] = [*file.options.get("runs", ()), *list_sources(options.get("runs"))]
        merged["old_values"] = {**file.options.get("old_values", {})}
        merged["old_values"].update(options.get("old_values") or {})
        campaign = cls(file.simulator, **merged)
        campaign._command = file.command
        return campaign

    @classmethod
    def fit(
        cls,
        runs: RunSources,
        inputs: InputSelection | None = None,
        outputs: Sequence[str] | None = None,
        *,
        tasks: Sequence[str] | None = None,
        own_rows: bool = False,
        failure_values: Sequence[float] = (),
        valid_values: Sequence[float] = (),
        directory: str | os.PathLike[str] | None = None,
        name: str | None = None,
        tracking: bool | str = True,
        progress: bool = True,
    ) -> Result:
        """Make a campaign of existing runs alone, as `redouble fit` does, with a report in MLflow.

        Args:
            runs, inputs, outputs, tasks, own_rows, failure_values, valid_values: as for
                `Surrogate.fit`, which writes nothing.
            directory, name, tracking, progress: as for `Campaign`. The default name is the file's.

        Returns:
            The result, which has no `error_bound`, since the runs may be clustered.
        """
        simulator, sources = infer_simulator(runs, inputs, outputs, tasks, name, own_rows=own_rows)
        options: dict[str, Any] = {"tolerance": None, "tracking": tracking, "progress": progress}
        options |= {"failure_values": failure_values, "valid_values": valid_values}
        options["targets"] = simulator.tasks[-1]
        table = read_table_runs(simulator, sources, failure_values, valid_values, tasks)[0]
        campaign = cls(simulator, directory=directory, name=name, **options)
        campaign._runs = sources
        if directory is None and campaign._has_other_runs():
            campaign.directory = find_unused_directory(campaign.directory)
            campaign._name = campaign.directory.name
        with campaign._open_session() as session:
            return session.fit([samples.imported_failures for samples in table.samples])

    def run(self, *, retry_failed: bool = False, results_unchanged: bool = False) -> Result:
        """Run until a stopping rule holds, continuing whatever the directory already has.

        Args:
            retry_failed: first evaluate again the points that failed earlier.
            results_unchanged: state that the changes to the simulator since its last run do not
                affect the stored results. Pass it once, and do not leave it in a script.

        Returns:
            The result. Failed runs raise nothing, so look at its `stop_reason`.

        Raises:
            CampaignError: the simulator's code, constants, files or units have changed.
        """
        if self._simulator.external:
            raise CampaignError(
                "This campaign has no simulator to run here: use ask and tell instead of run."
            )
        self._require_same_problem()
        existing = self._read_runs()
        check = self._check_simulator(existing, results_unchanged)
        with Driver(
            self._simulator, self._execution, self.directory, self._tracking, self._progress
        ) as driver:
            if not has_manifest(self.directory):
                driver.start_workers(self._settings.seed)  # Ray starts while the design is built
            with self._open_store(existing, check, external=False) as store:
                store.write(self._build_started(store.state, external=False))
                driver.drive(store, self._policy, check, retry_failed=retry_failed)
        return driver.finish(store.state)

    def ask(
        self,
        *,
        retry_failed: bool = False,
        skip_pending: bool = False,
        results_unchanged: bool = False,
    ) -> pd.DataFrame:
        """Return the pending points, one per row; none once the campaign has stopped.

        Args:
            retry_failed: ask again for the points that failed earlier.
            skip_pending: go on to the next batch without the runs of this one that have not been
                told. They can still be told later.
            results_unchanged: as for `run`.

        Returns:
            A table with the columns task and index, the inputs, and empty ones for the outputs,
            status and seconds.
        """
        with self._open_session(results_unchanged=results_unchanged) as session:
            return session.ask(retry_failed=retry_failed, skip_pending=skip_pending)

    def tell(self, results: TableSource, *, replace: bool = False) -> Receipt:
        """Record results, and refit if they complete the batch.

        Rows may come in any order and in parts. A table that is rejected changes nothing.

        Args:
            results: a table or a file, with the columns that `ask` gives.
            replace: let a row correct a result that is already recorded. The journal keeps both.

        Returns:
            What was done with the rows.
        """
        self._require_started()
        with self._open_session(is_correction=replace) as session:
            return session.tell(results, replace=replace)

    def retract(self, task: str, index: int) -> None:
        """Withdraw a run's result, and refit without it. The journal keeps the old value.

        The next `run` or `ask` makes the run again, unless it came from a table of yours.

        Args:
            task: the task's name.
            index: the run's index, as in `Result.samples` or in a warning.
        """
        self._require_started()
        with self._open_session(is_correction=True) as session:
            session.retract(get_index("task", task, self._simulator.tasks), index)

    def _has_other_runs(self) -> bool:
        """Return whether the directory is of another problem, or has runs that `runs` lacks."""
        if not has_manifest(self.directory):
            return False
        state = CampaignState.read(self.directory)
        if list_differences(state.manifest, self._simulator, self._settings):
            return True
        return not journal_import.covers_journal(state, self._read_runs())

    def _require_started(self) -> None:
        if not has_manifest(self.directory):
            raise CampaignError(f"There is no campaign in {self.directory} yet. Ask first.")

    @contextmanager
    def _open_session(
        self, *, is_correction: bool = False, results_unchanged: bool = False
    ) -> Iterator[Session]:
        self._require_same_problem()
        # `runs` may conflict with the journal until the correction is recorded.
        existing = [] if is_correction else self._read_runs()
        check = self._check_simulator(existing, results_unchanged)
        tracker = Tracker(self.directory, self._tracking, notify=self._progress.print_message)
        abort = True
        try:
            with (
                self._progress.show_activity("reading the runs"),
                self._open_store(existing, check, external=True) as store,
            ):
                state = store.state
                # A correction does not turn a campaign with workers into one of ask and tell.
                external = state.start.external if is_correction and state.starts else True
                build_started = partial(self._build_started, state, external=external)
                yield Session(
                    store, build_started, self._simulator, self._policy, tracker, self._progress
                )
            abort = False
        finally:
            with self._progress.show_activity("drawing the report, and logging it to MLflow"):
                tracker.close(abort=abort)

    def _check_simulator(
        self, existing: Sequence[ExistingRuns], results_unchanged: bool
    ) -> SimulatorCheck:
        """Fingerprint the simulator, and compare it with the campaigns that are to be imported."""
        check = SimulatorCheck(self._simulator, self._command, results_unchanged=results_unchanged)
        for runs in existing:
            if runs.manifest and not (runs.is_imported or results_unchanged):
                check.verify_source(Path(runs.origin))
                reject_setting_changes(runs)
        return check

    @contextmanager
    def _open_store(
        self, existing: Sequence[ExistingRuns], check: SimulatorCheck, *, external: bool
    ) -> Iterator[Store]:
        simulator, notify = self._simulator, self._progress.print_message
        # First, since the checks of the simulator must see these results.
        recover_unconfirmed_results(self.directory, notify)
        create = partial(self._build_manifest, existing)
        with open_store(self.directory, create=create, notify=notify, brief=external) as store:
            state = store.state
            self._require_same_problem()
            old_count, new_count = len(state.outputs), len(simulator.outputs or state.outputs)
            if old_count and old_count != new_count:
                change = f"outputs: was {old_count}, now {new_count}"
                raise build_mismatch_error(state, [change], simulator, self._command)
            check.verify_campaign(state, notify)
            journal_import.update_labels(store, simulator, existing)
            for runs in existing:
                steering = self._get_steering_columns(runs.outputs)
                journal_import.import_runs(store, runs, steering, notify)
            if state.outputs:
                steering = self._get_steering_columns(state.outputs)
                corrections.apply_reader_changes(
                    store, simulator, steering, notify, results_unchanged=check.results_unchanged
                )
                failure_values = self._execution.failure_values
                corrections.apply_failure_values(store, failure_values, steering, notify)
            check.record_fingerprint(store)
            yield store

    def _build_manifest(self, existing: Sequence[ExistingRuns]) -> Manifest:
        simulator, settings = self._simulator, self._settings
        is_adaptive = settings.policy == "adaptive" and not self._model.needs_whole_nets
        nested = is_adaptive and self._goal.prefers_nested_points
        manifest = create_manifest(self._name, simulator, settings, nested=nested)
        if not existing or simulator.recorded_design():
            return manifest
        steering = self._get_steering_columns(existing[0].outputs)
        return journal_import.adapt_design(
            manifest, existing, steering, may_change_kind=not settings.design
        )

    def _read_runs(self) -> list[ExistingRuns]:
        outputs, existing, imported = self._simulator.outputs or (), [], set[str]()
        if self._runs and has_manifest(self.directory):
            state = CampaignState.read(self.directory)
            outputs = state.outputs or outputs
            imported = {origin for samples in state.samples for origin in samples.origins}
        for origin, source in self._runs.items():
            is_path = isinstance(source, str | os.PathLike)
            if origin in imported and is_path and not _origin_exists(origin):
                message = f"{origin} is gone. The runs that it gave are in the journal."
                self._progress.print_message(message)
                continue
            with self._progress.show_activity(f"reading {origin}"):
                runs = read_runs(
                    source,
                    origin,
                    self._simulator,
                    outputs=outputs,
                    old_values=self._old_values,
                    failure_values=self._execution.failure_values,
                )
            outputs = runs.outputs
            existing.append(replace(runs, is_imported=origin in imported))
        return existing

    def _get_steering_columns(self, outputs: tuple[str, ...]) -> list[int]:
        names = self._goal.get_steering_output(self._simulator)
        return [0] if names is None else list_columns(names, outputs)

    def _build_started(self, state: CampaignState, *, external: bool) -> Started:
        simulator, settings = self._simulator, self._settings
        recorded = simulator.recorded_design()
        max_size, distribution = state.manifest.design.max_points, simulator.inputs.distribution
        if isinstance(distribution, EmpiricalDistribution):
            max_size = len(distribution.unique_rows)
        available = recorded.sizes if recorded else [max_size] * len(simulator.tasks)
        return Started(
            version=version("redouble"),
            format_version=FORMAT_VERSION,
            settings=settings,
            model=self._model,
            custom_policy=getattr(self._policy, "__name__", "custom") if self._policy else None,
            costs=simulator.costs
            or (get_default_costs(state, settings) if simulator.external else None),
            steering_output=self._goal.get_steering_output(simulator),
            size_limits=tuple(min(int(n), settings.max_samples) for n in available),
            execution=self._execution.to_redacted_dict(),
            external=external,
            default_tolerance=True,
            replay=recorded is not None,
            seeded=simulator.takes_run_seed,
        )

    def _require_same_problem(self) -> None:
        if has_manifest(self.directory):
            manifest = read_manifest(self.directory)
            if changes := list_differences(manifest, self._simulator, self._settings):
                state = CampaignState.read(self.directory)
                raise build_mismatch_error(state, changes, self._simulator, self._command)

    def _validate_settings(self) -> None:
        simulator, settings = self._simulator, self._settings
        for by_task in (settings.initial_samples, self._model.noise):
            for task in by_task if isinstance(by_task, dict) else ():
                get_index("task", task, simulator.tasks)
        if settings.output is not None and simulator.outputs is not None:
            map_columns(settings.output, simulator.outputs)
        if settings.design not in (None, "sobol") and simulator.recorded_design():
            raise CampaignError(f"{simulator.name} replays Sobol' points, so it needs that design.")
        if self._runs and self._model.needs_whole_nets:
            raise CampaignError(
                f"Only the default model takes existing runs, not kind {self._model.kind!r}."
            )
        distribution = simulator.inputs.distribution
        is_partial = distribution.is_restricted or distribution.rows is not None
        if self._model.needs_whole_nets and is_partial:
            raise CampaignError(
                f"The model of kind {self._model.kind!r} needs every point of a net, so only the "
                "default model works with `require` or with samples."
            )
        if (self._model.rank or 0) > len(simulator.tasks):
            raise CampaignError(f"rank = {self._model.rank} is more than the number of tasks.")


def _origin_exists(origin: str) -> bool:
    """Return whether the path exists. `origin` may also name a sheet, as in book.xlsx#Sheet."""
    return os.path.exists(origin) or os.path.exists(origin.rpartition("#")[0])


def _as_simulator(model: Any, inputs: Inputs | Mapping[str, Any] | None) -> Simulator:
    if isinstance(model, Simulator):
        if inputs is not None:
            raise CampaignError("This simulator has its own inputs, so leave out `inputs`.")
        return model
    from redouble.simulators.umbridge.client import UMBridgeSimulator
    from redouble.simulators.umbridge.local import is_model

    if not is_model(model):
        raise CampaignError(
            f"A campaign needs a simulator, not {model!r}. "
            "Wrap a function in FunctionSimulator, or use load(name)."
        )
    if inputs is None:
        raise CampaignError(
            "A umbridge.Model states no ranges. Give them in the order of its input vectors, as in "
            'Campaign(model, inputs={"angle": (0, 12), "speed": (10, 50)}).'
        )
    return UMBridgeSimulator(model, inputs=inputs)
