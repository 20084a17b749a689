"""New data from a fitted model, under the design of the data that it was fitted to.

What the likelihood conditions on is kept: ages, covariates, starting states, sampling fractions
and truncation. Weights are taken as counts of people.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.transformed import TransformedObjective
from fastmsm.model.parameters import Parameters
from fastmsm.simulation.follow_up import FollowUp
from fastmsm.simulation.histories import Histories, draw_histories
from fastmsm.simulation.recording import chances_after, coarsening, misreading, normalised
from fastmsm.studies.base import Records, are_counts
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.paths.study import Path, PathCounts

Redrawer = Callable[[np.random.Generator], Records]


def redraw(
    records: Records, parameters: Parameters, x: Floats, rng: np.random.Generator
) -> Records:
    """One new data set. `row` names the row whose design each new record follows."""
    return redrawer(records, parameters, x)(rng)


def redrawer(records: Records, parameters: Parameters, x: Floats) -> Redrawer:
    """`redraw` as a function of the generator, with the work that replicates share done once."""
    if not are_counts(records.weight):
        raise ModelError(
            "New data can't be simulated for weights that are not whole numbers, since they are "
            'not counts of people. Use errors="sandwich", or a bootstrap with kind="subject".'
        )
    if isinstance(records, Examinations):
        return _examiner(records, parameters, x)
    if isinstance(records, PathCounts):
        return partial(_new_paths, records, parameters, x)
    assert isinstance(records, Visits)
    return FollowUp(records, parameters, x).draw


def _examiner(seen: Examinations, parameters: Parameters, x: Floats) -> Redrawer:
    if seen.transform is None:
        born = np.tile(np.eye(len(seen.model.states))[seen.born_in], (len(seen.age), 1))
        true = chances_after(parameters, x, born, np.zeros(len(born)), seen.age, seen.z)
        chances = normalised(true * seen.fractions[seen.pattern]) @ misreading(parameters, x)
    else:
        objective = TransformedObjective(seen, parameters=parameters)
        true = objective.state_probabilities(parameters.to_phi(x))[0]
        chances = objective.counted_probabilities(true)[objective.row_of]
    if len(seen.codes.labels) > chances.shape[1]:
        coded = coarsening(seen.codes, seen.code, seen.weight)
        chances = np.einsum("rs,rsc->rc", chances, coded[seen.code])
    return partial(_new_examinations, seen, normalised(chances))


def _new_examinations(seen: Examinations, chances: Floats, rng: np.random.Generator) -> Records:
    counts = rng.multinomial(np.rint(seen.weight).astype(np.int64), chances)
    opening = np.flatnonzero(np.diff(seen.row, prepend=-1))
    counts = np.add.reduceat(counts, opening) if len(opening) < len(counts) else counts
    group, code = np.nonzero(counts)
    like = opening[group]
    return replace(
        seen,
        row=seen.row[like],
        z=seen.z.take(like, axis=1),
        weight=counts[group, code].astype(float),
        age=seen.age[like],
        code=code.astype(np.int32),
        pattern=seen.pattern[like],
        heads=None,
    )


def _new_paths(
    seen: PathCounts, parameters: Parameters, x: Floats, rng: np.random.Generator
) -> Records:
    record = np.repeat(np.arange(len(seen.path)), np.rint(seen.weight).astype(int))
    first = np.array([path[0] for path in seen.paths], np.int32)[seen.path[record]]
    start, end, z = seen.start[record], seen.end[record], seen.z[:, record]
    paths, path = _paths_taken(first, draw_histories(parameters, x, first, start, end, z, rng))
    cells, counts = np.unique(record * len(paths) + path, return_counts=True)
    like, path = np.divmod(cells, len(paths))
    return replace(
        seen,
        row=seen.row[like],
        z=seen.z.take(like, axis=1),
        weight=counts.astype(float),
        paths=paths,
        path=path.astype(np.int32),
        start=seen.start[like],
        end=seen.end[like],
    )


def _paths_taken(first: Ints, histories: Histories) -> tuple[list[Path], Positions]:
    """The distinct paths, sorted, and each person's."""
    k = int(max(first.max(), histories.target.max(initial=0))) + 1
    tree: list[Path] = [(state,) for state in range(k)]
    node = first.astype(np.intp)
    rank = np.arange(len(histories.person)) - np.searchsorted(histories.person, histories.person)
    for depth in range(rank.max(initial=-1) + 1):
        who, target = histories.person[rank == depth], histories.target[rank == depth]
        branches, branch = np.unique(node[who] * k + target, return_inverse=True)
        node[who] = len(tree) + branch
        tree += [(*tree[code // k], code % k) for code in branches.tolist()]
    taken = sorted(np.unique(node).tolist(), key=tree.__getitem__)
    place = np.zeros(len(tree), np.intp)
    place[taken] = np.arange(len(taken))
    return [tree[i] for i in taken], place[node]
