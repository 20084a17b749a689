"""How lists, numbers, moves and families are spelled in flags and specs."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmsm.errors import ModelError
from fastmsm.labels import as_number, find_label

EVERY = "all"  # the key of what holds on every transition
_ARROWS = ("->", ">", "→", "_to_", " to ", "-")
_MOST_STEPS = 1_000_000


def _split(text: str, mark: str) -> list[str]:
    """Split at each `mark` that is outside brackets and backticks."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == mark and depth <= 0 and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def items(texts: Sequence[str]) -> list[str]:
    """The entries of a flag that takes a list with commas, and may be repeated."""
    return [item for text in texts for item in _split(text, ",") if item]


def pairs(texts: Sequence[str]) -> dict[str, str]:
    """From "a=1,b=2"."""
    found = {}
    for item in items(texts):
        *name, value = _split(item, "=")
        if not (name and value):
            raise ModelError(f"{item!r} must be a name and a value, with = between them.")
        if "=".join(name) in found:
            raise ModelError(f"{'='.join(name)!r} is given twice. Keep one.")
        found["=".join(name)] = value
    return found


def items_or_pairs(texts: Sequence[str]) -> list[str] | dict[str, str]:
    """A list in the order of the states, or a mapping from them."""
    return pairs(texts) if any(len(_split(i, "=")) > 1 for i in items(texts)) else items(texts)


def by_move(texts: Sequence[str]) -> dict[str, list[str]]:
    """From "sex,1-2=bmi,smoker": an entry belongs to the move last named, or else to all."""
    found: dict[str, list[str]] = {}
    for text in texts:
        move = EVERY
        for item in items([text]):
            *named, value = _split(item, "=")
            if named and re.fullmatch(r"\w+:\w+", named[-1]):  # a family's setting, as in name:df=3
                value = f"{named.pop()}={value}"
            move = "=".join(named) or move
            found.setdefault(move, []).append(value)
    return found


def groups(texts: Sequence[str]) -> list[list[str]]:
    """A list for each time that the flag is given."""
    return [items([text]) for text in texts]


def by_name(texts: Sequence[str]) -> dict[str, list[str]]:
    """From "99=1,2,3" or "Dead=died,years"."""
    found = by_move(texts)
    if EVERY in found:
        raise ModelError("Give a name and its list, with = between them, as in 99=1,2,3.")
    return found


def word_or(word: str, meaning: object, read: Callable[[Sequence[str]], Any]) -> Any:
    """A reader that takes one word in place of a list."""
    return lambda texts: meaning if [t.lower() for t in texts] == [word] else read(texts)


def number_or_name(given: Any) -> Any:
    """Numbers, and fractions such as 205/6522, as floats. Other text names a column."""
    if isinstance(given, dict):
        return {key: number_or_name(item) for key, item in given.items()}
    if not isinstance(given, str):
        return list(map(number_or_name, given)) if isinstance(given, list) else given
    parts = [as_number(part) for part in given.split("/")]
    if parts[0] is None or parts[-1] is None or len(parts) > 2:
        return given
    if parts[1:] == [0]:
        raise ModelError(f"The fraction {given} divides by 0. Correct it.")
    return float(parts[0]) if len(parts) == 1 else parts[0] / parts[-1]


def number(given: Any, where: str) -> float:
    """A number, a fraction or an infinity."""
    try:
        value = float(number_or_name(given))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ModelError(f"{where}: {given!r} is not a number. Write it as in 0.05, 1e-4 or 1/20.")
    return value


def limits(given: Any, where: str) -> tuple[float | None, float | None]:
    """From "1e-8..1" or "0..", or from a list of two."""
    ends = re.split(r"\.\.|:", given) if isinstance(given, str) else given
    if len(ends) != 2:
        raise ModelError(f"{where}: {given!r} is not a range. Write it as in 0.5..2, or 0.5.. .")
    low, high = (None if str(end).strip() == "" else number(end, where) for end in ends)
    return low, high


def times(given: Any, where: str) -> list[float]:
    """From "1,5,10", or "40..80:10" for steps of 10."""
    if not isinstance(given, str):
        return list(map(float, np.atleast_1d(given)))
    found: list[float] = []
    for item in items([given]):
        if ".." not in item:
            found.append(number(item, where))
            continue
        ends, _, size = item.partition(":")
        (first, last), step = limits(ends, where), number(size or 1, where)
        if first is None or last is None or not 0 <= last - first < step * _MOST_STEPS < math.inf:
            raise ModelError(f"{where}: write {item!r} as first..last:step, as in 40..80:10.")
        steps = np.arange(math.floor((last - first) / step + 1e-9) + 1)
        found += [float(f"{time:.12g}") for time in first + step * steps]
    if not found:
        raise ModelError(f"{where} lists no times. Write them as in 1,5,10 or 40..80:10.")
    return found


def schedules(given: Any) -> Any:
    """Lists of times: by name, if any is named as in "yearly=50..70"."""
    if isinstance(given, list) and any(isinstance(one, str) and "=" in one for one in given):
        parts = [str(one).rpartition("=") for one in given]
        given = {name or text: text for name, _, text in parts}
        if len(given) < len(parts):
            raise ModelError("--screens: two schedules have one name. Give each its own.")
    if isinstance(given, dict):
        return {name: times(one, "--screens") for name, one in given.items()}
    return [times(one, "--screens") for one in given]


def move(name: str) -> str:
    """Such as "1>2", from "1-2" or "1_to_2", which a shell leaves alone."""
    for arrow in _ARROWS:
        if name.count(arrow) == 1:
            return name.replace(arrow, ">")
    raise ModelError(
        f"{name!r} is not a move. Write two states as in 1-2, or as in Pre-clinical_to_Clinical "
        "if a state's name has a hyphen."
    )


def parameter(name: str, states: Sequence[str]) -> str:
    """The name with its move spelled as "1>2". One with no move is left for the model to judge."""
    for end in re.finditer("[.:]", name):
        head = name[: end.start()]
        for arrow in re.finditer("|".join(_ARROWS), head):
            source, target = (
                find_label(h, states) for h in (head[: arrow.start()], head[arrow.end() :])
            )
            if source is not None and target is not None:
                return f"{states[source]}>{states[target]}{name[end.start() :]}"
    return name
