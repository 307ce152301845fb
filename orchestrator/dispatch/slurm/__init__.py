"""Campaigns as Slurm jobs."""
