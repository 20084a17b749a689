"""Joins a model to a study so that values from another fit keep their meaning."""

from __future__ import annotations

from contextlib import suppress

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, held_warnings
from fastmsm.likelihood.binding import bind
from fastmsm.likelihood.objective import Objective
from fastmsm.model.estimates import needs_own_coding, warn_if_relearned
from fastmsm.model.parameters import Params
from fastmsm.model.provenance import provenance_of, with_own_knots
from fastmsm.model.records.measurements import settled_by_names
from fastmsm.model.structure import Structure


def bind_given(
    study: object, model: Structure, params: Params, engine: str, threads: int
) -> tuple[Objective, Floats]:
    """The objective, and the x of a value for every parameter."""
    coding = provenance_of(model, params).coding
    model = with_own_knots(model, params, "params")
    model = settled_by_names(model, params, getattr(study, "__dict__", {}).get("table"))
    objective = bind(study, model, engine, threads, coding)
    x = objective.parameters.read(params)
    if coding is None:
        warn_if_relearned(objective.parameters, x, "params")
    return objective, x


def bind_fixed(
    study: object, model: Structure, fixed: Params, engine: str, threads: int
) -> Objective:
    """The coding is learned from the study, unless a fixed value is tied to an earlier one."""
    model = with_own_knots(model, fixed, "fixed")
    objective, coding = bind(study, model, engine, threads), provenance_of(model, fixed).coding
    parameters = objective.parameters
    if fixed is None:
        return objective
    if coding is None:
        warn_if_relearned(parameters, parameters.read_x(fixed, "fixed"), "fixed")
        return objective
    with suppress(ModelError):  # the effect of a level that these data lack
        if not needs_own_coding(parameters, parameters.read_x(fixed, "fixed"), coding):
            return objective
    with held_warnings():  # they have been given
        return bind(study, model, engine, threads, coding)
