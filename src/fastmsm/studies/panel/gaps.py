"""The guess that a panel's times are gaps since the visit before."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.errors import listing
from fastmsm.io import Table
from fastmsm.studies.panel.runs import following, opens, previous


def gaps_complaint(
    table: Table, subject: Ints, ids: object, time: Floats, sure: bool, state: Ints | None = None
) -> str:
    """A message if the times look like gaps since the visit before, else "".

    Gaps show as rows kept together by subject that start from 0, then rise and fall. So do honest
    rows out of order, but their states change less often once they are sorted by time. With `sure`,
    the signs must be too many for chance; otherwise the rows are known to be faulty already.
    """
    follows = ~opens(subject)
    steps = np.diff(time, prepend=np.nan)
    falls = follows & (steps <= 0)
    if not falls.any() or (~follows).sum() > len(np.asarray(ids)):
        return ""
    later = follows & previous(follows)  # third rows and on
    opening = time[~follows & following(follows)]
    starts_from_zero = np.mean((opening == 0) | np.isnan(opening)) > 0.9
    if sure:
        strict = (later & (steps < 0)).sum()
        alike = starts_from_zero and len(opening) >= 10 and strict > max(0.3 * later.sum(), 5)
    else:
        alike = falls.sum() > max(0.25 * later.sum(), 2) and (starts_from_zero or falls.sum() >= 10)
    if not alike or (state is not None and _only_unsorted(subject, time, state, sure)):
        return ""
    at = int(falls.argmax())
    whose = np.asarray(ids)[np.unique(subject[falls])]
    return (
        f"{table.place(at - 1, at)}: the times look like gaps since the visit before. They fail to "
        f"rise for subject {listing(whose)}. Give times since one origin (the running sum of the "
        "gaps), or, if they are that already, sort each subject's rows by time."
    )


def _only_unsorted(subject: Ints, time: Floats, state: Ints, sure: bool) -> bool:
    """Whether the states speak for the times as they are, or the rows are sorted by state."""
    first = opens(subject)
    by_time = state[np.lexsort((time, np.cumsum(first)))]
    as_given, in_time = ((first | opens(s)).sum() for s in (state, by_time))
    is_grouped = as_given == len(pd.unique(subject * (state.max() + 2.0) + state))
    return bool(in_time - first.sum() < 0.95 * (as_given - first.sum()) or (sure and is_grouped))
