"""A private pandas snapshot of the caller's frame: of pandas, or of any library narwhals knows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError
from fastmsm.labels import in_natural_order

_ALWAYS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_EXACT = 2**53  # floats hold every whole number below this


def snapshot(data: object) -> pd.DataFrame | None:
    """A frame that later edits of `data` don't reach, or None if `data` is no DataFrame."""
    if isinstance(data, pd.DataFrame):
        shares_safely = _ALWAYS_COPIES_ON_WRITE or pd.get_option("mode.copy_on_write") is True
        return without_arrow_types(data.copy(deep=not shares_safely))
    import narwhals as nw

    try:
        frame: Any = nw.from_native(data, pass_through=True)
    except nw.exceptions.NarwhalsError as error:  # as for two columns of one name
        raise DataError(f"The {type(data).__name__} can't be read: {error}") from None
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return pd.DataFrame({name: _values(frame[name]) for name in frame.columns}, copy=False)


def without_arrow_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Changes `frame`'s `ArrowDtype` columns, many of which pandas can hold but not work with."""
    for c, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            import narwhals as nw

            arrow = frame.iloc[:, c].array.__arrow_array__()
            frame.isetitem(c, _values(nw.from_native(arrow, series_only=True)))
    return frame


def _values(series: Any) -> Any:
    """One column, without `to_pandas`, for which Polars needs pyarrow."""
    import narwhals as nw

    dtype = series.dtype
    if dtype in (nw.Enum, nw.Categorical):
        values = _objects(series)
        if dtype == nw.Enum:
            levels = list(dtype.categories)
        elif series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
            levels = series.to_native().combine_chunks().dictionary.drop_null().to_pylist()
        else:
            by_label = {str(value): value for value in pd.unique(values) if value is not None}
            levels = [by_label[label] for label in in_natural_order(by_label, True)]
        return pd.Categorical(values, levels)
    if dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        exact = _objects(series)
        floats = pd.Series(exact).astype(float).to_numpy()
        return exact if (np.abs(floats) >= _EXACT).any() else floats  # floats would merge long ids
    if dtype.is_integer() and series.null_count():
        filled, missing = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.arrays.IntegerArray(np.array(filled), np.array(missing))
    if dtype == nw.Date:
        return series.to_numpy().astype("datetime64[s]")
    if dtype.is_numeric() or dtype in (nw.Datetime, nw.Duration, nw.Boolean):
        return np.array(series.to_numpy())  # Arrow's may be a view of the caller's own array
    return _objects(series)


def _objects(series: Any) -> Any:
    return np.fromiter(series.to_list(), dtype=object, count=len(series))
