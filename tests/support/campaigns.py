"""Small simulators and quick campaigns for tests."""

import numpy as np

from redouble import Campaign, FunctionSimulator

BEAM_INPUTS = {"length": (1.0, 3.0), "load": (10.0, 20.0)}
CHEAP_MODEL = {"warp": "none", "max_steps": 5}
BEAM_MEAN = 13 / 3 * 15  # of length^2 * load


def beam(x, task):
    length, load = x[..., 0], x[..., 1]
    exact = length**2 * load
    return exact if task == "fine" else 0.9 * exact + np.sin(3 * length)


def create_beam_simulator(function=beam, **options):
    settings = {"inputs": BEAM_INPUTS, "tasks": ["coarse", "fine"], "costs": [1, 10], **options}
    return FunctionSimulator(function, **settings)


def create_local_campaign(simulator, directory, **options):
    """Return a campaign that runs in this process, with no Ray, MLflow or terminal output."""
    settings = {"workers": 0, "tracking": False, "progress": False, **options}
    return Campaign(simulator, directory=directory, **settings)


def create_cheap_campaign(simulator, directory, **options):
    """Return a local campaign that fits the default model at a third of its usual cost."""
    return create_local_campaign(simulator, directory, **{"model": CHEAP_MODEL, **options})
