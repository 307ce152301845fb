"""The journal's records, and their JSON form."""

from collections.abc import Mapping
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any, Literal

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from redouble.orchestrator.runs import Evaluations, SuccessProbability
from redouble.orchestrator.settings import ModelClass, ModelSettings, Settings
from redouble.simulators.inputs.units import Units
from redouble.simulators.introspection.parts import FingerprintPart


class StopReason(StrEnum):
    """Why a campaign stopped. Each member compares equal to its text."""

    TOLERANCE = "tolerance"
    FAILURE_REGION = "failure_region"  # the answer is only for where runs succeed
    BUDGET = "budget"
    MAX_ROUNDS = "max_rounds"
    EXHAUSTED = "exhausted"  # no point is left to run, or max_samples is reached
    NOISE = "noise"
    STALLED = "stalled"  # the error stopped falling, and noise does not explain it
    FAILURES = "failures"
    FAILURE_CODE = "failure_code"  # an output has a value that may mark a failed run
    POLICY = "policy"  # the user's policy named no task
    FITTED = "fitted"  # a table was fitted, and no run was asked for
    INTERRUPTED = "interrupted"
    ERROR = "error"


# The tolerance was met: for all inputs, or where runs succeed.
CLAIM_REASONS = (StopReason.TOLERANCE, StopReason.FAILURE_REGION)
# Ends the stored message of a claim that is still to be checked when the campaign resumes.
UNCHECKED_CLAIM = "The campaign's limits left no room to check the inputs' extremes."


class _Event(BaseModel):
    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    time: datetime = Field(default_factory=lambda: datetime.now(UTC))


class Started(_Event):
    """A driver started or resumed the campaign with these settings."""

    kind: Literal["started"] = "started"
    version: str
    format_version: int = 3  # or an earlier one, which did not record it
    settings: Settings
    model: ModelSettings
    custom_policy: str | None  # the name of a user's policy, which replaces settings.policy
    costs: tuple[float, ...] | None  # per evaluation; None: measured seconds
    steering_output: str | tuple[str, ...] | None  # outputs or curves; None: the first output
    size_limits: tuple[int, ...]
    execution: dict[str, Any]
    external: bool = False  # the runs are made elsewhere, through ask and tell
    default_tolerance: bool = False  # whether the default spread_tolerance applies; since format 4
    replay: bool = False  # the simulator is a recorded table, which has only its own points
    seeded: bool = False  # the simulator takes each run's seed, so runs at one point may differ
    warnings: tuple[str, ...] = ()  # about this driver's runs; only format 3 wrote any

    @property
    def models_failures(self) -> bool:
        """Whether its fits leave out the regions where runs fail."""
        return self.format_version >= 4


class FocusedPoints(BaseModel):
    """Points that a goal chose off a task's sequence."""

    task: int
    first_index: int
    x: tuple[tuple[float, ...], ...]  # physical units


class Planned(_Event):
    """A round was decided: each sequence is to have `sizes` outcomes, as are the focused points."""

    kind: Literal["planned"] = "planned"
    round: int  # from 1
    sizes: tuple[int, ...]
    reason: str
    retry_failed: bool = False  # failed points become pending again
    focused: tuple[FocusedPoints, ...] = ()
    skipped: tuple[tuple[int, int], ...] = ()  # task and index of new runs that repeat a point


class Deferred(_Event):
    """The round continues without its pending runs, whose results `tell` accepts later."""

    kind: Literal["deferred"] = "deferred"


class Retracted(_Event):
    """The user withdrew a run's outcome."""

    kind: Literal["retracted"] = "retracted"
    task: int
    index: int


class OutputParsing(_Event):
    """From this record on, an executable's outputs are parsed as `readings` specifies."""

    kind: Literal["readings"] = "readings"
    readings: dict[str, Any]  # by output
    stale: tuple[tuple[int, int], ...] = ()  # before format 4, the runs that were not read again


class Fingerprinted(_Event):
    """From here on, runs are made by the simulator that has this fingerprint."""

    kind: Literal["fingerprint"] = "fingerprint"
    parts: dict[str, FingerprintPart]
    accepted_changes: tuple[str, ...] = ()  # which the user stated to leave the results unchanged


class ImportedFailures(_Event):
    """The points at which a fitted table's runs failed. They are never run again."""

    kind: Literal["imported_failures"] = "imported_failures"
    x: tuple[tuple[tuple[float, ...], ...], ...]  # by task, in physical units


class Submitted(_Event):
    """A run has a scheduler's job. It is written before submitting, and again with the id."""

    kind: Literal["submitted"] = "submitted"
    task: int
    index: int
    scheduler: Literal["slurm", "pbs", "lsf"]
    name: str = Field(pattern=r"^redouble-[0-9a-f\-]+$")  # of the job and its directory
    id: str | None = Field(None, pattern=r"^\d[\w.\-]*$")
    slot: int = 0


class OutlierRun(BaseModel):
    """A run whose value is far from what the others predict."""

    task: int
    index: int
    output: str
    value: float
    expected: float
    copies: int = 1  # runs of the task with exactly this value

    def describe(self, units: Units) -> str:
        value = units.format_value(self.output, f"{self.value:.6g}")
        if self.copies > 1:
            return (
                f"it is one of {self.copies} runs whose {self.output!r} is exactly "
                f"{value}, far from all others"
            )
        expected = f"{self.expected:.3g}"
        return f"its {self.output!r} is {value}, where the other runs suggest about {expected}"


class HoldoutCheck(BaseModel):
    """The result of validating a model on holdout runs."""

    runs: int
    error: float  # relative
    outside: int  # the number of runs outside their 95% intervals
    contradicts: bool  # whether `outside` is significant in a binomial test
    excess: float  # the factor by which the intervals were too narrow; at least 1
    in_advance: bool = True  # otherwise existing runs were held out from a new fit

    def __str__(self) -> str:
        timing = "before they were made" if self.in_advance else "by a model that had not seen them"
        percent = f"{float(f'{100 * self.error:.2g}'):g}" if self.error >= 1e-6 else "under 0.0001"
        return f"the last {self.runs:,} runs were predicted to {percent}% {timing}"


class ModelScore(BaseModel):
    """The errors and the fitting effort of one of a round's models."""

    error: float | None
    true_error: float | None
    fit_seconds: float
    fit_steps: int
    hyperparameters: dict[str, Any] | None  # None for the selected model: see the round's


class OutputError(BaseModel):
    """The errors of one of several steering outputs, defined as in `Round`."""

    error: float | None
    error_bound: float | None
    spread_error: float | None
    shortfall: float | None  # `error_bound` divided by the allowed error


class Round(_Event):
    """A round's fit and its errors. Tuples run over tasks; None means not known."""

    kind: Literal["round"] = "round"
    round: int
    reason: str
    sizes: tuple[int, ...]  # of the sequences
    failures: tuple[int, ...]
    cost: float  # all rounds so far, as are the next two
    simulator_seconds: float
    wall_seconds: float
    fit_seconds: float
    fit_steps: int
    fit_stop_reason: str
    error: float | None  # the goal's estimated relative error
    error_bound: float | None  # the upper bound that is compared with the tolerance
    true_error: float | None  # the goal's, against a test set or a reference
    scale: float  # what relative errors are relative to, in the output's units
    output_deviation: float  # standard deviation of the values that the goal depends on
    noise: float  # the fitted noise's standard deviation, relative to `scale`
    batch_errors: tuple[float | None, ...]  # L2, on new points, by the model fitted before them
    cross_validation_errors: tuple[float | None, ...]
    true_errors: tuple[float | None, ...]
    integral: float | None
    integral_interval: tuple[float, float] | None  # 95%
    task_correlation: tuple[tuple[float, ...], ...]
    model_description: str
    hyperparameters: dict[str, Any]
    # Format version 1 has none of the following.
    outcomes: tuple[int, ...] | None = None  # how many the journal held when the fit began
    extra_runs: tuple[int, ...] | None = None  # results that were fitted besides `sizes`
    spread_error: float | None = None  # `error` relative to the output's standard deviation
    spread_bound: float | None = None  # `error_bound` likewise
    answer: dict[str, Any] = {}  # the goal's statistics, which its `GoalAnswer` parses
    models: dict[str, ModelScore] = {}  # "smooth" and "paper", where both were fitted
    selected_model: Annotated[str | None, Field(alias="leader")] = None  # a key of `models`
    suspects: tuple[OutlierRun, ...] = ()
    outputs: dict[str, OutputError] = {}  # where several steer
    worst_output: str | None = None  # of those, the one whose error, scale and noise are given
    # Release 0.2 wrote none of the following.
    model_class: ModelClass | None = None  # the class that `hyperparameters` belong to
    skipped: tuple[int, ...] | None = None  # the number of indices within `sizes` not to be run
    check: HoldoutCheck | None = None  # whose excess is part of the bounds
    # The error in `models`, for a fit to the targets' runs only.
    single_fidelity_error: Annotated[float | None, Field(alias="alone_error")] = None
    warnings: tuple[str, ...] = ()  # about where the runs lie
    # Format version 3 has none. It is set where the answer is for the region in which runs succeed.
    success_probability: SuccessProbability | None = None

    @property
    def runs(self) -> tuple[int, ...]:
        """Each task's runs in the fit, whatever their origin."""
        runs = np.add(self.sizes, self.extra_runs or 0) - (self.skipped or 0)
        return tuple(runs.tolist())

    @property
    def step_seconds(self) -> float:
        return self.fit_seconds / max(self.fit_steps, 1)


class Stopped(_Event):
    """The campaign stopped."""

    kind: Literal["stopped"] = "stopped"
    reason: StopReason
    message: str
    suspects: tuple[OutlierRun, ...] = ()  # in the outputs that the rounds did not fit


Event = (
    Started
    | Planned
    | Submitted
    | Deferred
    | Retracted
    | OutputParsing
    | Fingerprinted
    | ImportedFailures
    | Round
    | Stopped
)
Record = Event | Evaluations

_EVENT: TypeAdapter[Record] = TypeAdapter(Annotated[Event, Field(discriminator="kind")])


def serialise_record(record: Record, wall_seconds: float) -> bytes:
    """Return one line of JSON. Floats keep every digit, and NaN becomes null."""
    if isinstance(record, Evaluations):
        kind = "imported" if record.origin else "replaced" if record.replaces else "evaluations"
        document: dict[str, Any] = {
            "kind": kind,
            "task": int(record.task),
            "indices": np.ascontiguousarray(record.indices, dtype=np.int64),
            "x": np.ascontiguousarray(record.x, dtype=np.float64),
            "outputs": np.ascontiguousarray(record.outputs, dtype=np.float64),
            "seconds": np.ascontiguousarray(record.seconds, dtype=np.float64),
            "errors": _serialise_causes(record.errors),
        }
        if record.missing:
            document["missing"] = _serialise_causes(record.missing)
        if record.origin:
            document["origin"] = _escape_surrogates(record.origin)
        if record.source_rows is not None:
            document["rows"] = np.ascontiguousarray(record.source_rows, dtype=np.int64)
        if record.deviations is not None:
            document["sd"] = np.ascontiguousarray(record.deviations, dtype=np.float64)
    else:
        document = record.model_dump()
        if isinstance(record, Fingerprinted):
            document["parts"] = {name: list(part) for name, part in record.parts.items()}
    return orjson.dumps({**document, "wall": wall_seconds}, option=orjson.OPT_SERIALIZE_NUMPY)


def _serialise_causes(by_index: Mapping[int, str]) -> list[tuple[int, str]]:
    return [(int(index), _escape_surrogates(cause)) for index, cause in by_index.items()]


def _escape_surrogates(text: str) -> str:
    """Escape bytes that are not UTF-8, which a program's output or a file name can contain."""
    return text.encode(errors="backslashreplace").decode()


def parse_record(document: dict[str, Any]) -> Record:
    """Return the record for a decoded journal line."""
    if document["kind"] not in ("evaluations", "imported", "replaced"):
        return _EVENT.validate_python(document)
    return Evaluations(
        task=document["task"],
        indices=np.array(document["indices"], dtype=np.int64),
        x=np.array(document["x"], dtype=np.float64),
        outputs=np.array(document["outputs"], dtype=np.float64),
        seconds=np.array(document["seconds"], dtype=np.float64),
        errors=dict(document["errors"]),
        missing=dict(document.get("missing", ())),
        deviations=np.array(document["sd"], dtype=np.float64) if "sd" in document else None,
        origin=document.get("origin"),
        source_rows=np.array(document["rows"], dtype=np.int64) if "rows" in document else None,
        replaces=document["kind"] == "replaced",
    )
