"""The default model's error versus its peers' errors, on the same runs."""

from experiments.accuracy.command import main

__all__ = ["main"]
