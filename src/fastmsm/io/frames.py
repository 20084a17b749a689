"""A private pandas snapshot of the caller's pandas or Polars DataFrame."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

_ALWAYS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def snapshot(data: object) -> pd.DataFrame | None:
    """A frame that later edits of `data` don't reach, or None if `data` is no DataFrame."""
    if isinstance(data, pd.DataFrame):
        shares_safely = _ALWAYS_COPIES_ON_WRITE or pd.get_option("mode.copy_on_write") is True
        return data.copy(deep=not shares_safely)
    polars = sys.modules.get("polars")  # whoever holds a Polars frame has imported it
    if polars is not None and isinstance(data, polars.DataFrame):
        return pd.DataFrame({s.name: _from_polars(s, polars) for s in data}, copy=False)
    return None


def _from_polars(series: Any, polars: Any) -> Any:
    """One column, without Polars' own `to_pandas`, which needs pyarrow."""
    dtype = series.dtype
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list())
    if dtype.is_integer() and series.null_count():  # floats would merge long ids
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype.is_decimal():
        series = series.cast(polars.Float64)
    elif dtype.is_nested():
        return np.fromiter(series.to_list(), dtype=object, count=len(series))
    return series.to_numpy()
