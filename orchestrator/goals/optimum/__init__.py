"""The optimum goal: constrained Bayesian optimisation (docs/methods/optimum.md)."""
