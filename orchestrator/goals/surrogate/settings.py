"""The surrogate goal has no settings of its own."""

from redouble.orchestrator.schema import GoalSettings


class SurrogateSettings(GoalSettings):
    description = '`"surrogate"`: predictions at all inputs'
    sort_order = 0


SETTINGS = SurrogateSettings
