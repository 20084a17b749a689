"""Old names, until their callers have moved."""

from typing import Any

from fastmsm.results.confidence import check_method

__all__ = ["Uncertainty", "check_method"]
Uncertainty = Any
