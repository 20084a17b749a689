"""Moved."""

from fastmsm.studies.cross_section.transformed import TransformedObjective  # noqa: F401
