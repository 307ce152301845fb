"""A scheduler job for each run."""
