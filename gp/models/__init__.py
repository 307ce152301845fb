"""The public models."""

from redouble.gp.models.base import Model
from redouble.gp.models.dense import DenseMTGP
from redouble.gp.models.fast import FastMTGP
from redouble.gp.models.smooth import SmoothMTGP

__all__ = ["DenseMTGP", "FastMTGP", "Model", "SmoothMTGP"]
