"""How far each measurement lies from what the subject's earlier rows foretold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.inference.decoding import Decoder
from fastmsm.model.records.values import outcome_values

_FURTHEST = 37.0  # a normal tail beyond this underflows


def measurements_of(decoder: Decoder, what: str) -> dict[str, Floats]:
    """Each outcome's values by record, NaN where it is missing."""
    outcomes, measured = decoder.visits.model.outcomes, decoder.visits.measured
    if not outcomes or measured is None:
        raise ModelError(
            f"{what} is for a model with outcomes=. For states that are recorded, "
            "see goodness_of_fit()."
        )
    return dict(zip(outcomes, measured, strict=True))


def outcome_residuals(decoder: Decoder, x: Floats, seed: Any = 0) -> pd.DataFrame:
    """A row for each measurement. The residuals of a right model are standard normal."""
    parameters, rng = decoder.parameters, np.random.default_rng(seed)
    measured, phi = measurements_of(decoder, "residuals()"), parameters.to_phi(x)
    foreseen, tables, records = decoder.foreseen(phi), [], []
    for column, outcome in parameters.model.outcomes.items():
        seen = np.flatnonzero(~np.isnan(measured[column]))
        y, z = measured[column][seen], decoder.visits.z[:, seen]
        # A count stands for a stretch of probability, and takes a random place in it.
        place = rng.random(len(y))
        total, expected, below, above = np.zeros((4, len(y)))
        for state, own in outcome_values(parameters, column).items():
            values, chance = own.under(phi, z), foreseen[seen, state]
            step = np.exp(outcome.log_density(y, values)) if outcome.is_discrete else 0
            total += chance
            expected += chance * outcome.mean(values)
            below += chance * (outcome.below(y - outcome.is_discrete, values) + place * step)
            above += chance * (outcome.above(y, values) + (1 - place) * step)
        with np.errstate(invalid="ignore"):
            residual = np.where(below < above, ndtri(below / total), -ndtri(above / total))
            columns = {"observed": outcome.written(y), "expected": expected / total}
        residual = residual.clip(-_FURTHEST, _FURTHEST)
        tables.append(pd.DataFrame({"outcome": column, **columns, "residual": residual}))
        records.append(seen)
    table = decoder.table(pd.concat(tables), np.concatenate(records))
    return table.drop(columns="recorded")
