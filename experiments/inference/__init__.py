"""Campaigns that aim at a probability or a posterior, versus Sobol' points and PyVBMC."""

from experiments.inference.command import main

__all__ = ["main"]
