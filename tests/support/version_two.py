"""The campaign in tests/fixtures/campaign-v2, which has every kind of run and of correction."""

import numpy as np

INPUTS = {"length": (1.0, 3.0), "ribs": range(2, 5), "metal": ["steel", "brass"]}
TASKS, OUTPUTS = ["coarse", "fine"], ["sag", "mass"]


def add_outputs(runs):
    """Return the table `runs` with its output columns filled in."""
    softness = np.where(runs["metal"] == "brass", 2.0, 1.0)
    sag = softness * runs["length"] ** 3 / runs["ribs"]
    sag = np.where(runs["task"] == "fine", sag, 0.9 * sag + np.sin(runs["length"]))
    return runs.assign(sag=sag, mass=runs["length"] * (1 + runs["ribs"] / 4))
