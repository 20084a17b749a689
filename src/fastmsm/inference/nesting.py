"""Whether one fitted model is a special case of another.

The smaller model is written in the larger one's parameters: each of those becomes a constant or one
of the smaller's own. It is nested if that honours all that the larger one fixes and shares.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from fastmsm.estimation.solution import Solution
from fastmsm.model.families.base import Multiple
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
        if any(t.slot != own[0].slot or not math.isclose(t.factor, own[0].factor) for t in own[1:]):
            return None
        if not large.fixed[slot]:
            vanishing += not own
            on_edge += bool(own) and own[0].slot < 0 and own[0].factor in parameter.range
    return Nesting(on_edge, vanishing)


def _rewritten(small: Solution, large: Solution) -> dict[str, Term] | None:
    """By the larger model's names. One that could be anything is left out."""
    mine, theirs = small.parameters.by_name, large.parameters.by_name
    values = small.parameters.to_values(small.x)
    own = {
        name: Term(values[p.slot]) if small.fixed[p.slot] else Term(1.0, p.slot)
        for name, p in mine.items()
    }
    multiples = _multiples(small, large, own)
    if multiples is None:
        return None
    moves = {move.name for move in small.parameters.model.transitions if _is_live(move, own)}
    for name, p in theirs.items():
        if p.column and (p.acts_on in moves or p.acts_on in multiples):
            factor, target = multiples.get(p.acts_on, (1, p.acts_on))
            if not target and factor in theirs[p.acts_on].range:
                continue  # nothing moves a value that is at the end of its range
            is_kept = target in moves or (target and mine[target].link is theirs[p.acts_on].link)
            twin = f"{target}:{p.column}"
            is_kept = is_kept and twin in own and not math.isnan(factor)
            multiples[name] = (1, twin) if is_kept else (0, "")
    used = {name for _, name in multiples.values()}
    rates = {own[name] for name in used & own.keys()}
    inner, outer = small.parameters.model, large.parameters.model
    for name, p in mine.items():
        home = inner.transitions[p.transition]
        if own[name] == Term(0.0) or (p.transition >= 0 and home.name not in moves):
            continue
        is_held = p.kind == "shape" and small.fixed[p.slot]
        if not (name in used or is_held or (p.kind == "rate" and own[name] in rates)):
            return None
        if p.acts_on in moves and inner.effect != outer.effect and not home.family.rate_is_factor:
            return None
    terms = {name: (factor, own.get(of, Term(1.0))) for name, (factor, of) in multiples.items()}
    return {name: Term(factor * term.factor, term.slot) for name, (factor, term) in terms.items()}


def _multiples(
    small: Solution, large: Solution, own: dict[str, Term]
) -> dict[str, Multiple] | None:
    """The larger model's parameters, effects aside, in terms of the smaller one's."""
    inner, outer = small.parameters.model, large.parameters.model
    tables = [{m.name: m.background for m in s.transitions if m.background} for s in (inner, outer)]
    moves = {move.name: move for move in inner.transitions if _is_live(move, own)}
    if tables[0] != tables[1] or not moves.keys() <= {move.name for move in outer.transitions}:
        return None
    found: dict[str, Multiple] = {}
    for move in outer.transitions:
        never = {"rate": 0.0, "location": math.inf}.get(move.family.level.kind, -math.inf)
        hazard: Mapping[str, Multiple] | None = dict.fromkeys(move.family.windows, (never, ""))
        if move.name in moves and (hazard := _hazard(moves[move.name], move, own)) is None:
            return None
        for name, (factor, of) in (hazard or {}).items():
            found[f"{move.name}.{name}"] = factor, of and f"{move.name}.{of}"
    declared = {f"{m.name}.{p.name}" for m in outer.transitions for p in m.family.parameters}
    for name, p in large.parameters.by_name.items():
        if p.column or name in declared:
            continue
        move = outer.transitions[p.transition]
        if name in own:  # of a record, or of a hidden sub-state
            if p.transition >= 0 and moves.get(move.name, move).family != move.family:
                return None
            found[name] = 1, name
        elif p.transition < 0:  # the smaller model lacks a misreading, stayers or a later phase
            if p.kind not in ("misread", "stayers", "rate"):
                return None
            found[name] = 0, ""
    return found


def _is_live(move: Transition, own: dict[str, Term]) -> bool:
    levels = [term for name, term in own.items() if name.startswith(f"{move.name}.rate")]
    return not levels or any(term != Term(0.0) for term in levels)


def _hazard(
    move: Transition, wider: Transition, own: dict[str, Term]
) -> Mapping[str, Multiple] | None:
    """The values under which `wider` has the hazard of `move`."""
    inner, family = move.family, wider.family
    is_flat = inner.constant_at is not None and all(
        own[f"{move.name}.{shape}"] == Term(at) for shape, at in inner.constant_at.items()
    )
    if move.restarts != wider.restarts:  # only a constant hazard is the same on both clocks
        shaped = any(name.startswith(f"{move.name}.shape:") for name in own)
        if shaped or not is_flat or len(inner.windows) > 1:
            return None
    if (multiples := family.nests(inner)) is not None:
        return multiples
    if not is_flat or family.constant_at is None:
        return None
    found: dict[str, Multiple] = {shape: (at, "") for shape, at in family.constant_at.items()}
    for rate, (opens, closes) in family.windows.items():
        over = [r for r, (a, b) in inner.windows.items() if a < closes and opens < b]
        if len({own[f"{move.name}.{r}"] for r in over}) > 1:
            return None
        found[rate] = 1, over[0]
    return found
