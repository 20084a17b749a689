"""Start values for outcomes: the measurements in clusters, one for each state."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.estimation.record_scales import spread_of
from fastmsm.likelihood.record_moments import RecordMoments
from fastmsm.model.declarations import Link
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.outcomes import Outcome
from fastmsm.model.records.values import outcome_values

_ROUNDS = 6  # of Lloyd's algorithm; the climb does the rest
_BLUR = 0.05  # the weight of other clusters' counts in a start, which keeps chances off 0
_LEAST_KNOWN = 10  # rows known to be in a state, for its start to come from them alone


def measured_states(parameters: Parameters) -> list[int]:
    """The states that have some outcome."""
    return sorted(
        {r for name in parameters.model.outcomes for r in outcome_values(parameters, name)}
    )


def with_outcome_starts(
    parameters: Parameters, records: RecordMoments | None, known: Floats
) -> Floats:
    """`known` is an x. Its outcomes that are NaN get clusters in rising order."""
    if records is None or not parameters.model.outcomes:
        return known
    clusters = Clusters(parameters, records)
    return clusters.start(0, tuple(range(len(clusters.states))), known)


class Clusters:
    """Several ways to split the sample, and the outcomes' parameters in each part."""

    def __init__(self, parameters: Parameters, records: RecordMoments) -> None:
        self.parameters, self.records = parameters, records
        self.states, self.outcomes = measured_states(parameters), parameters.model.outcomes
        self._values = [outcome_values(parameters, name) for name in self.outcomes]
        if not records.clusters:
            records.clusters.extend(self._estimates(part) for part in self._splits())
        self.estimates = records.clusters  # each: parts, then known states x all parameters

    def start(self, split: int, order: tuple[int, ...], known: Floats) -> Floats:
        """`known`, filled in so that the i-th state has the cluster `order[i]`."""
        parameters, estimates, first = self.parameters, self.estimates[split], 0
        total, count = np.zeros((2, parameters.size))
        for outcome, by_state in zip(self.outcomes.values(), self._values, strict=True):
            own = slice(first, first := first + len(outcome.parameters))
            for r, values in by_state.items():
                i = self.states.index(r)
                found = estimates[len(order) + i, own]
                slots = [slot for slot in values.slots if slot < parameters.size]
                total[slots] += estimates[order[i], own] if np.isnan(found).any() else found
                count[slots] += 1
        values, given = total / np.maximum(count, 1), parameters.to_values(known)
        for members in parameters.sets:  # what is given of a set leaves less for the rest
            is_given = (members > 0) & ~np.isnan(known)
            if is_given.any() and count[members > 0].all():
                room = (1 - members[is_given] @ given[is_given]) / (
                    1 - members @ (values * is_given)
                )
                values[members > 0] *= room
        x = np.where(count > 0, parameters.to_x(values), np.nan)
        terms = self.records.terms
        for value in set(terms.effects[:, 0].tolist()):  # the start is that of a typical row
            effects, sums = (
                terms.effects[terms.effects[:, 0] == value, 1],
                self.records.products[value],
            )
            slot = terms.values[value, 0]
            x[slot] -= np.nan_to_num(known[effects]) @ sums[0, 1:] / (sums[0, 0] * count[slot] or 1)
        return np.where(np.isnan(known), x, known)

    def _positions(self) -> Floats:
        """outcomes x rows: standardised, clipped, net of their covariates, and NaN if missing."""
        y, effects = self.records.y, self.records.terms.effects
        positions = np.full((len(self.outcomes), y.shape[1]), np.nan)
        for i, outcome in enumerate(self.outcomes.values()):
            if not (seen := ~np.isnan(y[i])).any():
                continue
            position = outcome.position(y[i, seen])
            position = (position - position.mean()) / spread_of(position)
            position = np.clip(position - np.sort(position)[len(position) // 2], -5, 5)
            measures = self.records.terms.measures
            columns = effects[np.isin(effects[:, 0], measures[measures[:, 3] == i, 2]), 2]
            if columns.size:
                design = y[np.unique(columns)][:, seen].T
                design = design - design.mean(axis=0)
                position -= design @ np.linalg.lstsq(design, position, rcond=None)[0]
            positions[i, seen] = (position - position.mean()) / (position.std() or 1)
        return positions

    def _splits(self) -> Iterator[Positions]:
        """k-means on all outcomes; equal slices; then k-means on each outcome alone."""
        positions, n_parts = self._positions(), len(self.states)
        seen, filled = ~np.isnan(positions), np.nan_to_num(positions)
        axis = np.linalg.eigh(filled @ filled.T)[1][:, -1]
        slices = _slices(np.copysign(1, axis[0]) * axis @ filled, n_parts)
        yield _k_means(filled, seen, slices, n_parts)
        yield slices
        for i in range(len(filled) if len(filled) > 1 else 0):
            yield _k_means(filled[i : i + 1], seen[i : i + 1], _slices(filled[i], n_parts), n_parts)

    def _estimates(self, part: Positions) -> Floats:
        records, rows = self.records, []
        for i, outcome in enumerate(self.outcomes.values()):
            seen = ~np.isnan(records.y[i])
            y, weight = records.y[i, seen], records.weight[seen]
            inside = [part[seen] == j for j in range(len(self.states))]
            found = [_estimate(outcome, y, weight, own) for own in inside]
            for r in self.states:
                own = records.state[seen] == r
                is_enough = own.sum() >= _LEAST_KNOWN
                found.append(_estimate(outcome, y, weight, own) if is_enough else found[0] * np.nan)
            rows.append(found)
        return np.hstack(rows)


def _estimate(outcome: Outcome, y: Floats, weight: Floats, inside: Floats) -> Floats:
    if not len(y):
        return np.full(len(outcome.parameters), 1 / (outcome.size + 1))
    if outcome.is_discrete or not inside.any() or np.ptp(y[inside]) == 0:
        inside = inside + _BLUR * max(inside.mean(), 1 / len(y))
    found = np.array(outcome.estimate(y, weight * inside))
    for i, p in enumerate(outcome.parameters):
        if p.link is Link.LOGIT:
            found[i] = 0.98 * found[i] + 0.02 / outcome.size if outcome.is_discrete else found[i]
        elif p.link is Link.LOG:
            found[i] = found[i] or 1.0
    return found


def _slices(score: Floats, n_parts: int) -> Positions:
    part = np.empty(len(score), dtype=np.intp)
    part[np.argsort(score, kind="stable")] = np.arange(len(score)) * n_parts // max(len(score), 1)
    return part


def _k_means(filled: Floats, seen: Floats, part: Positions, n_parts: int) -> Positions:
    for _ in range(_ROUNDS):
        inside = (part[:, None] == np.arange(n_parts)).astype(float)
        centres = filled @ inside / np.maximum(seen @ inside, 1)
        nearest = (seen.T @ centres**2 - 2 * filled.T @ centres).argmin(axis=1)
        if (nearest == part).all() or np.bincount(nearest, minlength=n_parts).min() < 3:
            break
        part = nearest
    return part
