"""Where a diagram's states go: on a grid, left to right, with short arrows that miss the boxes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fastmsm._kernels.interface import Floats, Positions

_MOST_ON_GRID = 16  # more go round a circle
_CLEARANCE = 0.43  # of a state from an arrow that passes it, in cells
# What each blemish costs, beside an arrow of one cell.
_THROUGH_BOX, _CROSSING, _BACKWARD, _UPRIGHT, _SLANT = 14.0, 3.0, 0.55, 0.15, 0.25
_RISING, _RISING_TO_SINK, _TURN, _ROW = 0.2, 1.0, 0.5, 0.15


def place_states(n_states: int, moves: Sequence[tuple[int, int]]) -> Floats:
    """states x 2: columns and rows, at least one apart in one or the other. Rows run downwards."""
    if n_states > _MOST_ON_GRID:
        angles = np.pi + 2 * np.pi * np.arange(n_states) / n_states
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) * n_states / 4.2)
    grid = _Grid(n_states, moves)
    rng = np.random.default_rng(0)  # the same model always gets the same picture
    tries = [grid.anneal(rng, 2.5) for _ in range(4)]
    tries.append(grid.anneal(rng, 0.03))  # too cold to leave the order of the states
    best = min(tries, key=lambda found: found[0])
    places = grid.cells[best[1]]
    return np.asarray(places - places.min(axis=0))


class _Grid:
    """Cells at half steps, and the cost of a placing of the states on them."""

    def __init__(self, n_states: int, moves: Sequence[tuple[int, int]]) -> None:
        self.n_states = n_states
        columns, rows = min(n_states, 5 if n_states < 11 else 6), 3 if n_states < 8 else 4
        self.cells = cells = np.mgrid[: 2 * columns - 1, : 2 * rows - 1].reshape(2, -1).T / 2
        row, step_in_row = np.divmod(np.arange(n_states), columns)
        column = np.where(row % 2, columns - 1 - step_in_row, step_in_row)
        self.winding = 2 * column * (2 * rows - 1) + 2 * row  # to and fro, as an ox ploughs
        pairs = [(r, s) for r, s in moves if r < s or (s, r) not in moves]
        self.source, self.target = np.array(pairs).T
        apart = [
            (i, j) for i, j in combinations(range(len(pairs)), 2) if not {*pairs[i]} & {*pairs[j]}
        ]
        self.one, self.other = np.array(apart, dtype=int).reshape(-1, 2).T
        # A state that many lead to and nobody leaves, such as death, goes under the rest.
        entries = np.bincount(self.target, minlength=n_states)
        is_sink = (entries > 1) & ~np.isin(np.arange(n_states), [r for r, _ in moves])
        # Stages that follow one another read best in a straight line.
        stages = [r for r in range(1, n_states - 1) if {(r - 1, r), (r, r + 1)} <= {*moves}]
        self.middle = np.array([r for r in stages if not is_sink[r + 1]], dtype=int)
        self.to_sink = is_sink[self.target].astype(int)

        step = cells[None] - cells[:, None]  # from x to
        across, down = step[..., 0], step[..., 1]
        length = np.hypot(across, down)
        onward = (
            length**1.5
            + _BACKWARD * (across < 0)
            + _UPRIGHT * (across == 0)
            + _SLANT * (down != 0)
            + _RISING * (down < 0)
        )
        sinking = 0.6 * length**1.5 + _RISING_TO_SINK * (down <= 0) + 0.02 * (across < 0)
        self.arrow = np.array([onward, sinking])
        self.overlaps = (abs(across) < 1) & (abs(down) < 1)
        along = np.einsum("abx,acx->abc", step, step) / np.maximum(length, 1e-9)[..., None] ** 2
        self.side = across[:, :, None] * down[:, None] - down[:, :, None] * across[:, None]
        near = abs(self.side) < _CLEARANCE * length[..., None]
        self.passes = near & (along > 1e-9) & (along < 1 - 1e-9)

    def costs(self, at: Positions) -> Floats:
        """For each row of placings."""
        a, b = at[:, self.source], at[:, self.target]
        cost = self.arrow[self.to_sink, a, b].sum(axis=1) + _ROW * np.ptp(self.cells[at, 1], axis=1)
        cost += _THROUGH_BOX * self.passes[a[..., None], b[..., None], at[:, None]].sum(axis=(1, 2))
        p, q, r, s = a[:, self.one], b[:, self.one], a[:, self.other], b[:, self.other]
        side, middle = self.side, self.middle
        cost += _TURN * (side[at[:, middle - 1], at[:, middle], at[:, middle + 1]] != 0).sum(axis=1)
        crossing = (side[p, q, r] * side[p, q, s] < 0) & (side[r, s, p] * side[r, s, q] < 0)
        crowding = self.overlaps[at[..., None], at[:, None]].sum(axis=(1, 2)) - self.n_states
        return np.asarray(cost + _CROSSING * crossing.sum(axis=1) + 1e4 * crowding)

    def anneal(self, rng: np.random.Generator, first_heat: float) -> tuple[float, Positions]:
        """Move one state at a time to any cell, swapping if it is taken, ever more greedily."""
        n_cells, k = len(self.cells), self.n_states
        at = self.winding
        best = (self.costs(at[None])[0], at)
        for turn, heat in enumerate(np.geomspace(first_heat, 0.03, int(3 + 10 * first_heat) * k)):
            state = turn % k
            options = np.where(at == np.arange(n_cells)[:, None], at[state], at)
            options[:, state] = np.arange(n_cells)
            costs = self.costs(options)
            chosen = np.argmin(costs - heat * rng.gumbel(size=n_cells))
            at = options[chosen]
            if costs[chosen] < best[0]:
                best = (costs[chosen], at)
        return best
