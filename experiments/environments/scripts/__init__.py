"""Standalone scripts that run on older Pythons, without Redouble."""
