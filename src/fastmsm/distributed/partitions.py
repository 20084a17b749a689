"""A value for each partition, kept where Dask put it. Only this file talks to Dask.

Each value is a persisted task, so Dask makes it again from the source if its worker is lost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from fastmsm.errors import DataError, ModelError, held_warnings, warn
from fastmsm.io.frames import without_arrow_types
from fastmsm.io.source import PARQUET_SUFFIXES
from fastmsm.studies.partitioned import Partition

Value = TypeVar("Value")
Result = TypeVar("Result")


def current_scheduler() -> Any:
    """The active `Client`'s scheduler, or else Dask's default. Equal for as long as it lasts."""
    return _dask("base").get_scheduler() or _dask("threaded").get


@dataclass(frozen=True, eq=False)
class Partitions(Generic[Value]):
    """The values, in the order of their partitions."""

    tasks: Sequence[Any]  # each a Delayed _Outcome
    scheduler: Any

    def keep(self, step: Callable[[Value], Result]) -> Partitions[Result]:
        """`step` of each value, left on the workers."""
        return Partitions(self._then(step), self.scheduler).persisted()

    def persisted(self) -> Partitions[Any]:
        """The same values, made now and held. A fault in making one is raised here."""
        kept = replace(self, tasks=_dask("base").persist(*self.tasks, **self._options()))
        _unwrap(kept._compute(kept._each(partial(replace, value=None, n_bytes=0))))
        return kept

    def ask(self, question: Callable[[Value], Result]) -> list[Result]:
        """`question` of each value, brought back in one round trip."""
        return _unwrap(self._compute(self._then(question)))

    def compare(self, part: Callable[[Value], Any], whole: Callable[[list[Any]], Result]) -> Result:
        """`whole` of every value's `part`. The parts meet on a worker, not here."""
        task = _dask("delayed").delayed(lambda *got: _attempt(whole, _Outcome(_unwrap(got), "", 0)))
        result: Result = _unwrap(self._compute([task(*self._then(part))]))[0]
        return result

    def where(self, chosen: Sequence[bool]) -> Partitions[Value]:
        tasks = [task for task, keep in zip(self.tasks, chosen, strict=True) if keep]
        return Partitions(tasks, self.scheduler)

    def _then(self, step: Callable[[Value], object]) -> list[Any]:
        return self._each(partial(_attempt, step))

    def _each(self, function: Callable[[_Outcome], _Outcome]) -> list[Any]:
        delayed = _dask("delayed").delayed(function, pure=False)
        return [delayed(task) for task in self.tasks]

    def _compute(self, tasks: Sequence[Any]) -> Sequence[Any]:
        results: Sequence[Any] = _dask("base").compute(*tasks, **self._options())
        return results

    def _options(self) -> dict[str, Any]:
        client = getattr(self.scheduler, "__self__", None)
        if getattr(client, "status", None) in ("closing", "closed"):
            raise DataError(
                "The Dask client whose workers held the data is closed. Fit again with "
                "fit.model.fit(study, start=fit.params)."
            )
        return {"scheduler": self.scheduler, "optimize_graph": False}


def partitions_of(data: Any, name: str | None, scheduler: Any) -> Partitions[Partition]:
    """The rows of a Dask DataFrame or a folder of Parquet files, read onto the workers."""
    if not isinstance(data, Path):
        return _read(data, "", scheduler)
    read_parquet = _dask("dataframe").read_parquet
    try:
        return _read(
            read_parquet(data, parquet_file_extension=PARQUET_SUFFIXES), f"{name}, ", scheduler
        )
    except (OSError, ValueError) as error:
        raise DataError(
            f"{name} can't be read as Parquet ({error}). A file in it may be damaged, have other "
            "columns than the first, or be out of the workers' reach."
        ) from error


def _read(frame: Any, prefix: str, scheduler: Any) -> Partitions[Partition]:
    delayed = _dask("delayed").delayed(_as_partition)
    tasks = [delayed(part, f"{prefix}partition {i}") for i, part in enumerate(frame.to_delayed())]
    return Partitions(tasks, scheduler).persisted()


def _dask(module: str) -> Any:
    try:
        return import_module(f"dask.{module}")
    except ImportError as error:
        raise DataError(
            "Partitioned data are fitted with Dask, of which some part is not installed. "
            'Install fastmsm with its "dask" extra.'
        ) from error


@dataclass(eq=False)
class _Outcome:
    """What a task gave. Faults travel as values, so that the user gets the first partition's
    whichever ends first, and gets the warnings that a worker would print to its own log.
    """

    value: Any
    place: str
    n_bytes: int
    error: DataError | ModelError | None = None
    warnings: Sequence[Warning] = ()

    def __sizeof__(self) -> int:
        return self.n_bytes  # Dask would move what looks small from worker to worker


def _as_partition(frame: pd.DataFrame, place: str) -> _Outcome:
    key, frame = frame.index.name, without_arrow_types(frame.copy(deep=False))
    if key is not None and key not in frame.columns:  # set_index is how Dask groups rows
        frame[key] = frame.index
    return _Outcome(Partition.of(frame, place), place, int(frame.memory_usage().sum()))


def _attempt(step: Callable[[Any], object], given: _Outcome) -> _Outcome:
    outcome = _Outcome(None, given.place, given.n_bytes, given.error)
    if given.error:  # in making a lost partition again
        return outcome
    with held_warnings() as outcome.warnings:
        try:
            outcome.value = step(given.value)
        except (DataError, ModelError) as error:
            unplaced = isinstance(error, DataError) and given.place not in str(error)
            outcome.error = DataError(f"{given.place}: {error}") if unplaced else error
    return outcome


def _unwrap(outcomes: Sequence[_Outcome]) -> list[Any]:
    for outcome in outcomes:
        if outcome.error is not None:
            raise outcome.error
    # A doubt about a column comes from every partition, and the first to have one speaks for all.
    for warning in next((outcome.warnings for outcome in outcomes if outcome.warnings), ()):
        warn(str(warning), type(warning))
    return [outcome.value for outcome in outcomes]
