"""Multitask Gaussian processes on the unit cube: arrays in, arrays out."""
