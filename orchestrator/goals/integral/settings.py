"""The integral goal has no settings of its own, since every goal reports a weighted integral."""

from redouble.orchestrator.schema import GoalSettings


class IntegralSettings(GoalSettings):
    description = "`\"integral\"`: the output's mean over the inputs' distributions"
    sort_order = 1


SETTINGS = IntegralSettings
