"""What a study's weights stand for: numbers of like people, or survey weights."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.studies.base import Records, are_counts
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.paths.study import PathCounts


def head_counts(records: Records, survey: bool) -> Floats:
    """By unit: how many people were seen. With `survey`, `weight=` holds survey weights."""
    if isinstance(records, Examinations) and records.heads is not None:
        if not are_counts(records.heads):
            raise ModelError(
                "The counts are not whole numbers, so it is not known how many people were seen. "
                "Give a row for each person with state= and weight=, or whole counts and weight=."
            )
        return np.rint(records.heads if survey else records.weight)
    if survey and not (isinstance(records, PathCounts) and are_counts(records.weight)):
        return np.ones(len(records.weight))
    return np.rint(records.weight)
