"""A study whose rows are not in memory: a Dask DataFrame, or a folder of Parquet files.

It only remembers what was asked for. `fastmsm.distributed` makes the study of each partition.
"""

from __future__ import annotations

import inspect
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from fastmsm.errors import DataError
from fastmsm.io import Table

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


class Partition(Table):
    """Some of a cohort's rows. It is no fault if none of them is of use."""


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask DataFrame or a folder of Parquet files."""
    if isinstance(data, str | os.PathLike):
        folder = os.path.expanduser(data)
        return os.path.isdir(folder) and _holds_parquet(Path(folder))
    frames = sys.modules.get("dask.dataframe")  # whoever holds a Dask frame has imported it
    return isinstance(data, getattr(frames, "DataFrame", ()))


def _holds_parquet(folder: Path) -> bool:
    return any(
        _holds_parquet(entry)
        if "=" in entry.name and entry.is_dir()  # as in region=north/part.0.parquet
        else entry.suffix in PARQUET_SUFFIXES
        for entry in folder.glob("*")
    )


@dataclass(frozen=True, eq=False, repr=False)
class Partitioned:
    """What `CrossSection`, `Paths` and `Panel` give for partitioned data."""

    kind: Any  # a Study's class
    data: Any  # a Dask DataFrame, or the Path of a folder
    options: dict[str, Any]
    latest: list[Any] = field(default_factory=list)  # as a Study's

    @classmethod
    def of(cls, kind: type, data: Any, *args: Any, **keywords: Any) -> Partitioned:
        """The study that `kind(data, *args, **keywords)` describes."""
        options = inspect.signature(kind.__init__).bind(None, data, *args, **keywords).arguments  # type: ignore[misc]
        if isinstance(data, str | os.PathLike):
            data = Path(data).expanduser().resolve()  # workers start in other folders
        return cls(kind, data, dict(list(options.items())[2:]))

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
