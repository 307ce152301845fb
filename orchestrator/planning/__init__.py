"""What to evaluate next, and when to stop."""
