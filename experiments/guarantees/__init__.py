"""The default model's guarantees, measured on generated simulators."""

from experiments.guarantees.command import main

__all__ = ["main"]
