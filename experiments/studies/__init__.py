"""The manual's worked studies. `python -m experiments.studies.NAME` runs one."""
