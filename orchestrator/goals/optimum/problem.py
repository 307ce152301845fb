"""The optimisation problem: one objective, constraints on outputs, and the inputs to choose."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from redouble.orchestrator.errors import CampaignError, build_name_error, get_index
from redouble.orchestrator.goals.optimum.space import DesignSpace
from redouble.orchestrator.runs import map_columns, to_names
from redouble.simulators.inputs import Inputs

_SIGNS = {"below": 1.0, "above": -1.0}
_KEYS = (*_SIGNS, "probability")
_MIN_PROBABILITY, _MAX_PROBABILITY = 0.5, 0.99999  # above, 2^20 samples hold too few violations


@dataclass(frozen=True)
class Objective:
    output: str
    sign: float  # sign x output is minimised
    limit = probability = None

    def __str__(self) -> str:
        return f"{'least' if self.sign > 0 else 'greatest'} {self.output}"


@dataclass(frozen=True)
class Constraint:
    output: str
    sign: float  # sign x output <= sign x limit
    limit: float
    probability: float | None = None  # of a chance constraint; None constrains the mean

    def __str__(self) -> str:
        text = f"{self.output} {'<=' if self.sign > 0 else '>='} {self.limit:.12g}"
        return f"{text} with probability {self.probability:.8g}" if self.probability else text


@dataclass(frozen=True)
class OptimisationProblem:
    objective: Objective
    constraints: tuple[Constraint, ...]
    choose: tuple[str, ...] | None  # None: every input

    @classmethod
    def from_settings(
        cls,
        minimise: str | None,
        maximise: str | None,
        constraints: Mapping[str, Mapping[str, float]] | None,
        choose: str | Sequence[str] | None,
    ) -> Self:
        if (minimise is None) == (maximise is None):
            raise CampaignError("An optimum needs one objective: give `minimise` or `maximise`.")
        output = maximise if minimise is None else minimise
        if not isinstance(output, str):
            raise CampaignError(f"The objective must be the name of one output, not {output!r}.")
        if not isinstance(constraints, Mapping | None):
            raise CampaignError(
                '`constraints` must map outputs to limits, as in {"stress": {"below": 250}}, '
                f"not be {constraints!r}."
            )
        parsed = [c for pair in (constraints or {}).items() for c in _parse_constraints(*pair)]
        if choose is not None and not (isinstance(choose, Sequence) and len(choose)):
            raise CampaignError(f"`choose` must name at least one input, not be {choose!r}.")
        chosen = None if choose is None else to_names(choose)
        return cls(Objective(output, -1.0 if minimise is None else 1.0), tuple(parsed), chosen)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The objective's output, followed by the constrained outputs."""
        return tuple(dict.fromkeys([self.objective.output, *(c.output for c in self.constraints)]))

    def build_space(self, inputs: Inputs) -> DesignSpace:
        columns = (get_index("input", name, inputs.names) for name in self.choose or inputs.names)
        return DesignSpace(inputs, sorted(columns))

    def check(self, inputs: Inputs, outputs: tuple[str, ...] | None) -> None:
        """Raise CampaignError unless the problem is well defined for `inputs` and `outputs`."""
        chosen = self.build_space(inputs).chosen
        for column in chosen:
            if not np.isfinite(inputs.bounds[column]).all():
                raise CampaignError(
                    f"The input {inputs.names[column]!r} has no range to choose from. Give it one, "
                    "or leave it uncertain by naming only the others in `choose`."
                )
        for constraint in self.constraints:
            if constraint.probability and len(chosen) == len(inputs):
                raise CampaignError(
                    f"The limit on {constraint.output!r} has a probability, but no input is "
                    "uncertain. Name the design variables in `choose`; the others are uncertain."
                )
        for name, columns in map_columns(self.outputs, outputs).items() if outputs else ():
            if isinstance(columns, range):
                raise CampaignError(
                    f"An objective or a limit is of one number, and {name!r} is a curve. Name one "
                    f"entry of a curve, such as {(outputs or ())[columns[0]]!r}."
                )


def _parse_constraints(output: str, table: Any) -> list[Constraint]:
    if not isinstance(table, Mapping):
        raise CampaignError(
            f'The limit on {output!r} must be a table such as {{"below": 250}}, not {table!r}.'
        )
    for key, value in table.items():
        if key not in _KEYS:
            raise build_name_error("key", key, _KEYS, f"the limit on {output!r}")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise CampaignError(f"{key!r} of {output!r} must be a finite number, not {value!r}.")
    if not table.keys() & _SIGNS:
        raise CampaignError(f"The limit on {output!r} needs `below` or `above`.")
    if table.get("above", -math.inf) >= table.get("below", math.inf):
        raise CampaignError(
            f"The limits on {output!r} leave no room: `above` must be less than `below`."
        )
    probability = float(table["probability"]) if "probability" in table else None
    if probability is not None and not _MIN_PROBABILITY <= probability <= _MAX_PROBABILITY:
        raise CampaignError(
            f"The probability of {output!r} is that of meeting its limit. It must be from "
            f"{_MIN_PROBABILITY} to {_MAX_PROBABILITY}, not {probability!r}."
        )
    keys = sorted(table.keys() & _SIGNS)
    return [Constraint(output, _SIGNS[key], float(table[key]), probability) for key in keys]
