"""Scenes that are too large to solve at once."""
