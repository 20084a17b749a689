"""Finds the histories that a model can't produce, and says whose they are."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Ending, Flags
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.model.structure import Structure
from fastmsm.studies.panel.visits import Visits


def check_histories(visits: Visits) -> None:
    """Raise an error for the first kind of fault that some history has."""
    _check_ties(visits)
    _check_after_death(visits)
    _check_first_rows(visits)
    _check_moves(visits)


def _refuse(
    visits: Visits, bad: Flags, problem: str, way_out: str, with_previous: bool = True
) -> None:
    at = int(bad.argmax())
    rows = visits.row[at - 1 : at + 1] if with_previous else visits.row[at : at + 1]
    ids = visits.ids[np.unique(visits.subject[bad])]
    others = f" {len(ids)} subjects do: {listing(ids)}." if len(ids) > 1 else ""
    subject = visits.ids[visits.subject[at]]
    raise DataError(f"{visits.table.place(*rows)}: subject {subject} {problem}.{others} {way_out}")


def _label(visits: Visits, record: int | np.intp) -> str:
    return visits.codes.labels[int(visits.code[record])]


def _check_ties(visits: Visits) -> None:
    tied = (np.diff(visits.time, prepend=np.nan) == 0) & ~visits.is_first
    if tied.any():
        at = tied.argmax()
        states = f"{_label(visits, at - 1)} and {_label(visits, at)}"
        problem = f"has two states at one time: {states} at {visits.time[at]:g}"
        _refuse(visits, tied, problem, "Correct a time, or drop one of the rows.")


def _check_after_death(visits: Visits) -> None:
    model, state = visits.model, visits.true_state
    final = np.array([name in model.absorbing for name in model.states] + [False])
    timed = np.append(visits.exact | visits.all_exact, False)
    before = np.roll(state, 1)
    # An absorbing state that is found at visits, such as clinical disease, may be found again.
    stays = visits.supports[visits.reading, before] & ~timed[before]
    late = final[before] & ~visits.is_first & ~stays
    if late.any():
        name = model.states[before[late.argmax()]]
        problem = f"has a visit after death (or whatever the absorbing state {name} stands for)"
        way_out = f"Correct the times, drop the later rows, or add a transition out of {name}."
        _refuse(visits, late, problem, way_out)


def _check_first_rows(visits: Visits) -> None:
    lost = ~np.take(visits.supports.any(axis=1), visits.reading)
    if lost.any():
        problem = f"is recorded in state {_label(visits, lost.argmax())}, which is truncated"
        way_out = "Drop such subjects, or take the state out of truncated=."
        if visits.truncated_every:
            way_out = 'If cases between visits are recorded, use truncated_at="entry".'
        _refuse(visits, lost, problem, way_out, with_previous=False)
    unknown = visits.is_first & (visits.true_state < 0)
    if visits.born_in is None and visits.initial is None and unknown.any():
        problem = f"starts with {_label(visits, unknown.argmax())}, which leaves the state in doubt"
        way_out = (
            'Give the chances of the first states with initial= (or initial="estimate"), '
            "mark rows that are known to be true with confirmed=, or give born_in=."
        )
        _refuse(visits, unknown, problem, way_out, with_previous=False)
    if visits.all_exact and (
        visits.truncated_every or (visits.born_in is not None and unknown.any())
    ):
        raise ModelError(
            'exact=True can\'t be combined with truncated_at="every", nor with born_in= where the '
            "first state is in doubt. List the exactly timed states instead, as in exact=[3]."
        )


def _routes(model: Structure) -> Flags:
    """[ending, r, s] is true where a step with that ending can lead from r to s."""
    k = len(model.states)
    direct, routes = np.zeros((k, k), dtype=bool), np.zeros((max(Ending) + 1, k, k), dtype=bool)
    direct[[m.source for m in model.transitions], [m.target for m in model.transitions]] = True
    routes[Ending.VISIT] = model.reach
    routes[Ending.MOVE] = model.reach @ direct
    routes[Ending.EITHER] = direct | np.eye(k, dtype=bool)
    return routes


def _check_origin(visits: Visits, routes: Flags, possible: Flags) -> None:
    """Narrow the first records' `possible` states to those that the origin allows."""
    model, first = visits.model, np.flatnonzero(visits.is_first & ~visits.is_conditioned_on)
    if visits.born_in is not None:
        source = f"born_in={model.states[visits.born_in]}"
        possible[first] &= routes[visits.ending[first], visits.born_in]
        possible[first[visits.time[first] == 0]] &= np.arange(len(model.states)) == visits.born_in
    elif visits.initial is not None:
        source = "initial="
        possible[first] &= visits.initial != 0
    bad = np.zeros(len(possible), dtype=bool)
    bad[first] = ~possible[first].any(axis=1)
    if bad.any():
        at = bad.argmax()
        problem = f"starts in {_label(visits, at)} at {visits.time[at]:g}, which {source} rules out"
        _refuse(visits, bad, problem, "Correct the row, or change that.", with_previous=False)


def _unreachable(visits: Visits, routes: Flags, possible: Flags) -> Flags:
    """The records that no true history through the earlier ones can reach."""
    state, follows = visits.true_state, ~(visits.is_first | visits.resumes)
    before = np.roll(state, 1)
    certain = (state >= 0) & (before >= 0)
    bad: Flags = follows & certain & ~routes[visits.ending, before, state]
    # The rest are taken in waves, by how far they lie past a record that leaves no doubt.
    settled = ~follows | (state >= 0)
    wave = np.flatnonzero(follows & ~certain & np.roll(settled, 1))
    while wave.size:
        endings = visits.ending[wave]
        for ending in np.flatnonzero(np.bincount(endings)):
            at_once = wave[endings == ending]
            narrowed = possible[at_once] & (possible[at_once - 1] @ routes[ending])
            alive = narrowed.any(axis=1)
            bad[at_once] = ~alive
            possible[at_once[alive]] = narrowed[alive]
        wave = wave[~settled[wave] & (wave < len(follows) - 1)] + 1
        wave = wave[follows[wave]]
    return bad


def _check_moves(visits: Visits) -> None:
    routes, possible = _routes(visits.model), visits.supports.take(visits.reading, axis=0)
    _check_origin(visits, routes, possible)
    bad = _unreachable(visits, routes, possible)
    if bad.any():
        at = bad.argmax()
        source, target = _label(visits, at - 1), _label(visits, at)
        alike = (visits.code == visits.code[at]) & (np.roll(visits.code, 1) == visits.code[at - 1])
        if visits.true_state[at - 1] < 0:
            lack = "no true history fits that and the records before"
        elif visits.all_exact:
            lack = f"every move is seen, and the model has no transition {source}>{target}"
        else:
            lack = f"the model has no route from {source} to {target}"
        way_out = f'Add the transition, or allow misread=["{source}>{target}"].'
        if (bad & ~alike).any():
            way_out += f" {(bad & ~alike).sum()} more rows make other moves that it can't."
        _refuse(visits, bad & alike, f"goes from {source} to {target}, but {lack}", way_out)
