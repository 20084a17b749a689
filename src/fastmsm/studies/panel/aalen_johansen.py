"""The Aalen-Johansen estimate: the shares of the states over time, with no model of the hazards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fastmsm.errors import DataError, DataWarning, warn
from fastmsm.model.structure import Structure
from fastmsm.studies.base import Study
from fastmsm.studies.panel.product_limit import are_all_dated, occupancy_seen
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.partitioned import Partitioned


def aalen_johansen(
    study: Study,
    times: Any,
    start: float | None = None,
    *,
    by: str | Sequence[str] | None = None,
    from_state: object = None,
    level: float | None = 0.95,
    weights: str | None = None,
    model: Structure | None = None,
) -> pd.DataFrame:
    """The share of people in each `state` at each `time`, from dated moves alone.

    The table is like `Fit.occupancy`'s. Standard errors are Greenwood's, and intervals are on the
    logit scale. After the last time that anyone was followed, the estimate is missing.

    Parameters
    ----------
    study
        `Episodes`, or `EventTimes` or a `Panel` in which every move is dated.
    times
        One time or several.
    start
        When the curves begin. By default, at the earliest entry. With delayed entry, choose a
        time by which many people are at risk.
    by
        Columns whose values, in each subject's first row, make the groups.
    from_state
        Everyone's state at `start`. By default, the shares of those who were followed then.
    level
        Of the intervals. None leaves them out.
    weights
        Whether the study's `weight=` holds "frequency" or "survey" weights. By default, whole
        numbers are frequencies.
    model
        Gives the names and the order of the states. Its hazards are not used.
    """
    if not isinstance(study, Study | Partitioned):
        raise DataError(f"aalen_johansen takes a study, not a {type(study).__name__}.")
    if model is None and isinstance(study, Study):
        model = study.any_moves()
    elif model is not None:
        model = Structure([move.name for move in model.transitions], states=model.states)
    visits = study.check(model)
    if not isinstance(visits, Visits) or not are_all_dated(visits):
        raise DataError(
            "aalen_johansen needs the date of every move, as in Episodes, EventTimes with "
            "(status, time) alone, or Panel(exact=True), and no born_in=. For states that are seen "
            "at visits, fit a model and use its prevalence()."
        )
    if visits.dropped:
        warn(" ".join(visits.dropped), DataWarning)
    return occupancy_seen(visits, times, start, by, from_state, level, weights)
