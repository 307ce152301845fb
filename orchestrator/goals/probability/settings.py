"""The settings of the probability goal."""

from redouble.orchestrator.schema import GoalSettings
from redouble.orchestrator.settings import define_setting


class ProbabilitySettings(GoalSettings):
    description = '[`"probability"`](../how-to/probabilities.md): how often a limit is passed'
    sort_order = 2
    default_tolerance = 0.05

    above: float | None = define_setting(
        None, "the limit of a probability, which the output exceeds; give it or `below`"
    )
    below: float | None = define_setting(
        None, "the limit of a probability, which the output falls below; give it or `above`"
    )


SETTINGS = ProbabilitySettings
