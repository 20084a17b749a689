"""Old names, until their callers have moved."""

from fastmsm.prediction.intervals import Estimates

Band = Estimates
