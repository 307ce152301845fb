"""The runs that it takes to find the best design, versus Optuna's Gaussian process sampler."""

from experiments.optimum.command import main

__all__ = ["main"]
