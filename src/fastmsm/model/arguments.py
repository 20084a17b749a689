"""Reads the arguments of `Model` in the forms that users give them, and refuses the rest."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from fastmsm.errors import ModelError, listing
from fastmsm.labels import as_label, in_natural_order, states_along
from fastmsm.model.families import Family
from fastmsm.model.formulas import parse_formula, warn_of_bare_arithmetic
from fastmsm.model.life_table import LifeTable
from fastmsm.model.limits import MOST_STATES


def one_or_many(items: Any) -> list[Any]:
    """A list of the items, where one item alone, or None, may stand for a list."""
    if items is None:
        return []
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def with_family(move: Any) -> tuple[Any, Any]:
    """From a move, or a pair of a move and its family."""
    if isinstance(move, str):
        return move, Family()
    if isinstance(move, tuple | list) and len(move) == 2 and isinstance(move[0], str):
        return move[0], move[1]
    raise ModelError(
        f'{move!r} is not a move. Write it as "1>2", or with its family, as in {{"1>2": ...}}.'
    )


def as_life_table(given: object) -> LifeTable:
    if isinstance(given, Mapping) and "rates" in given:
        return LifeTable.from_spec(given)
    if not isinstance(given, LifeTable):
        raise ModelError(
            f"background takes life tables, not a {type(given).__name__}. Say what the columns "
            'are, as in fm.LifeTable(table, rate="hazard", age="age").'
        )
    return given


def as_mapping(given: object, where: str, example: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{where} must be a mapping, as in {where}={example}, not {given!r}.")
    return dict(given or {})


def ends_of(name: object) -> tuple[str, str]:
    ends = states_along(name)
    if not isinstance(name, str) or len(ends) != 2 or not all(ends):
        raise ModelError(
            f'{name!r} is not a move. Write two states around ">", as in "1>2".'
            + ' A name can\'t hold ">": write "over 500" for ">500".' * (len(ends) > 2)
        )
    if ends[0] == ends[1]:
        raise ModelError(f"{name!r} leads nowhere. Staying in a state needs no entry; drop it.")
    return ends[0], ends[1]


def ordered_states(moves: list[tuple[str, str]], given: Iterable[object] | None) -> tuple[str, ...]:
    if not moves:
        raise ModelError('A model needs at least one transition, as in Model(["1>2"]).')
    if given is None:
        states = in_natural_order(state for move in moves for state in move)
    else:
        states = [as_label(state) for state in one_or_many(given)]
    if len(states) > MOST_STATES:
        raise ModelError(
            f"The model has {len(states)} states, and the limit is {MOST_STATES}. Merge some."
        )
    if len(set(states)) < len(states):
        raise ModelError(f"states names a state twice: {listing(states)}. Name each once.")
    return tuple(states)


def checked_formula(formula: object) -> str | None:
    text = " + ".join(str(part) for part in one_or_many(formula)).strip()
    if not (text and parse_formula(text).variables):
        return None
    warn_of_bare_arithmetic(text)
    return text


def shared_groups(shared: Iterable[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    groups = tuple(tuple(map(str, one_or_many(group))) for group in one_or_many(shared))
    if any(len(group) < 2 for group in groups):
        raise ModelError(
            "shared takes groups of two or more parameter names, "
            'as in shared=[["1>2:sex", "2>3:sex"]].'
        )
    return groups
