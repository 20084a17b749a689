"""Whether one fitted model is a special case of another.

The smaller model is written in the larger one's parameters: each of those becomes a constant or one
of the smaller's own. It is nested if that honours all that the larger one fixes and shares.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fastmsm.estimation.solution import Solution
from fastmsm.model.families import Family
from fastmsm.model.structure import Transition


class Term(NamedTuple):
    """`factor` times the smaller model's parameter in `slot`, or just `factor` if that is -1."""

    factor: float
    slot: int = -1


class Nesting(NamedTuple):
    on_edge: int  # parameters that the smaller model puts at the end of their range
    vanishing: int  # parameters that then mean nothing


def nesting(small: Solution, large: Solution) -> Nesting | None:
    """How `small` lies inside `large`, or None if it can't be shown to."""
    terms = _rewritten(small, large)
    if terms is None:
        return None
    values, on_edge, vanishing = large.parameters.to_values(large.x), 0, 0
    for slot, parameter in enumerate(large.parameters.by_slot):
        names = large.parameters.by_name.values()
        own = [terms[p.name] for p in names if p.slot == slot and p.name in terms]
        own += [Term(values[slot])] if large.fixed[slot] else []
        if any(t.slot != own[0].slot or not math.isclose(t.factor, own[0].factor) for t in own):
            return None
        if not large.fixed[slot]:
            vanishing += not own
            on_edge += bool(own) and own[0].slot < 0 and own[0].factor in parameter.range
    return Nesting(on_edge, vanishing)


def _rewritten(small: Solution, large: Solution) -> dict[str, Term] | None:
    """By the larger model's names. One that could be anything is left out."""
    values = small.parameters.to_values(small.x)
    own = {
        p.name: Term(values[p.slot]) if small.fixed[p.slot] else Term(1.0, p.slot)
        for p in small.parameters.by_name.values()
    }
    inner, outer = small.parameters.model, large.parameters.model
    moves = {
        move.name: move
        for move in inner.transitions
        if any(own[f"{move.name}.{rate}"] != Term(0.0) for rate in move.family.windows)
    }
    if not moves.keys() <= {move.name for move in outer.transitions}:
        return None
    terms: dict[str, Term] = {}
    for move in outer.transitions:
        if move.name not in moves:
            terms |= {f"{move.name}.{rate}": Term(0.0) for rate in move.family.windows}
        elif (hazard := _hazard(moves[move.name], move.family, own)) is None:
            return None
        else:
            terms |= hazard
    for p in large.parameters.by_name.values():
        if p.kind == "initial" and p.name not in own:
            return None
        if p.transition < 0 or (p.column and outer.transitions[p.transition].name in moves):
            terms[p.name] = own.get(p.name, Term(0.0))
    for p in small.parameters.by_name.values():
        home = inner.transitions[p.transition]
        if p.kind in ("rate", "shape") or own[p.name] == Term(0.0):
            continue
        if p.column and home.name not in moves:
            continue
        acts_otherwise = (
            p.column and inner.effect != outer.effect and not home.family.rate_is_factor
        )
        if p.name not in terms or acts_otherwise:
            return None
    return terms


def _hazard(move: Transition, family: Family, own: dict[str, Term]) -> dict[str, Term] | None:
    """The rates and shape under which `family` has the hazard of `move`."""
    name, inner = move.name, move.family
    if (multiples := family.nests(inner)) is not None:
        found = {key: own.get(f"{name}.{of}", Term(1.0)) for key, (_, of) in multiples.items()}
        return {f"{name}.{k}": Term(multiples[k][0] * t.factor, t.slot) for k, t in found.items()}
    if inner.constant_at is None or family.constant_at is None:
        return None
    if any(own[f"{name}.{shape}"] != Term(at) for shape, at in inner.constant_at.items()):
        return None
    terms = {f"{name}.{shape}": Term(at) for shape, at in family.constant_at.items()}
    for rate, (opens, closes) in family.windows.items():
        over = {
            own[f"{name}.{r}"] for r, (a, b) in inner.windows.items() if a < closes and opens < b
        }
        if len(over) > 1:
            return None
        terms[f"{name}.{rate}"] = over.pop()
    return terms
