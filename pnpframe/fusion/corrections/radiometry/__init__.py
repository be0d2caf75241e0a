"""Gains, offsets and tone."""
