"""Start values for outcomes: the measurements in clusters, one for each state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.estimation.record_scales import spread_of
from fastmsm.likelihood.record_moments import RecordMoments
from fastmsm.model.declarations import Link
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.outcomes import Outcome
from fastmsm.model.records.values import outcome_values

_ROUNDS = 4  # of Lloyd's algorithm; the climb does the rest
_FAR = 0.985  # the quantile of distance that counts as furthest: beyond it lie outliers
_BLUR = 0.05  # the weight of other clusters' counts in a start, which keeps chances off 0
_LEAST_KNOWN = 10  # rows known to be in a state, for its start to come from them alone


def hidden_states(parameters: Parameters, records: RecordMoments | None) -> list[int]:
    """The states that have some outcome, and are not always recorded: those that need a cluster."""
    assert records is not None
    measured = {r for own in parameters.model.outcomes.values() for r in own.states or ()}
    return sorted(measured & records.hidden or measured)


def with_outcome_starts(
    parameters: Parameters, records: RecordMoments | None, known: Floats
) -> Floats:
    """`known` is an x. Its outcomes that are NaN get clusters in rising order."""
    is_open = np.isnan(known) & [p.kind == "outcome" for p in parameters.by_slot]
    if records is None or not is_open.any():
        return known
    clusters = Clusters(parameters, records)
    return np.asarray(clusters.starts([(0, tuple(range(len(clusters.states))))], known)[0])


class Clusters:
    """Several ways to split the sample, and the outcomes' parameters in each part."""

    def __init__(self, parameters: Parameters, records: RecordMoments) -> None:
        self.parameters, self.records = parameters, records
        self.states, self.outcomes = hidden_states(parameters, records), parameters.model.outcomes
        clustered = np.zeros(len(parameters.model.states) + 1, bool)
        clustered[[*self.states, -1]] = True
        self.seen = ~np.isnan(records.y[: len(self.outcomes)]) & clustered[records.state]
        if "clusters" not in records.kept:
            records.kept["clusters"] = [self._estimates(part) for part in self._splits()]
        self.estimates: list[Floats] = records.kept["clusters"]  # each: clusters x parameters
        # By parameter of each state: its slot, state, column of the estimates, and known value.
        places, first = [], 0
        for i, (name, outcome) in enumerate(self.outcomes.items()):
            for r, values in outcome_values(parameters, name).items():
                own = (records.state == r) & ~np.isnan(records.y[i])
                found = np.full(len(outcome.parameters), np.nan)
                if own.sum() >= _LEAST_KNOWN:
                    found = _estimate(outcome, records.y[i, own], records.weight[own], own[own])
                elif r not in self.states:
                    seen = ~np.isnan(records.y[i])
                    found = _estimate(outcome, records.y[i, seen], records.weight[seen], own[seen])
                slots = [slot for slot in values.slots if slot < parameters.size]
                rank = self.states.index(r) if r in self.states else 0
                places += [(slot, rank, first + j, found[j]) for j, slot in enumerate(slots)]
            first += len(outcome.parameters)
        self._slot, self._rank, self._column, self._known = map(np.array, zip(*places, strict=True))

    def starts(self, choices: Sequence[tuple[int, tuple[int, ...]]], known: Floats) -> Floats:
        """`known`, filled in for each (split, order): the i-th state has the cluster `order[i]`."""
        parameters, terms = self.parameters, self.records.terms
        found = [
            self.estimates[s][np.take(order, self._rank), self._column] for s, order in choices
        ]
        is_slot = self._slot[:, None] == np.arange(parameters.size)
        count, given = is_slot.sum(axis=0), parameters.to_values(known)
        values = (
            np.where(np.isnan(self._known), found, self._known) @ is_slot / np.maximum(count, 1)
        )
        for members in parameters.sets:  # what is given of a set leaves less for the rest
            own = (members > 0) & ~np.isnan(known) & (count > 0)
            if own.any():
                room = (1 - members[own] @ given[own]) / (1 - values[:, own] @ members[own])
                values[:, members > 0] *= room[:, None]
        x = np.where(count > 0, parameters.to_x(values), np.nan)
        for value in set(terms.effects[:, 0].tolist()):  # the start is that of a typical row
            effects = np.nan_to_num(known[terms.effects[terms.effects[:, 0] == value, 1]])
            slot, (total, *sums) = terms.values[value, 0], self.records.products[value][0]
            x[:, slot] -= effects @ sums / (total * count[slot] or 1)
        return np.where(np.isnan(known), x, known)

    def _positions(self) -> Floats:
        """outcomes x rows: standardised, clipped, net of their covariates, and NaN if missing."""
        y, effects = self.records.y, self.records.terms.effects
        positions = np.full((len(self.outcomes), y.shape[1]), np.nan)
        for i, outcome in enumerate(self.outcomes.values()):
            if not (seen := self.seen[i]).any():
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
        """k-means from equal slices; those slices; k-means from rows far apart; each outcome's."""
        positions, n_parts = self._positions(), len(self.states)
        seen, filled = ~np.isnan(positions), np.nan_to_num(positions)
        axis = np.linalg.eigh(filled @ filled.T)[1][:, -1]
        axis *= np.copysign(1, axis[0])
        slices = _slices(axis @ filled, n_parts)
        yield _k_means(filled, seen, slices, n_parts)
        if n_parts > 2:
            yield slices
            # Slices cut a large cluster up, and lump the small ones.
            yield _k_means(filled, seen, _far_apart(filled, seen, n_parts, axis), n_parts)
        for own, has in zip(filled, seen, strict=True) if len(filled) > 1 else ():
            if n_parts == 2:  # in one dimension, k-means would stay near the mean
                yield (own > 0).astype(np.intp)
            else:
                yield _k_means(own[None], has[None], _slices(own, n_parts), n_parts)

    def _estimates(self, part: Positions) -> Floats:
        records, rows = self.records, []
        for i, outcome in enumerate(self.outcomes.values()):
            seen = self.seen[i]
            y, weight = records.y[i, seen], records.weight[seen]
            inside = [part[seen] == j for j in range(len(self.states))]
            rows.append([_estimate(outcome, y, weight, own) for own in inside])
        return np.hstack(rows)


def _estimate(outcome: Outcome, y: Floats, weight: Floats, inside: Flags) -> Floats:
    if not len(y):
        return np.full(len(outcome.parameters), 1 / (outcome.size + 1))
    blur = 0.0
    if outcome.is_discrete or not inside.any() or np.ptp(y[inside]) == 0:
        blur = _BLUR * max(inside.mean(), 1 / len(y))
    found = np.array(outcome.estimate(y, weight * (inside + blur)))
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


def _far_apart(filled: Floats, seen: Flags, n_parts: int, axis: Floats) -> Positions:
    """Each row's nearest among centres that are each far from those before, in rising order."""
    centres = [np.median(filled, axis=1)]
    while True:
        distances = np.array([(seen * (filled - c[:, None]) ** 2).sum(axis=0) for c in centres])
        if len(centres) == n_parts:
            return np.asarray(distances[np.argsort(np.array(centres) @ axis)].argmin(axis=0))
        by_distance = np.argsort(distances.min(axis=0))
        centres.append(filled[:, by_distance[int(_FAR * (len(by_distance) - 1))]])


def _k_means(filled: Floats, seen: Flags, part: Positions, n_parts: int) -> Positions:
    for _ in range(_ROUNDS):
        inside = (part == np.arange(n_parts)[:, None]).astype(float)
        centres = inside @ filled.T / np.maximum(inside @ seen.T, 1)
        nearest = (centres**2 @ seen - 2 * centres @ filled).argmin(axis=0)
        if (nearest == part).all() or np.bincount(nearest, minlength=n_parts).min() < 3:
            break
        part = nearest
    return part
