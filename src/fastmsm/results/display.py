"""Tables as text and as plain values, the same way in a terminal, a notebook, a report or JSON."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.model.structure import Structure
from fastmsm.results.summary import Summary


def number_text(value: float, digits: int = 5) -> str:
    """To so many significant digits, or fewer if it is exact. Large ones are whole."""
    if math.isnan(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < (1e10 if value.is_integer() else 1e6):
        return f"{value:.0f}"
    is_exact = math.isclose(float(f"{value:.{digits}g}"), value, rel_tol=1e-14)
    return (f"{value:.{digits}g}" if is_exact else f"{value:#.{digits}g}").removesuffix(".")


def rounded_text(estimate: float, lower: float, upper: float, places: int) -> str:
    """As in "60.1 (53.5 to 67.3)", for a table whose cells are compared."""
    shown = [f"{number:z.{places}f}" for number in (estimate, lower, upper)]
    return shown[0] if shown[1] == shown[2] else "{} ({} to {})".format(*shown)


def p_text(p_value: float) -> str:
    """As journals print it."""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def with_labels(table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The table with its index as its first columns, unless it only numbers rows; and how many."""
    index, flat = table.index, pd.DataFrame(table)
    if index.names == [None] and index.dtype.kind in "iu":
        return flat, 0
    names = ["" if name is None else name for name in index.names]
    return flat.reset_index(names=names, allow_duplicates=True), index.nlevels


def as_text(
    table: pd.DataFrame, digits: int = 5, formatters: Mapping[str, Callable[..., str]] | None = None
) -> tuple[pd.DataFrame, int, list[bool]]:
    """The cells as text, how many columns name the row, and which hold numbers.

    A column of blanks, such as notes where there are none, is left out.
    """
    own: dict[Any, Callable[..., str]] = dict(formatters or {})
    if isinstance(table, Summary):
        table = table._view()
        own |= table._formats().get("formatters", {})
    flat, n_labels = with_labels(table)
    flat = flat.loc[:, [not len(c) or not c.isin([""]).all() for _, c in flat.items()]]
    is_number = [i >= n_labels and kind.kind in "iuf" for i, kind in enumerate(flat.dtypes)]
    cells = (
        [own[name](v) if name in own and pd.notna(v) else _cell(v, digits) for v in column]
        for name, column in flat.items()
    )
    return pd.DataFrame(zip(*cells, strict=True), columns=flat.columns), n_labels, is_number


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return number_text(value, digits)
    return "–" if value is None or value is pd.NA else str(value)


def plain(value: Any) -> Any:
    """What strict JSON can hold: NaN becomes None, and infinities "inf" and "-inf"."""
    if isinstance(value, pd.DataFrame):
        value = with_labels(value)[0].to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int | float) else str(value)


def reading_order(model: Structure) -> list[int]:
    """The states' positions, with the absorbing ones last."""
    return sorted(range(len(model.states)), key=lambda r: model.states[r] in model.absorbing)


def absorbing_last(table: pd.DataFrame, model: Structure) -> pd.DataFrame:
    """Where the last level of the index is a state: the absorbing ones end each group of rows."""
    index: Any = table.index
    if index.names[-1] not in ("state", "from", "to"):
        return table
    group = pd.factorize(index.droplevel(-1))[0] if index.nlevels > 1 else np.zeros(len(index))
    return table.iloc[np.lexsort((index.get_level_values(-1).isin(model.absorbing), group))]
