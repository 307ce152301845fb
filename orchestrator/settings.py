"""The settings of a campaign, its model and its workers, one class per table of a campaign file."""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from redouble.simulators.config_model import ConfigModel
from redouble.simulators.executable.secrets import redact_assignments

DEFAULT_SEED = 7
MAX_TASK_SIZE = 2**24

# The class of a fitted model. "smooth-net" is the default model on whole nets, whose ensemble could
# include the paper's model in release 0.2.
ModelClass = Literal["smooth", "smooth-net", "paper", "dense"]
# A user chooses among the first three. The others are set by a goal.
Warp = Literal["auto", "none", "log", "likeliest", "least", "greatest"]
DesignKind = Literal[
    "scrambled-sobol", "nested-scrambled-sobol", "sobol", "nested-sobol", "lattice", "tent-lattice"
]


def _require_power_of_two(n: int) -> int:
    if n < 1 or n & (n - 1) or n > MAX_TASK_SIZE:
        raise ValueError(f"it must be a power of two from 1 to {MAX_TASK_SIZE}")
    return n


def _wrap_single_name(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


TaskSize = Annotated[int, AfterValidator(_require_power_of_two)]
Names = Annotated[tuple[str, ...] | None, Field(min_length=1), BeforeValidator(_wrap_single_name)]


def define_setting(
    default: Any, description: str, *, default_text: str | None = None, **constraints: Any
) -> Any:
    """Return the pydantic field from which a setting's keyword, flag and manual entry derive.

    Args:
        description: Markdown, with links relative to docs/reference/. `$goals` stands for the list
            of goals.
        default_text: how the manual states the default, where `default` itself does not tell.
    """
    if default_text is None:
        default_text = "none" if default in (None, (), {}) else json.dumps(default)
        default_text = f"`{default_text}`" if isinstance(default, str | bool) else default_text
    extra: dict[str, Any] = {"default_text": default_text}
    return Field(default, description=description, json_schema_extra=extra, **constraints)


class Settings(ConfigModel):
    """The [campaign] table. All but `seed` and `design` may change from run to run.

    The keys that belong to a goal are kept beside these fields, for its `GoalSettings` to parse.
    """

    model_config = ConfigDict(extra="allow")

    goal: str = define_setting("surrogate", "$goals")
    tolerance: NonNegativeFloat | None = define_setting(
        1e-2,
        "the [error bound](../start/trust.md#what-the-error-figures-mean) at which the campaign "
        "stops. It is relative, unless `goal` gives it another meaning. 0 means no tolerance",
        default_text="0.01$goal_tolerances",
    )
    spread_tolerance: NonNegativeFloat | None = define_setting(
        None,
        "the same error as a share of the output's standard deviation, for a surrogate, an "
        "integral or an optimum. It must be met as well as `tolerance`. 0 means none",
        default_text="0.1, unless there is no `tolerance`",
    )
    absolute_tolerance: NonNegativeFloat | None = define_setting(
        None, "the same error in the output's units. Meeting it is enough by itself"
    )
    budget: PositiveFloat | None = define_setting(
        None,
        "the most to spend, in the tasks' costs or else in simulator seconds. Failed runs count. "
        "The default model cuts the last doubling to what fits",
    )
    max_rounds: PositiveInt | None = define_setting(
        None, "the most rounds, over the campaign's whole life. The first batch is round 1"
    )
    max_samples: TaskSize = define_setting(
        2**20,
        "the most runs that the campaign makes of one task, which is a power of two up to 2^24. "
        "If you lower it below what an unfinished batch needs, that batch is not run",
        default_text="2^20",
    )
    initial_samples: TaskSize | dict[str, TaskSize] | None = define_setting(
        None,
        "each task's runs in the first batch: a power of two, or a table of them by task. No "
        "tolerance is claimed before they are made, so raising it later adds runs",
        default_text="8, or more to fill the workers",
    )
    targets: Names = define_setting(
        None, "the tasks whose surrogate must meet the tolerance", default_text="the last task"
    )
    weights: dict[str, float] | None = define_setting(
        None,
        "the integral's weight by task, as `{ coarse = 1, correction = 1 }`",
        default_text="1 on the last target",
    )
    output: str | tuple[str, ...] | None = define_setting(
        None,
        "the output or curve that steers, or a list of those that "
        "[must all meet the tolerance](../how-to/curves.md)",
        default_text="the first",
    )
    policy: Literal["adaptive", "double-all"] = define_setting(
        "adaptive",
        '`"adaptive"` or `"double-all"`; see [Allocation and stopping](../methods/allocation.md)',
    )
    max_failure_rate: float = define_setting(
        0.5,
        "the share of a task's runs that may fail. [A few early failures](format.md#durability) "
        "do not stop the campaign",
        ge=0,
        le=1,
    )
    stop_on_noise: bool = define_setting(
        True,
        "whether noise above the tolerance, or a stalled error, ends the campaign. With `false`, "
        "it also tries [repeats of discrete points]"
        "(../methods/allocation.md#inputs-with-only-so-many-points)",
    )
    seed: int | None = define_setting(
        None,
        "fixes the points",
        default_text=f"the directory's, or {DEFAULT_SEED} for a new one",
        ge=0,
        lt=2**63,
    )
    design: DesignKind | None = define_setting(
        None,
        'the family of point sequences: `"scrambled-sobol"`, `"nested-scrambled-sobol"`, the same '
        'without `scrambled-`, `"lattice"`, or `"tent-lattice"` for a simulator that is not '
        "periodic",
        default_text="chosen for the goal",
    )

    @field_validator("output", mode="before")
    @classmethod
    def _normalise_outputs(cls, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        is_list = isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
        if not (is_list and value):
            raise ValueError("it must be the name of an output or a curve, or a list of such names")
        names = tuple(dict.fromkeys(value))
        return names if names[1:] else names[0]

    @field_validator("weights")
    @classmethod
    def _require_nonzero_weight(cls, weights: dict[str, float] | None) -> dict[str, float] | None:
        if weights is not None and not any(weights.values()):
            raise ValueError("at least one weight must not be zero")
        return weights


class ModelSettings(ConfigModel):
    """The [model] table."""

    kind: Literal["auto", "paper", "dense"] = define_setting(
        "auto",
        '`"auto"` is [the default model](../methods/smooth-model.md), `"paper"` is '
        "[the paper's model](../methods/fast-model.md) alone, and "
        '`"dense"` is a textbook Gaussian process for a few thousand runs',
    )
    warp: Warp = define_setting(
        "auto",
        'how the output is transformed before it is modelled: as the runs suggest, or `"none"` or '
        '`"log"`. It is only for the kind `auto`. A campaign for an optimum turns `"auto"` into '
        '[`"least"` or `"greatest"`](../methods/optimum.md#the-models) by itself',
    )
    loss: Literal["mle", "gcv"] = define_setting(
        "mle",
        "what the fit of the paper's model optimises: the likelihood, or "
        '`"gcv"` for generalised cross-validation',
    )
    noise: NonNegativeFloat | dict[str, NonNegativeFloat] | None = define_setting(
        None,
        "the variance of the noise, of each steering output, in its units squared: one number, or "
        "a table by task",
        default_text="learned",
    )
    rank: int | None = define_setting(
        None,
        "the number of columns of B in "
        "[the covariance between tasks](../methods/fast-model.md#the-model)",
        default_text="full",
        ge=0,
    )
    smoothness: int | None = define_setting(
        None,
        "a fixed order, from 1 to 4, of the kernel of the paper's model",
        default_text="learned, on Sobol' points",
        ge=1,
        le=4,
    )
    kernel: Literal["se", "matern32", "matern52"] = define_setting(
        "matern52", '`"se"` or `"matern32"`; kind `dense` only'
    )
    max_steps: PositiveInt | None = define_setting(
        None, "optimisation steps per refit", default_text="the model's"
    )

    @property
    def is_ensemble(self) -> bool:
        """Whether it is the default model, beside which each round also fits the paper's."""
        return self.kind == "auto"

    @property
    def needs_whole_nets(self) -> bool:
        """Whether it can use only whole nets, and so no imported, focused or speculative run."""
        return not self.is_ensemble

    @model_validator(mode="after")
    def _reject_unused_options(self) -> Self:
        unused = {
            "auto": ("kernel",),
            "paper": ("kernel", "warp"),
            "dense": ("warp", "loss", "smoothness"),
        }
        for key in unused[self.kind]:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key!r} does not apply to kind {self.kind!r}")
        return self


_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_MAX_MARGIN = 65535  # Slurm keeps it in 16 bits


def _require_single_line(text: str) -> str:
    if not text or not text.isprintable():
        raise ValueError("it must be one line of text")
    return text


def _normalise_memory(text: str) -> str:
    if not (match := re.fullmatch(r"(\d+) ?(?:([KMGT])(?:I?B)?)?", text.upper())):
        raise ValueError('it must be a whole number with a unit, such as "64G"')
    return match[1] + (match[2] or "M")


def _require_long_option(text: str) -> str:
    if not re.match(r"--[a-z-]+(=|$)", text):
        raise ValueError("each must be one sbatch option, as --name or --name=value")
    return text


Line = Annotated[str, AfterValidator(_require_single_line)]


class Execution(ConfigModel):
    """Where and how evaluations run. All of it may change from run to run."""

    workers: int | None = define_setting(
        None,
        "the most runs at once, each in a Ray actor. 0 evaluates in this process, without Ray",
        default_text="as many as fit",
        ge=0,
    )
    address: str | None = define_setting(None, "a Ray cluster to attach to", min_length=1)
    retries: int = define_setting(2, "further attempts at a run that fails", ge=0)
    timeout: float | None = define_setting(None, "the seconds that one run may take", gt=0)
    failure_values: tuple[float, ...] = define_setting(
        (), "outputs that mean a failed run, such as -999"
    )
    valid_values: tuple[float, ...] = define_setting(
        (), "outputs that look like such a code, but are results"
    )
    node_wait: float = define_setting(30, "the seconds to wait for a node that fits a task", ge=0)
    fill_idle: bool = define_setting(
        False, "whether workers that would wait start the next points of a sequence"
    )
    scheduler: Literal["slurm", "pbs", "lsf"] | None = define_setting(
        None,
        '"slurm", "pbs" or "lsf", to submit a job for each run in place of Ray. Then `workers` is '
        "the most jobs in the queue, 16 by default",
    )
    account: Line | None = define_setting(None, "the account that those jobs are charged to")
    job_options: tuple[Line, ...] = define_setting(
        (), 'more directives for each job, as ["--constraint=zen4"]'
    )
    job_setup: tuple[str, ...] = define_setting((), "shell lines that each job runs first")
    poll_interval: float = define_setting(30, "the seconds between scheduler queries", gt=0)

    @property
    def uses_ray(self) -> bool:
        return self.workers != 0 and self.scheduler is None

    def to_redacted_dict(self) -> dict[str, Any]:
        """Return the settings for the journal, without the credentials in shell lines."""
        return self.model_dump() | {
            key: tuple(map(redact_assignments, getattr(self, key)))
            for key in ("job_options", "job_setup")
        }

    @model_validator(mode="after")
    def _reject_conflicting_options(self) -> Self:
        if set(self.failure_values) & set(self.valid_values):
            raise ValueError("a value cannot be in both failure_values and valid_values")
        if self.scheduler is None and (self.account or self.job_options or self.job_setup):
            raise ValueError("account, job_options and job_setup need a scheduler")
        if self.scheduler is not None and (self.address or self.fill_idle):
            raise ValueError("address and fill_idle are for Ray, which a scheduler replaces")
        return self


def parse_time_limit(time: str) -> int:
    """Convert a time limit in any of Slurm's formats to seconds."""
    if not (match := _TIME.fullmatch(time)):
        raise ValueError('it must be minutes, "HH:MM:SS" or "D-HH:MM:SS"')
    days, *groups = match.groups()
    fields = [int(field) for field in groups if field is not None]
    units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(n * unit for n, unit in zip(fields, units, strict=False))


class Slurm(ConfigModel):
    """The [slurm] table: the resources that `redouble slurm` requests."""

    nodes: PositiveInt = 1
    time: str = "01:00:00"
    margin: int | None = Field(default=None, ge=1, le=_MAX_MARGIN)  # seconds before the limit
    partition: Line | None = None
    account: Line | None = None
    qos: Line | None = None
    cpus_per_node: PositiveInt | None = None  # None: whole nodes
    gpus_per_node: PositiveInt | None = None
    memory: Annotated[str, AfterValidator(_normalise_memory)] | None = None  # per node
    custom: dict[str, Annotated[float, Field(gt=0)]] = Field(default={})  # Ray resources, per node
    options: tuple[Annotated[Line, AfterValidator(_require_long_option)], ...] = ()  # for sbatch
    setup: tuple[str, ...] = ()  # shell lines, such as "module load gsl"
    max_requeues: int = Field(default=100, ge=0)

    @property
    def margin_seconds(self) -> int:
        """The seconds before the time limit from which no run is started."""
        return self.margin or min(max(parse_time_limit(self.time) // 10, 15), 1800)

    @property
    def memory_bytes(self) -> int | None:
        if self.memory is None:
            return None
        return int(self.memory[:-1]) * 1024 ** ("KMGT".index(self.memory[-1]) + 1)

    @field_validator("time", mode="before")
    @classmethod
    def _validate_time(cls, time: object) -> str:
        if parse_time_limit(str(time)) < 60:
            raise ValueError("it must be at least a minute")
        return str(time)

    @model_validator(mode="after")
    def _validate_margin(self) -> Self:
        if self.margin_seconds >= parse_time_limit(self.time):
            raise ValueError(f"a margin of {self.margin} s leaves nothing of time = {self.time!r}")
        return self
