"""The goals of a campaign. Each is a subpackage, and adding one changes no other package.

The goal NAME needs `NAME/settings.py`, whose `SETTINGS` is a subclass of `GoalSettings`, and
`NAME/goal.py`, whose `GOAL` is a subclass of `Goal`. What it stores for each round is a subclass of
`GoalAnswer`. Its `__init__.py` and `settings.py` must load no NumPy.
"""
