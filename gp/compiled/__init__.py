"""Compiled code: the decorator, vector arithmetic and threads."""
