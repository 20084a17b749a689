"""Forecasts for a cross-section: each person's state, given their age and their sampling."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.inference.goodness.forecasts import (
    CENSORED_NOTE,
    Forecasts,
    carried,
    normalised,
    shared_out,
)
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.transformed import TransformedObjective
from fastmsm.simulation.recording import misreading
from fastmsm.studies.cross_section.study import Examinations


def forecast_examinations(records: Examinations, objective: LocalObjective, x: Floats) -> Forecasts:
    parameters, n = objective.parameters, len(records.age)

    def expected_at(x: Floats) -> Floats:
        phi = parameters.to_phi(x)
        if isinstance(objective, TransformedObjective):
            chances, _ = objective.state_probabilities(phi)
            return np.maximum(objective.counted_probabilities(chances), 0)[objective.row_of]
        born = np.zeros((n, len(records.model.states)))
        born[:, records.born_in] = 1
        layout = objective.blocks[0].layout
        chances = carried(layout, objective.engine, phi, born, np.zeros(n), records.age, records.z)
        if records.is_selected:
            chances *= records.fractions[records.pattern]
        return normalised(chances) @ misreading(parameters, x)

    expected, members = expected_at(x), records.codes.members[records.code]
    censored = bool((members.sum(axis=1) > 1).any())
    return Forecasts(
        outcome_name="state",
        outcomes=records.codes.labels[: expected.shape[1]],
        observed=shared_out(members, expected),
        expected=expected,
        is_draw=np.ones(n, dtype=bool),
        unit=np.arange(n),
        row=records.row,
        time=records.age,
        interval=records.age,
        expected_at=None if censored else expected_at,
        notes=(CENSORED_NOTE,) if censored else (),
    )
