"""What start values and scaling need to know of the rows' own columns. Partitions' can be added."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastmsm._kernels.chains import Terms
from fastmsm._kernels.interface import Chains, Flags, Floats, Positions

_MOST_ROWS = 2048  # of a sample: it gives each state's mean to a few hundredths of its spread


@dataclass(frozen=True, eq=False)
class RecordMoments:
    """Sums over the steps, and a sample of those that have a measurement."""

    terms: Terms
    # By value of `terms`: over the steps that it has a part in, the weighted sums of products of
    # a 1 and the columns of its effects.
    products: list[Floats]
    y: Floats  # columns x rows
    weight: Floats
    state: Positions  # where the row alone settles it, else -1
    hidden: frozenset[int]  # the states that some row of the sample leaves in doubt
    kept: dict[str, Any] = field(default_factory=dict)  # what the search has made of the sample

    @classmethod
    def of(cls, chains: Chains) -> RecordMoments | None:
        if (terms := chains.terms) is None:
            return None
        weight, products = abs(np.repeat(chains.weight, np.diff(chains.offsets))), []
        for value, used in enumerate(_steps_of_values(chains, terms)):
            columns = chains.y[terms.effects[terms.effects[:, 0] == value, 2]]
            design = np.vstack([np.ones(len(weight)), columns])
            products.append(np.einsum("in,jn->ij", design * (weight * used), design))
        rows, share = _sampled(terms, chains.y, weight)
        allowed = chains.rows_at(np.ones(_n_phi(chains, terms)), chains.outcome[rows], rows) != 0
        state = np.where(allowed.sum(axis=1) == 1, allowed.argmax(axis=1), -1)
        hidden = frozenset(np.flatnonzero((state < 0) @ allowed).tolist())
        return cls(terms, products, chains.y[:, rows], weight[rows] * share, state, hidden)

    def __add__(self, other: RecordMoments) -> RecordMoments:
        y, weight = np.hstack([self.y, other.y]), np.append(self.weight, other.weight)
        rows, share = _sampled(self.terms, y, weight, 4 * _MOST_ROWS)
        products = [a + b for a, b in zip(self.products, other.products, strict=True)]
        state, hidden = np.append(self.state, other.state)[rows], self.hidden | other.hidden
        return RecordMoments(self.terms, products, y[:, rows], weight[rows] * share, state, hidden)


def _n_phi(chains: Chains, terms: Terms) -> int:
    indices = chains.entries[:, 0], terms.values[:, 0], terms.effects[:, 1]
    return int(max(index.max(initial=0) for index in indices)) + 1


def _steps_of_values(chains: Chains, terms: Terms) -> Flags:
    """values x steps."""
    used = np.zeros((len(terms.values), len(chains.start)), dtype=bool)
    for (_, _, first, column), density in zip(terms.measures, terms.densities, strict=True):
        used[first : first + density.size] = ~np.isnan(chains.y[column])
    for value, row, _ in terms.entries:
        used[value] |= chains.outcome == row
        used[value, chains.offsets[:-1]] |= chains.first == row
    for first, stop in terms.mixes:
        used[first:stop] = used[first:stop].any(axis=0)
    return used


def _sampled(
    terms: Terms, y: Floats, weight: Floats, most: int = _MOST_ROWS
) -> tuple[Positions, Floats]:
    """Rows spread evenly among those of each outcome, and how many each stands for."""
    share = np.full(len(weight), np.inf)
    for column in set(terms.measures[:, 3].tolist()):
        rows = np.flatnonzero(~np.isnan(y[column]) & (weight > 0))
        # Multiples of the golden ratio fall in step with no schedule of visits.
        taken = rows[np.arange(len(rows)) * 0.6180339887498949 % 1 * len(rows) < most]
        share[taken] = np.minimum(share[taken], len(rows) / max(len(taken), 1))
    rows = np.flatnonzero(share < np.inf)
    return rows, share[rows]
