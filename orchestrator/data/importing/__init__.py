"""Imports existing runs from tables and from other campaigns."""
