"""Text formatting and plots of results. The result classes import this package."""
