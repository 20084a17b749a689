"""A maximum at which the unnamed chance of a set is 0, such as that of a first level.

The named chances then add up to 1: a wall at a finite x, where a climb stalls. So the largest of
them, the pivot, trades places with the unnamed one, whose 0 then lies at infinity like any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Floats, Order, Positions, Score
from fastmsm.errors import listing
from fastmsm.estimation.newton import (
    HOPELESS,
    NEGLIGIBLE,
    Climb,
    loglik_noise,
    maximise,
    person_weight,
)
from fastmsm.estimation.outcome_labels import labelled_like
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.likelihood.objective import Objective
from fastmsm.model.parameters import Parameters

_NEAR_WALL = 1e-3  # a chance; the new climb starts no nearer, or it would have no slope to leave by
_AT_WALL = 1e-6
_INVOLVED = 1e-3  # of a unit step, as in `solution`


class _Pivoted(Objective):
    """Another objective, with the entries of phi in another order."""

    def __init__(self, objective: Objective, order: Positions) -> None:
        self.inner, self.order, self.engine = objective, order, objective.engine
        self.parameters, self.facts = objective.parameters, objective.facts
        self.n_people, self.n_units = objective.n_people, objective.n_units

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        at = self.order
        score = self.inner.sum_scores(np.ascontiguousarray(phi[:, at]), order)
        return score._replace(
            gradient=score.gradient[:, at], information=score.information[at[:, None], at]
        )

    def traded(self, x: Floats, least: float = 0) -> Floats:
        """From one objective's x to the other's, with each pivot's new value at least `least`."""
        parameters = self.parameters
        own = self.order[: parameters.size]
        values = np.maximum(parameters.to_phi(x)[own], least)
        return np.where(own >= parameters.size, parameters.to_x(values), x)

    def slopes(self, x: Floats) -> Floats:
        """slots x slots: the derivatives of `traded`."""
        parameters = self.parameters
        here, there = parameters.value_slopes(x), parameters.value_slopes(self.traded(x))
        slopes = np.eye(parameters.size)
        for members, pivot in zip(parameters.sets, self.order[parameters.size :], strict=True):
            if pivot < parameters.size:
                slopes[pivot] = -members * here / max(there[pivot], 1e-300)
        return slopes


def past_the_wall(
    objective: Objective, space: Space, climb: Climb, like: Floats, most_iterations: int
) -> Solution | None:
    """The maximum, if the climb failed at such a wall and can be finished in this way."""
    if not climb.failure or climb.loglik == -np.inf or len(climb.history) > most_iterations:
        return None
    if _trades(space, climb.x) is None:
        return None
    twin = labelled_like(objective, space, climb.x, like)
    x = climb.x if twin is None else twin
    if (order := _trades(space, x)) is None:
        return None
    pivoted = _Pivoted(objective, order)
    again = maximise(pivoted, space, pivoted.traded(x, _NEAR_WALL), most_iterations)
    # A formula can make much of a chance so small that it is lost in trading back.
    unit, height = person_weight(objective), space.heights(objective, pivoted.traded(again.x))[0]
    tolerance = NEGLIGIBLE * unit + loglik_noise(objective, again.loglik)
    if again.failure or not abs(height - again.loglik) < tolerance:
        return None
    found = Solution.of(again, space, unit)
    slopes, is_pivot = pivoted.slopes(again.x), order[: len(x)] >= len(x)
    flat = slopes @ found.flat
    shares = abs(flat) > _INVOLVED * space.reach[:, None]
    covariance = slopes @ found.covariance @ slopes.T
    is_loose = shares.any(axis=1) | (unit * covariance.diagonal() > (HOPELESS * space.reach) ** 2)
    rows = [row for row in again.history if row.loglik > climb.loglik] or again.history[-1:]
    return replace(
        found,
        x=pivoted.traded(again.x),
        history=[*climb.history, *(row._replace(x=pivoted.traded(row.x)) for row in rows)],
        covariance=covariance,
        flat=flat[:, shares.any(axis=0)],
        unidentified=np.where(is_pivot, is_loose, found.unidentified),
    )


def _several(parameters: Parameters) -> Iterator[tuple[int, Floats]]:
    """The sets with a wall, each with its unnamed chance's place in phi.

    A state that is always misread is left to fail: it has more likely lost its label.
    """
    for rest, members in enumerate(parameters.sets, parameters.size):
        if members.sum() > 1 and parameters.by_slot[members.argmax()].kind != "misread":
            yield rest, members


def _trades(space: Space, x: Floats) -> Positions | None:
    """The order of phi once each set's largest chance is its unnamed one. None if at no wall."""
    parameters = space.parameters
    phi, order = parameters.to_phi(x), np.arange(parameters.n_phi)
    least, most = parameters.x_range
    is_open = space.free & (space.lower <= least) & (space.upper >= most)
    is_open &= parameters.sets.sum(axis=0) == 1
    is_open[space.priors.slots if space.priors else []] = False
    for rest, members in _several(parameters):
        chances = np.where(is_open & (members > 0), phi[: parameters.size], 0)
        if chances.max() > max(phi[rest], 2 * _NEAR_WALL):
            pivot = int(chances.argmax())
            order[pivot], order[rest] = rest, pivot
    is_traded = order[parameters.size :] < parameters.size
    return order if (phi[parameters.size :][is_traded] < _NEAR_WALL).any() else None


def walls_reached(solution: Solution) -> Iterator[str]:
    """A sentence on each set whose estimates leave nothing for its unnamed chance."""
    parameters = solution.parameters
    for rest, members in _several(parameters):
        names = parameters.names_of(members > 0)
        if solution.fixed[members > 0].all() or any(map(parameters.effects_on, names)):
            continue  # under a formula, the chances at covariates 0 may be nobody's
        if parameters.to_phi(solution.x)[rest] < _AT_WALL:
            first = "state" if parameters.by_slot[members.argmax()].kind == "initial" else "level"
            yield (
                f"{listing(names)} add up to 1: the chance of the first "
                f"{first} goes to 0. Their standard errors take that as known."
            )
