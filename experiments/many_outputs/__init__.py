"""Many outputs: the reduced basis versus surmise, and a field of 10,000 entries."""

from experiments.many_outputs.command import main

__all__ = ["main"]
