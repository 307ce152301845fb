"""The typed form of `Round.answer`, which the journal stores as a JSON object."""

import math
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator

from redouble.orchestrator.storage.records import Round

# The journal stores NaN and infinity as null.
StoredFloat = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class GoalAnswer(BaseModel):
    """A goal's statistics for one round. Its fields are stored keys, so they keep their names."""

    goal_name: ClassVar[str]

    @classmethod
    def from_round(cls, summary: Round) -> Self:
        return cls.model_validate(summary.answer)

    @classmethod
    def find_in_round(cls, summary: Round) -> Self | None:
        """Return the round's answer, or None if the round was fitted for another goal."""
        return cls.from_round(summary) if summary.answer.get("goal") == cls.goal_name else None

    def to_record(self) -> dict[str, Any]:
        """Return the value of `Round.answer`. It omits the fields that were never set."""
        return {"goal": self.goal_name, **self.model_dump(exclude_unset=True)}

    def get_metrics(self) -> dict[tuple[str, ...], float]:
        """Return the MLflow metrics, each keyed by the components of its name."""
        return {}


class AnswerNotes(BaseModel):
    """The fields that the planner reads from any goal's answer that has them."""

    warnings: tuple[str, ...] = ()
    objection: str | None = None  # why there is no error bound, if too few runs are not the cause
