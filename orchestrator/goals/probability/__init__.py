"""The probability goal: how often an output exceeds a threshold."""
