"""A simulator's inputs: their names, their coordinates on the unit cube, and their distribution."""

from redouble.simulators.inputs.marginals import validate_names
from redouble.simulators.inputs.named import Inputs

__all__ = ["Inputs", "validate_names"]
