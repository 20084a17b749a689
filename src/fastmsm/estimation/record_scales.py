"""The units in which the parameters of records are searched, and how far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.likelihood.record_moments import RecordMoments
from fastmsm.model.declarations import Link
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.values import Values, outcome_values

# Of a measurement's whole spread. The likelihood has no bound as a state's goes to 0.
_LEAST_SPREAD = 1e-6


def record_metric(parameters: Parameters, records: RecordMoments | None) -> Floats:
    """slots x slots. A unit step moves a log or logit by 1, and a mean by the data's spread."""
    metric, unit = np.zeros((parameters.n_phi,) * 2), np.ones(parameters.n_phi)
    for values, spread in _with_spreads(parameters, records):
        unit[values.slots[0]] = spread
    in_terms = [] if records is None else records.terms.values[:, 0].tolist()
    for p in parameters.model.record_parameters(parameters.initial):
        slot = parameters.by_name[p.name].slot
        metric[slot, slot] += slot not in in_terms
    for value, products in enumerate([] if records is None else records.products):
        assert records is not None
        effects = records.terms.effects
        slots = np.array([in_terms[value], *effects[effects[:, 0] == value, 1]])
        mean = products / products[0, 0] if products[0, 0] else np.eye(len(slots))
        np.add.at(metric, (slots[:, None], slots), mean / unit[slots[0]] ** 2)
    return metric[: parameters.size, : parameters.size]


def least_spreads(parameters: Parameters, records: RecordMoments | None) -> Floats:
    """By slot: the lowest value to search of each standard deviation; -inf for the others."""
    least = np.full(parameters.size, -np.inf)
    for values, spread in _with_spreads(parameters, records):
        least[values.slots[1]] = _LEAST_SPREAD * spread
    return least


def spread_of(position: Floats) -> float:
    """A standard deviation that passes over the wildest values, and is never 0."""
    ordered = np.sort(position)
    tail = len(ordered) // 100
    for part in (ordered[tail : len(ordered) - tail], ordered):
        if len(part) and part[-1] > part[0]:
            return float(part.std())
    return float(abs(ordered).max(initial=0)) or 1.0


def _with_spreads(
    parameters: Parameters, records: RecordMoments | None
) -> Iterator[tuple[Values, float]]:
    """Of each state's outcomes that have a location and a spread in the data's own unit."""
    for i, (column, outcome) in enumerate(parameters.model.outcomes.items()):
        if records is not None and outcome.parameters[0].link is Link.IDENTITY:
            if (key := f"spread of {column}") not in records.kept:
                y = records.y[i]
                records.kept[key] = spread_of(outcome.position(y[~np.isnan(y)]))
            spread = records.kept[key]
            yield from ((values, spread) for values in outcome_values(parameters, column).values())
