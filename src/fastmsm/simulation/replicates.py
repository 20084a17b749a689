"""See `Records.redrawer`."""

from fastmsm.studies.base import Records, Redrawer

__all__ = ["Redrawer", "redrawer"]
redrawer = Records.redrawer
