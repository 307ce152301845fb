"""How often a plate with a hole yields, by CalculiX: docs/studies/plate.md."""
