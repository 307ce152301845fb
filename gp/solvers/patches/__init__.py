"""The solver for many scattered runs: inducing points, and overlapping patches for the residual."""
