"""How often a met tolerance is truly met."""

from experiments.stopping.command import main

__all__ = ["main"]
