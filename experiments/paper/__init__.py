"""The paper's study: `python -m experiments paper`. docs/benchmarks/paper.md describes it."""

from experiments.paper.command import main

__all__ = ["main"]
