"""A study whose rows are not in memory: a Dask DataFrame, or a folder of Parquet files.

It only remembers what was asked for. `fastmsm.distributed` makes the study of each partition.
"""

from __future__ import annotations

import copy
import inspect
import os
import sys
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

from fastmsm.errors import DataError
from fastmsm.io import Table
from fastmsm.io.source import parquet_files

_IN_MEMORY = 2**28  # bytes of Parquet, which take some five times that once read


class Partition(Table):
    """Some of a cohort's rows. It is no fault if none of them is of use."""


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask DataFrame, or a folder of Parquet files that is work for Dask."""
    if not isinstance(data, str | os.PathLike):
        frames = sys.modules.get("dask.dataframe")  # whoever holds a Dask frame has imported it
        return isinstance(data, getattr(frames, "DataFrame", ()))
    folder = Path(os.path.expanduser(data))
    files = parquet_files(folder) if os.path.isdir(folder) else []
    if not files or not _has_dask():
        return False
    return _has_client() or sum(file.stat().st_size for file in files) > _IN_MEMORY


def _has_dask() -> bool:
    return sys.modules.get("dask", True) is not None and find_spec("dask") is not None


def _has_client() -> bool:
    if sys.modules.get("distributed") is None:
        return False
    return hasattr(import_module("dask.base").get_scheduler(), "__self__")


@dataclass(frozen=True, eq=False, repr=False)
class Partitioned:
    """What `CrossSection`, `Paths` and `Panel` give for partitioned data."""

    kind: Any  # a Study's class
    data: Any  # a Dask DataFrame, or the Path of a folder
    options: dict[str, Any]
    latest: list[Any] = field(default_factory=list)  # as a Study's
    digests: dict[str, int] = field(default_factory=dict)  # of each partition, as first read

    @classmethod
    def of(cls, kind: type, data: Any, *args: Any, **keywords: Any) -> Partitioned:
        """The study that `kind(data, *args, **keywords)` describes."""
        options = inspect.signature(kind.__init__).bind(None, data, *args, **keywords).arguments  # type: ignore[misc]
        if isinstance(data, str | os.PathLike):
            data = Path(data).expanduser().resolve()  # workers start in other folders
        else:
            data = data.copy()  # assigning a column changes a Dask DataFrame in place
        own = {k: v if callable(v) else copy.deepcopy(v) for k, v in list(options.items())[2:]}
        return cls(kind, data, own)

    @property
    def name(self) -> str | None:
        return self.data.name if isinstance(self.data, Path) else None

    @property
    def table(self) -> NoReturn:
        self.check()

    def check(self, *_: object) -> NoReturn:
        raise DataError(
            f"This needs the rows in memory, but those of {self.name or 'the Dask DataFrame'} are "
            "partitioned. Fit them as they are, or make the study from one file or DataFrame."
        )

    def __repr__(self) -> str:
        return f"<{self.kind.__name__}: the partitions of {self.name or 'a Dask DataFrame'}>"
