"""What a round of the probability goal stores."""

from pydantic import Field

from redouble.orchestrator.goals.answer import GoalAnswer, StoredFloat


class ProbabilityAnswer(GoalAnswer):
    goal_name = "probability"

    event: str
    mean: StoredFloat
    low: StoredFloat  # the 95% interval, for all inputs
    high: StoredFloat
    where_runs_succeed: list[StoredFloat] | None = None  # that interval, given a successful run
    objection: str | None = None
    surrogate_bound: StoredFloat | None = None  # the error bound, but for the failure region
    warnings: list[str] = Field(default=[])

    def get_metrics(self) -> dict[tuple[str, ...], float]:
        return {("probability", key): getattr(self, key) for key in ("mean", "low", "high")}
