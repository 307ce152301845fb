"""The default model and the policy on public simulators and irregular functions."""

from experiments.real.command import main

__all__ = ["main"]
