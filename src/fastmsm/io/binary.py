"""The data files of SAS, Stata, SPSS and R, and Parquet."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError
from fastmsm.io.sheets import choose
from fastmsm.io.source import Options, parquet_files, read_bytes, unpacked


def read_stat(reader: str, extra: str, path: Path, options: Options) -> pd.DataFrame:
    """With pyreadstat's function of this name. A SAS file holds no labels."""
    labels = {} if extra == "sas" else {"apply_value_formats": options.value_labels}
    read = getattr(_library("pyreadstat", extra, path), reader)
    frame: pd.DataFrame = read(str(path), encoding=options.encoding, **labels)[0]
    return frame


read_sas = partial(read_stat, "read_sas7bdat", "sas")
read_spss = partial(read_stat, "read_sav", "spss")


def read_transport(path: Path, options: Options) -> pd.DataFrame:
    data = read_bytes(path)
    if data.count(b"HEADER RECORD*******MEMB") > 1:  # the next one would be read as more rows
        raise DataError(f"{path.name} holds several data sets. Export one to a file of its own.")
    if len(data) % 80:  # the format has no count of rows, but pads its last block
        raise DataError(f"{path.name} is cut short. Copy or export it again.")
    return read_stat("read_xport", "sas", path, options)


def read_stata(path: Path, options: Options) -> pd.DataFrame:
    if options.encoding:  # before Stata 14 a file didn't say, and pandas takes it for Latin-1
        return read_stat("read_dta", "files", path, options)
    return pd.read_stata(path, convert_categoricals=options.value_labels)


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    _library("pyarrow", "parquet", path)
    if path.is_dir():
        return _read_folder(path)
    frame = pd.read_parquet(path, engine="pyarrow", dtype_backend="numpy_nullable")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def _read_folder(path: Path) -> pd.DataFrame:
    dataset = _library("pyarrow.dataset", "parquet", path)
    keys = dataset.HivePartitioning.discover(infer_dictionary=True)  # as in region=north/
    files = [str(file) for file in parquet_files(path)]
    whole = dataset.dataset(files, partitioning=keys, partition_base_dir=str(path))
    first, *others = whole.get_fragments()
    for part in others:  # Arrow would fill in and leave out columns without a word
        if set(part.physical_schema.names) != set(first.physical_schema.names):
            raise ValueError(
                f"{Path(part.path).name} has other columns than {Path(first.path).name}"
            )
    frame: pd.DataFrame = whole.to_table().to_pandas(integer_object_nulls=True)
    named = [n for n in frame.index.names if n and n not in frame and not str(n).startswith("__")]
    return frame.reset_index(named) if named else frame


def read_r(path: Path, options: Options) -> pd.DataFrame:
    rdata = _library("rdata", "r", path)
    classes = _Classes(
        rdata.conversion.DEFAULT_CLASS_MAP,
        Date=lambda days, _: _moments(days, 86400),
        POSIXct=lambda seconds, _: _moments(seconds, 1),
        integer64=lambda bits, _: _long_integers(bits),
    )
    data = unpacked(read_bytes(path))
    parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
    content = rdata.conversion.convert(
        parsed, classes, default_encoding=options.encoding or parsed.extra.encoding or "utf-8"
    )
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    return frames[choose(list(frames), options.sheet, path.name, "data frame")]


class _Classes(dict[str, Any]):
    """Reads a tibble as the data frame that it also is, and a labelled vector as its codes."""

    def get(self, name: str, _: Any = None) -> Any:
        return self._by_first_known

    def _by_first_known(self, value: Any, attributes: Mapping[str, Any]) -> Any:
        known = (self[name] for name in attributes["class"] if name in self)
        return next(known, lambda *_: value)(value, attributes)


def _library(module: str, extra: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f'Reading {path.name} needs {module}. Install it with: pip install "fastmsm[{extra}]"'
        ) from None


def _moments(counts: Any, seconds_each: int) -> Any:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        seconds = np.ma.filled(np.ma.asarray(counts).astype(np.float64), np.nan) * seconds_each
        return np.round(seconds * 1e6).astype("datetime64[us]")


def _long_integers(bits: Any) -> Any:
    """R's bit64 keeps them in the bits of doubles."""
    values = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
