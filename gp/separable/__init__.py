"""The paper's model: a task covariance R times an input kernel Q (Bonilla et al., 2008)."""
