"""What the text of a cell can stand for: a number, yes or no, or nothing."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Missing in any column. "None" and "null" are not here: they are real grades and genotypes.
MISSING = (".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "NaN", "nan", "NULL", "<NA>", "NaT")
# Missing among numbers or dates, where it can't be a level. ".A" is a SAS or Stata special missing.
_NO_VALUE = re.compile(r"|\.[a-z_]?|<?na>?|#?n/a|n\.a\.|na[nt]|null|#null!", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(
    ("false", "f", "no", "n"), False
)


class BadCell(Exception):
    """Item `index` of the values given can't be read. The caller knows where it came from."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(index, problem)
        self.index, self.problem = index, problem


def distinct(column: pd.Series[Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's code (-1 if missing) and the distinct values, so that each is read only once."""
    codes, values = pd.factorize(column)
    return codes, values.tolist()


def spread(values: Any, codes: NDArray[np.intp], missing: Any, dtype: Any) -> NDArray[Any]:
    """Undo `distinct`: each row's item of `values`, or `missing` where its code is -1."""
    lookup = np.empty(len(values) + 1, dtype=dtype)
    lookup[:-1], lookup[-1] = values, missing
    return lookup[codes]


def is_no_value(text: str) -> bool:
    """Whether `text`, among numbers or dates, marks a missing one."""
    return _NO_VALUE.fullmatch(text) is not None


def as_number(value: object) -> float | None:
    """`value` as a float, NaN if it marks a missing one, or None if it is something else."""
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if _NUMBER.fullmatch(text):
            return float(text)
        return np.nan if is_no_value(text) else None
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None


def as_flag(value: object) -> bool | None:
    """`value` as yes or no (missing is no), or None if it is neither."""
    number = as_number(value)
    if number is None:
        return _FLAGS.get(str(value).strip().casefold())
    return number == 1 if number in (0, 1) or np.isnan(number) else None
