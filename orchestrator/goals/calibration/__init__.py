"""The calibration goal: the posterior of a simulator's inputs, given measurements.

The modules take functions that predict on the unit cube. Samplers work in normal scores,
z = ndtri(u), where the inputs' distribution is the standard normal one.
"""
