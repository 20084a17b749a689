"""Joins a model to a partitioned study: each partition becomes a packed objective on its worker.

Partitions are checked twice. The first pass finds what they must agree on (levels, initial
states), and the second builds the design arrays with that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm.distributed.changes import unchanged
from fastmsm.distributed.coding import Probe, common_coding, refuse_learned_constants
from fastmsm.distributed.objective import DistributedObjective
from fastmsm.distributed.partition_summary import PartitionSummary, split_subjects, total_facts
from fastmsm.distributed.partitions import Partitions, current_scheduler, partitions_of
from fastmsm.errors import DataError, DataWarning, ModelError, held_warnings, warn
from fastmsm.io import Table
from fastmsm.likelihood.binding import bind, codes_alike, objective_of
from fastmsm.likelihood.chains import initial_states
from fastmsm.likelihood.local import LocalObjective
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.measurements import settled_by_study
from fastmsm.model.structure import Structure
from fastmsm.studies.base import Study
from fastmsm.studies.partitioned import Partitioned


@bind.register
def bind_partitioned(
    study: Partitioned, model: Structure, engine: str, threads: int, coding: Coding | None = None
) -> DistributedObjective:
    """`threads` goes unused, since the scheduler has its own."""
    asked_of, asked, known = study.latest[:] or (None, None, None)
    if (
        known is None
        or (model is not asked_of and model is not known.parameters.model)
        or known.parts.scheduler != current_scheduler()
        or not (coding is asked or codes_alike(coding, known.parameters.coding))
    ):
        known = _prepare(study, model, coding)
        study.latest[:] = model, coding, known
    for remark in filter(None, [" ".join(known.facts.dropped), *known.facts.doubts]):
        warn(remark, DataWarning)
    return replace(known, engine=engine)


@dataclass(frozen=True, eq=False)
class _Checked:
    study: Study
    summary: PartitionSummary
    covariates: Table | None  # the rows whose covariates are used


def _prepare(study: Partitioned, model: Structure, coding: Coding | None) -> DistributedObjective:
    if coding is None:
        refuse_learned_constants(model.formulas)
    _refuse_learned_parts(model)
    checked = _studies_of(study).keep(partial(_check, model))
    summaries: list[PartitionSummary] = checked.ask(attrgetter("summary"))
    facts = total_facts(summaries, study.name)
    model = _with_common_outcomes(model, summaries)
    coding = coding or _coding_of(model, checked)
    parameters = Parameters(
        model, coding, initial_states(reduce(add, (s.initial for s in summaries)))
    )
    parts = checked.where([s.n_units > 0 for s in summaries]).keep(partial(_pack, parameters))
    moments = reduce(add, parts.ask(attrgetter("moments")))
    n_units = sum(summary.n_units for summary in summaries)
    return DistributedObjective(
        parts, parameters, facts, facts.n_people, n_units, moments, "compiled"
    )


def _refuse_learned_parts(model: Structure) -> None:
    """Each partition would find knots or an outcome's levels of its own."""
    settled_by_study(model, np.zeros(len(model.states), bool))
    for move in model.transitions:
        if move.family.needs_times:
            raise ModelError(
                f"The knots of {move.name} can't be placed from partitions. Give them, as in "
                "knots=[0.1, 5, 30]."
            )


def _with_common_outcomes(model: Structure, summaries: list[PartitionSummary]) -> Structure:
    """A state has an outcome if it has it in any partition."""
    outcomes = {
        column: outcome.in_states(sorted({r for s in summaries for r in s.measured[column] or ()}))
        for column, outcome in model.outcomes.items()
    }
    return model.with_outcomes(outcomes) if outcomes else model


def _studies_of(study: Partitioned) -> Partitions[Study]:
    """The study of each partition that has rows."""
    tables = partitions_of(study.data, study.name, current_scheduler())
    tables = unchanged(tables, study.digests)
    tables = tables.where([n_rows > 0 for n_rows in tables.ask(len)])
    studies: Partitions[Study] = tables.keep(partial(study.kind, **study.options))
    column = study.kind.subject_column(study.options)
    if column and (split := studies.compare(partial(_subjects, column), split_subjects)):
        frame = "dask.dataframe.read_parquet(folder)" if study.name else "data"
        raise DataError(
            f"{split} A history must lie in one partition. Bring each one's rows together "
            f"first, with {frame}.shuffle({column!r})."
        )
    return studies


def _coding_of(model: Structure, checked: Partitions[_Checked]) -> Coding:
    if not model.formulas:
        return Coding(model.formulas)
    useful = checked.ask(lambda part: part.covariates is not None)
    if not any(useful):
        raise DataError("No row is left whose covariates add anything.")
    return common_coding(model.formulas, checked.where(useful).keep(attrgetter("covariates")))


def _subjects(column: str, study: Study) -> tuple[str | None, NDArray[Any]]:
    with held_warnings():  # the study has given them
        return study.table.name, study.table.groups(column)[1]


def _check(model: Structure, study: Study) -> _Checked:
    probe = Probe(model.formulas)
    records = study.check(model, probe)
    sizes = len(records.weight), int(np.count_nonzero(np.bincount(records.row)))
    measured = {column: outcome.states for column, outcome in records.model.outcomes.items()}
    summary = PartitionSummary(records.facts, *sizes, records.initial_tally(), measured)
    return _Checked(study, summary, probe.rows)


def _pack(parameters: Parameters, part: _Checked) -> LocalObjective:
    records = part.study.check(parameters.model, parameters.coding)
    return objective_of(records, parameters=parameters)
