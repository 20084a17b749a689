"""How far each parameter moves the log hazards across the data, and which move them alike."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.record_scales import record_metric
from fastmsm.likelihood.moments import FIRST_COVARIATE, LENGTH, LOG_TIME, TIME, Moments
from fastmsm.model.declarations import Parameter
from fastmsm.model.parameters import Parameters

_ONE = -1  # the last variable
_SLOPES = {"time": TIME, "log time": LOG_TIME}


def metric_of(parameters: Parameters, moments: Moments) -> Floats:
    """slots x slots: the mean products of the log hazards' derivatives."""
    spread = moments.covariance.copy()
    # Hazards act all through an interval, so a shape matters even if all of them end together.
    spread[TIME, TIME] += moments.mean[LENGTH] ** 2 / 12
    spread[LOG_TIME, LOG_TIME] += 0.25
    on_age = _products(moments.mean, spread)
    on_stay = _products(_from_entry(moments.mean, spread), spread)
    variable_of = {c: FIRST_COVARIATE + i for i, c in enumerate(parameters.coding.columns)}
    effects: dict[str, list[tuple[int, int]]] = {}
    for p in parameters.by_name.values():
        if p.column:
            effects.setdefault(p.acts_on, []).append((p.slot, variable_of[p.column]))
    metric = np.zeros((parameters.size, parameters.size))

    def terms(p: Parameter, in_time: int) -> list[tuple[int, int, int]]:
        """Each derivative is a function of time, times a covariate."""
        return [(slot, in_time, z) for slot, z in [(p.slot, _ONE), *effects.get(p.name, [])]]

    def add(listed: list[tuple[int, int, int]], products: Floats, by_time: Floats) -> None:
        if len(listed) == 1 and listed[0][1:] == (_ONE, _ONE) and by_time is products:
            metric[listed[0][0], listed[0][0]] += 1
            return
        slots, times, zs = np.array(listed, dtype=int).reshape(-1, 3).T
        if by_time is products and ((times == _ONE) | (zs == _ONE)).all():
            variables = times + zs - _ONE
            found = products[variables[:, None], variables]
        else:  # the moments don't hold these, so time and covariates are taken as independent
            found = by_time[times[:, None], times] * products[zs[:, None], zs]
        np.add.at(metric, (slots[:, None], slots), found)

    alone = [parameters.by_name[p.name] for p in parameters.model.hazard_parameters]
    for i, move in enumerate(parameters.model.transitions):
        own, by_time = (
            [p for p in alone if p.transition == i],
            move.family.products,
        )
        levels = [p for p in own if p.kind in ("rate", "level")]
        shapes = [p for p in own if p not in levels and (p.slope_of or by_time is not None)]
        one = _ONE if by_time is None else 0
        shared = [(slot, one, z) for slot, z in effects.get(move.name, [])]
        for j, p in enumerate(shapes, 1):
            shared += terms(p, _SLOPES[p.slope_of] if by_time is None else j)
        products = on_stay if move.reset else on_age
        for first in [terms(p, one) for p in levels] or [[]]:
            add(first + shared, products, products if by_time is None else by_time)
        alone = [p for p in alone if p not in levels + shapes]
    for p in alone:  # a step of 1 on the scale of its link
        add(terms(p, _ONE), on_age, on_age)
    return metric + record_metric(parameters, moments.records)


def _products(mean: Floats, spread: Floats) -> Floats:
    """The mean products of the variables, and of 1."""
    means = np.array([*mean, 1])
    products: Floats = means[:, None] * means
    products[:_ONE, :_ONE] += spread
    return products


def _from_entry(mean: Floats, spread: Floats) -> Floats:
    """The means as if the times were spread evenly from 0: a stay knows nothing of their origin."""
    mean, most = mean.copy(), (3 * spread[TIME, TIME]) ** 0.5
    if 0 < most < abs(mean[TIME]):
        mean[TIME], mean[LOG_TIME] = most, np.log(most)
    return mean
