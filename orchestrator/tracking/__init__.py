"""Mirrors campaigns and studies into MLflow. Importing this package does not import MLflow."""

from redouble.orchestrator.tracking.tracker import Tracker

__all__ = ["Tracker"]
