"""Joins a model to a study, once: later calls reuse the design arrays."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch

from fastmsm.errors import DataError, DataWarning, warn
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.coding_format import coding_as_plain
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure
from fastmsm.studies.base import Records, Study


def objective_of(
    records: Records,
    engine: str = "compiled",
    threads: int = 1,
    parameters: Parameters | None = None,
) -> LocalObjective:
    """The objective of checked records. Knots that were left to the data are placed."""
    moves = enumerate(records.model.transitions if parameters is None else ())
    placed = {
        m.name: m.family.placed(*records.move_times(i)) for i, m in moves if m.family.needs_times
    }
    if placed:
        records = replace(records, model=records.model.with_families(placed))
    kind: type[LocalObjective] = records.objective_type or LocalObjective
    return kind(records, engine, threads, parameters)


def codes_alike(given: Coding | None, learned: Coding) -> bool:
    """By value, since the coding that estimates carry is a copy of their fit's."""
    return given is learned or bool(given and coding_as_plain(given) == coding_as_plain(learned))


@singledispatch
def bind(
    study: object, model: Structure, engine: str, threads: int, coding: Coding | None = None
) -> Objective:
    """The objective of a study under a model. Rows that are left out are warned of."""
    raise DataError(
        f"A model is fitted to a CrossSection, Paths or Panel, not to a {type(study).__name__}. "
        'Say what the columns are first, as in CrossSection(data, age="age", state="state").'
    )


@bind.register
def _(
    study: Study, model: Structure, engine: str, threads: int, coding: Coding | None = None
) -> Objective:
    # What the data settled, such as knots or levels, makes another model, which is as good.
    asked_of, asked, known = study.latest[:] or (None, None, None)
    if (
        known is None
        or (model is not asked_of and model is not known.records.model)
        or not (coding is asked or codes_alike(coding, known.records.coding))
    ):
        known = objective_of(study.check(model, coding), engine, threads)
        study.latest[:] = model, coding, known
    if known.records.dropped:
        warn(" ".join(known.records.dropped), DataWarning)
    for doubt in known.records.doubts:
        warn(doubt, DataWarning)
    return known.using(engine, threads)
