"""Finds the histories that a model can't produce, and says whose they are."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Positions
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.graphs import reachable
from fastmsm.studies.panel.runs import previous
from fastmsm.studies.panel.visits import Visits


def check_histories(visits: Visits) -> None:
    """Raise an error for the first kind of fault that some history has."""
    _check_after_death(visits)
    _check_first_rows(visits)
    _check_moves(visits)
    _check_clocks(visits)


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


def _check_after_death(visits: Visits) -> None:
    model, state = visits.model, visits.true_state
    before = previous(state)
    late = np.append(visits.absorbing, False).take(before) & ~visits.is_first
    if not late.any():
        return
    timed = np.append(visits.timed, False)
    # An absorbing state that is found at visits, such as clinical disease, may be found again.
    # So may a dated one, by a code that means "by then".
    dates_again = timed[before] & (visits.time > visits.since) & ~visits.by_then[visits.code]
    stays = visits.supports[visits.reading, before] & ~dates_again
    late &= ~stays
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
    if visits.truncated_every and (
        (visits.watched & ~visits.truncated).any()
        or (visits.obstype is not None and visits.sees_all.any())
    ):
        raise ModelError(
            'truncated_at="every" can\'t be combined with dated entries to a state that can be '
            'left, from exact= or obstype 2. Use truncated_at="entry".'
        )
    if visits.all_exact and (
        visits.truncated_every or (visits.born_in is not None and unknown.any())
    ):
        raise ModelError(
            'exact=True can\'t be combined with truncated_at="every", nor with born_in= where the '
            "first state is in doubt. List the exactly timed states instead, as in exact=[3]."
        )


def _routes(visits: Visits) -> tuple[Flags, Positions]:
    """[kind, r, s] is true where that kind of step can lead from r to s; and each record's kind."""
    moves, k = [(m.source, m.target) for m in visits.model.transitions], len(visits.exact)
    sets, watch = visits.watches
    routes = np.zeros((len(sets) + 1, max(Ending) + 1, k, k), dtype=bool)
    for own, watched in zip(routes, [*sets, np.ones(k, bool)], strict=True):
        unseen = [move for move in moves if not watched[move[1]]]
        own[Ending.VISIT] = reachable(k, unseen) if watched.any() else visits.model.reach
        own[Ending.MOVE] = own[Ending.VISIT] @ visits.direct
        own[Ending.EITHER] = own[Ending.VISIT] | own[Ending.MOVE]
    watch = np.where(visits.time == visits.since, len(sets), watch)  # nothing happens in no time
    return routes.reshape(-1, k, k), watch * routes.shape[1] + visits.ending


def _check_origin(visits: Visits, routes: Flags, kind: Positions, possible: Flags) -> None:
    """Narrow the first records' `possible` states to those that the origin allows."""
    model, first = visits.model, np.flatnonzero(visits.is_first & ~visits.is_conditioned_on)
    if not first.size:
        return
    if visits.born_in is not None:
        source = f"born_in={model.states[visits.born_in]}"
        possible[first] &= routes[kind[first], visits.born_in]
    elif visits.initial is not None:
        source = "initial="
        possible[first] &= visits.initial != 0
    bad = np.zeros(len(possible), dtype=bool)
    bad[first] = ~possible[first].any(axis=1)
    if bad.any():
        at = bad.argmax()
        problem = f"starts in {_label(visits, at)} at {visits.time[at]:g}, which {source} rules out"
        _refuse(visits, bad, problem, "Correct the row, or change that.", with_previous=False)


def _always_lead_on(visits: Visits, routes: Flags, kind: Positions, steps: Flags) -> bool:
    """Whether each of these records can be reached from every state that the one before allows."""
    supports = visits.supports
    shape = len(routes), len(supports), len(supports)
    keys = np.ravel_multi_index((kind, previous(visits.reading), visits.reading), shape)[steps]
    return all(
        (routes[each][supports[before]] @ supports[after]).all()
        for each, before, after in zip(*np.unravel_index(np.unique(keys), shape), strict=True)
    )


def _unreachable(visits: Visits, routes: Flags, kind: Positions, possible: Flags) -> Flags:
    """The records that no true history through the earlier ones can reach."""
    state, follows = visits.true_state, ~(visits.is_first | visits.resumes)
    before, k = previous(state), len(visits.exact)
    certain = (state >= 0) & (before >= 0)
    bad: Flags = follows & certain & ~routes.take((kind * k + before) * k + state, mode="clip")
    if state.min(initial=0) >= 0 or _always_lead_on(visits, routes, kind, follows & ~certain):
        return bad
    # The rest are taken in waves, by how far they lie past a record that leaves no doubt.
    settled = ~follows | (state >= 0)
    wave = np.flatnonzero(follows & ~certain & previous(settled))
    while wave.size:
        kinds = kind[wave]
        for each in np.flatnonzero(np.bincount(kinds)):
            at_once = wave[kinds == each]
            narrowed = possible[at_once] & (possible[at_once - 1] @ routes[each])
            alive = narrowed.any(axis=1)
            bad[at_once] = ~alive
            possible[at_once[alive]] = narrowed[alive]
        wave = wave[~settled[wave] & (wave < len(follows) - 1)] + 1
        wave = wave[follows[wave]]
    return bad


def _check_moves(visits: Visits) -> None:
    (routes, kind), possible = _routes(visits), visits.supports.take(visits.reading, axis=0)
    _check_origin(visits, routes, kind, possible)
    bad = _unreachable(visits, routes, kind, possible)
    if bad.any():
        at = bad.argmax()
        source, target = _label(visits, at - 1), _label(visits, at)
        alike = (visits.code == visits.code[at]) & (previous(visits.code) == visits.code[at - 1])
        before, after = visits.true_state[at - 1 : at + 1]
        way_out = f'Add the transition, or allow misread=["{source}>{target}"].'
        if visits.time[at] == visits.time[at - 1]:
            problem = f"has two states at one time: {source} and {target} at {visits.time[at]:g}"
            way_out = "Correct a time, or drop one of the rows."
            if visits.ending[at] != Ending.VISIT:
                problem += f", and the model has no transition {source}>{target}"
                way_out = "Add it, or put the second row a little later, such as by half a day."
            _refuse(visits, bad & (visits.time == visits.since), problem, way_out)
        if before < 0:
            lack = "no true history fits that and the records before"
        elif visits.sees_all[at]:
            lack = f"every move is seen, and the model has no transition {source}>{target}"
        elif (
            visits.watched.any()
            and (visits.model.reach[before] & possible[at]).any()
            and before != after
        ):
            lack = f"no row dates an entry to {visits.named(visits.watched)} on the way"
            way_out = (
                "Add that row, or take the state out of exact= if entries to it can go unseen."
            )
        else:
            lack = f"the model has no route from {source} to {target}"
        if (bad & ~alike).any():
            way_out += f" {(bad & ~alike).sum()} more rows make other moves that it can't."
        _refuse(visits, bad & alike, f"goes from {source} to {target}, but {lack}", way_out)


def _check_clocks(visits: Visits) -> None:
    """At the zero of its clock a hazard may be 0 or infinite, whatever the data."""
    moves = [move for move in visits.model.transitions if not move.family.allows_negative_time]
    if not moves:
        return
    dated = (visits.ending == Ending.MOVE) | (visits.sees_all & ~visits.is_no_change)
    at = np.flatnonzero(dated & (visits.time == visits.since) & ~visits.is_conditioned_on)
    before, after = (visits.supports[visits.reading[r]] for r in (visits.earlier[at], at))
    if visits.born_in is not None:
        before[visits.is_first[at]] = np.arange(len(visits.exact)) == visits.born_in
    for move in moves if at.size else ():
        zero = (
            np.where(visits.is_first[at], 0, visits.entry[visits.earlier[at]]) if move.reset else 0
        )
        bad = np.zeros(len(dated), bool)
        bad[at] = before[:, move.source] & after[:, move.target] & (visits.time[at] == zero)
        if bad.any():
            problem = f"moves {move.name} at time 0 of its {move.family} hazard"
            way_out = "It is 0 or infinite there. Put the move a little later, as by half a day."
            _refuse(visits, bad, problem, way_out, with_previous=False)
