"""The test problems of the studies of the default model."""
