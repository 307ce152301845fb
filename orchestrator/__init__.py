"""Campaigns: plan, dispatch, journal, refit, track."""
