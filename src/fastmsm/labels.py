"""States and levels are labels, compared as text: 1, "1" and 1.0 are one label."""

from __future__ import annotations

import re
from collections.abc import Sequence

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(?:\.0*)?")


def as_label(value: object) -> str:
    """The text that stands for `value`, without stray spaces or a trailing ".0"."""
    text = " ".join(str(value).split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return str(int(whole[1])) if whole else text


def find_label(value: object, labels: Sequence[str]) -> int | None:
    """The position of `value` in `labels`. Letter case counts only where it tells two apart."""
    label = as_label(value)
    if label in labels:
        return labels.index(label)
    alike = [i for i, known in enumerate(labels) if known.casefold() == label.casefold()]
    return alike[0] if len(alike) == 1 else None
