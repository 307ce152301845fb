"""Evaluates points: in the driver, on Ray actors, or as a scheduler's jobs."""
