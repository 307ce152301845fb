"""Covariance functions. They do not depend on designs or solvers."""
