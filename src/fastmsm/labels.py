"""States and levels are labels, compared as text: 1, "1" and 1.0 are one label."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(?:\.0*)?")


def as_label(value: object) -> str:
    """The text that stands for `value`, without stray spaces or a trailing ".0"."""
    return _tidied(str(value))


@lru_cache(1024)
def _tidied(text: str) -> str:
    text = " ".join(text.split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return str(int(whole[1])) if whole else text


def folded(value: object) -> str:
    """A label without its letter case, or the full-width forms that East Asian keyboards type."""
    return unicodedata.normalize("NFKC", as_label(value)).casefold()


def states_along(path: object) -> list[str]:
    """The labels in a move or a path, such as "1>2" or "Well → Ill → Dead"."""
    return [as_label(state) for state in re.split("-?>|→|＞", str(path))]


def find_label(value: object, labels: Sequence[str]) -> int | None:
    """The position of `value` in `labels`. Letter case counts only where it tells two apart."""
    label = as_label(value)
    if label in labels:
        return labels.index(label)
    alike = [i for i, known in enumerate(labels) if folded(known) == folded(label)]
    return alike[0] if len(alike) == 1 else None


def as_number(label: str) -> float | None:
    """The finite number that a label spells, whole if it can be, or None."""
    try:
        number = float(label)
    except ValueError:
        return None
    if not math.isfinite(number) or "_" in label:
        return None
    return int(number) if number.is_integer() else number


def in_natural_order(labels: Iterable[str], otherwise_sorted: bool = False) -> list[str]:
    """Numerical order if all are numbers. Otherwise as they came, or sorted."""
    distinct = list(dict.fromkeys(labels))
    if all(as_number(label) is not None for label in distinct):
        return sorted(distinct, key=float)
    return sorted(distinct) if otherwise_sorted else distinct
