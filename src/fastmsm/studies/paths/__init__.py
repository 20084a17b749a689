"""Counts of paths: all that is special to that design."""
