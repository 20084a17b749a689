"""Partitions are read again for another model or after a lost worker, and must be the same."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import pandas as pd

from fastmsm.distributed.partitions import Partitions
from fastmsm.errors import DataError
from fastmsm.studies.partitioned import Partition

_CHANGED = (
    "The rows are not those that the study first read: their files have changed, or the Dask "
    "DataFrame draws them at random. Make the study again, from data that stay as they are."
)


def unchanged(tables: Partitions[Partition], digests: dict[str, int]) -> Partitions[Partition]:
    """The tables, which are refused whenever they differ from `digests`. Fills those in."""
    digested = tables.keep(_with_digest)
    found = dict(digested.ask(lambda pair: (str(pair[0].name), pair[1])))
    if digests and found.keys() != digests.keys():
        raise DataError(_CHANGED)
    digests |= found | digests
    return digested.keep(partial(_verified, dict(digests)))


def _with_digest(table: Partition) -> tuple[Partition, int]:
    """The order of the rows doesn't count, since a shuffle doesn't keep it."""
    rows = pd.Series(1, range(len(table)), "uint64").to_numpy()
    for _, column in table.frame.items():
        with suppress(TypeError):  # lists and the like, which no study can use
            hashes = pd.util.hash_pandas_object(column, index=False).to_numpy()
            rows = pd.util.hash_array(rows + hashes)
    return table, int(rows.sum())


def _verified(digests: dict[str, int], pair: tuple[Partition, int]) -> Partition:
    table, digest = pair
    if digests[str(table.name)] != digest:
        raise DataError(_CHANGED)
    return table
