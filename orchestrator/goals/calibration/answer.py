"""What a round of the calibration goal stores."""

from typing import Any

from redouble.orchestrator.goals.answer import GoalAnswer, StoredFloat
from redouble.orchestrator.goals.calibration.goodness_of_fit import GoodnessOfFit

_METRIC_NAMES = {"5%": "q05", "50%": "median", "95%": "q95", "sd": "sd"}


class CalibrationAnswer(GoalAnswer):
    """The first four fields are those of `Posterior.to_dict`."""

    goal_name = "calibration"

    parameters: dict[str, dict[str, StoredFloat]]  # the rows of `Posterior.summary`
    best: dict[str, Any]
    goodness_of_fit: GoodnessOfFit
    warnings: list[str]
    infers_sd: bool = False
    sampler_error: str | None = None  # set if the chains did not converge
    between_entries: StoredFloat = 0.0  # the fraction of the error that interpolation causes

    def get_metrics(self) -> dict[tuple[str, ...], float]:
        return {
            **{("goodness_of_fit", key): x for key, x in vars(self.goodness_of_fit).items()},
            **{
                ("posterior", parameter, name): row[column]
                for parameter, row in self.parameters.items()
                for column, name in _METRIC_NAMES.items()
            },
        }
