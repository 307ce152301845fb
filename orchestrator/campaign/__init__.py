"""`Campaign` and its loop of rounds: plan, dispatch, journal, refit, track."""
