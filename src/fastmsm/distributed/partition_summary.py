"""What each partition reports about its rows, and what the reports add up to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm._kernels.interface import Floats
from fastmsm.errors import DataError, DataWarning, listing, warn
from fastmsm.io.ids import spelled_twice
from fastmsm.studies.base import DataFacts

_MOST_DETAILED = 3  # partitions whose dropped rows are listed


@dataclass(frozen=True)
class PartitionSummary:
    """One partition's rows, as a model sees them."""

    facts: DataFacts
    n_units: int
    n_used: int  # rows
    initial: Floats
    measured: dict[str, tuple[int, ...] | None]  # by outcome: the states that have it


def total_facts(summaries: Sequence[PartitionSummary], source: str | None) -> DataFacts:
    """The facts of the whole cohort."""
    useful = [summary.facts for summary in summaries if summary.n_units]
    if not useful:
        raise DataError(f"{source or 'The DataFrame'} has no row left that adds anything.")
    first = useful[0]
    for other in useful:
        if _clock(other) != _clock(first):
            readings = (f"{f.source}: {_clock(f) or 'As numbers.'}" for f in (first, other))
            raise DataError(
                f"The partitions are read in different ways. {' '.join(readings)} "
                "Give each column one type in all of them."
            )
    n_rows = sum(summary.facts.n_rows for summary in summaries)
    lossy = [summary.facts.dropped for summary in summaries if summary.facts.dropped]
    dropped = [sentence for sentences in lossy[:_MOST_DETAILED] for sentence in sentences]
    if len(lossy) > 1:
        unused = n_rows - sum(summary.n_used for summary in summaries)
        dropped.append(
            f"In all, {len(lossy)} partitions leave something out, "
            f"and {unused} of the {n_rows} rows are not used."
        )
    n_people = sum(facts.n_people for facts in useful)
    fingerprint = sum(facts.fingerprint for facts in useful)
    weighting = "counts" if all(facts.weighting == "counts" for facts in useful) else "fractional"
    # Sentences with counts in them differ from one partition to the next, so a few stand for all.
    notes = tuple(dict.fromkeys(note for facts in useful for note in facts.notes))
    doubts = max((facts.doubts for facts in useful), key=len)
    return replace(
        first,
        n_people=n_people,
        n_rows=n_rows,
        source=source,
        notes=notes[: len(first.notes) + _MOST_DETAILED],
        dropped=tuple(dropped),
        fingerprint=fingerprint,
        weighting=weighting,
        doubts=doubts,
    )


def _clock(facts: DataFacts) -> str:
    return " ".join(note for note in facts.notes if note.startswith("Time is in"))


def split_subjects(parts: Sequence[tuple[str | None, NDArray[Any]]]) -> str:
    """From each partition's name and subjects: a sentence on any that are in two, or else ""."""
    ids = [subjects for _, subjects in parts]
    if len({subjects.dtype.kind for subjects in ids if len(subjects)}) > 1:
        ids = [subjects.astype(str) for subjects in ids]  # 7 in one file and "7" in another
    every = pd.Index(
        np.concatenate([subjects for subjects in ids if len(subjects)] or [np.empty(0)])
    )
    split = every[every.duplicated()].unique()
    if split.empty:
        if twice := spelled_twice(every.to_numpy()):
            warn(f"The id {every[twice[0]]!r} {twice[1]}", DataWarning)
        return ""
    holders = np.repeat(np.arange(len(ids)), list(map(len, ids)))[every == split[0]]
    places = " and in ".join(str(parts[holder][0]) for holder in holders[:2])
    others = f" {len(split)} subjects are split: {listing(split, 5)}." if len(split) > 1 else ""
    return f"Subject {split[0]} has rows in {places}.{others}"
