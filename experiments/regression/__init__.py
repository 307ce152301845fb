"""A recording of seeded results, to check that a refactoring does not change them."""

from experiments.regression.command import main

__all__ = ["main"]
