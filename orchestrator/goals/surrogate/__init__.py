"""The surrogate goal: accurate predictions over all inputs."""
