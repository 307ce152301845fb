"""Exports a surrogate as a program of matrix operations, which NumPy or a browser executes."""
