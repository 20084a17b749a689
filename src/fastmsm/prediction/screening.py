"""What a screening test looks for: its sensitivity, and the mean sojourn."""

from __future__ import annotations

import math
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing
from fastmsm.model.records.chances import readings_of
from fastmsm.model.structure import Structure
from fastmsm.prediction import intervals
from fastmsm.prediction.expected_time import sojourn_of
from fastmsm.prediction.given import Needs
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.quantities import Amounts


def screening_summary(
    predictor: Predictor,
    start: Any = 0,
    covariates: Any = None,
    *,
    state: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The mean sojourn time in the state that screening looks for, and the test's sensitivity.

    Both rows hold the `correlation` of the two estimates. The sojourn leaves out any stayers.

    Parameters
    ----------
    state
        By default, the one after the first that can be misread.
    """
    model = predictor.model
    sought = _screened_state(model, state)
    needs = Needs(reading_formulas(model))
    ask = Prediction(predictor, math.inf, start, covariates, None, options, needs)
    sojourn, profiles = sojourn_of(ask, [sought], of_movers=True), ask.profiles

    def quantity(phi: Floats) -> Amounts:
        chances = np.maximum(readings_of(ask.parameters, phi, sought, ask.people.z), 0)
        both = Amounts.beside([sojourn(phi), Amounts.chances(chances).items([sought])])
        return profiles.averaged(both)

    items = {"quantity": ["mean sojourn time", "sensitivity"], "state": [model.states[sought]] * 2}
    if profiles.versus is not None:
        return ask.table(quantity, items, timed=False, averaged=True)
    values = ask.intervals(quantity)._asdict()
    correlation = np.full(len(values["se"]), np.nan)
    if ask.solution is not None and (known := (values["se"] > 0).all(axis=1)).any():
        correlation[known] = intervals.correlation(quantity, ask.solution, ask.replicates)[known]
    values["correlation"] = np.column_stack([correlation, correlation])
    return ask.profiles.tidy(items, values, False)


def is_screening(model: Structure) -> bool:
    """Whether the model is a row of three or more states, of which a hidden one can be missed."""
    k, moves = len(model.states), {(move.source, move.target) for move in model.transitions}
    in_a_row = moves == {(r, r + 1) for r in range(k - 1)}
    return in_a_row and any(0 < true < k - 1 and read == 0 for true, read in model.misread)


def reading_formulas(model: Structure) -> list[str]:
    """Those that act on misreadings."""
    misreadings = (p for p in model.record_parameters(()) if p.kind == "misread")
    return list(dict.fromkeys(filter(None, map(model.formula_on, misreadings))))


def _screened_state(model: Structure, given: Any) -> int:
    misread = sorted({true for true, _ in model.misread})
    choices = [r for r in misread if r > 0] or misread
    if given is not None:
        choices = [r for r in misread if r == model.state_index(given, "state")]
    if not choices:
        raise ModelError(
            "The model gives the test no chance to miss the state, so it has no sensitivity. "
            'Add one, as in misread=["2>1"], or use sojourn().'
        )
    if len(choices) > 1:
        names = listing(model.states[r] for r in choices)
        raise ModelError(f"Several states can be misread ({names}). Choose one with state=.")
    return choices[0]
