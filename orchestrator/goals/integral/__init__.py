"""The integral goal: an output's mean over the input distribution."""
