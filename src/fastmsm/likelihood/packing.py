"""Chains made ready for the kernels: equal ones merged, like ones side by side, in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Chains, Ints, Positions
from fastmsm.likelihood.threads import in_order

# Chunks follow from the data alone, so that sums are the same on any number of threads.
# Under the least size a call's overhead shows; the most keeps a chunk's sorting in the cache.
LEAST_CHUNK = 4096
MOST_CHUNK = 32768


def pack(chains: Chains, threads: int) -> tuple[list[Chains], Ints]:
    """The chunks, and each original chain's place among all the chunks' chains."""
    n_steps = len(chains.start)
    size = min(max(n_steps // 16, LEAST_CHUNK), MOST_CHUNK)
    count = -(-n_steps // size)
    if count == 1:
        chunk, place = _collapse(chains)
        return [chunk], place
    cuts = np.unique(np.searchsorted(chains.offsets, np.arange(count + 1) * n_steps // count))
    parts = in_order(lambda ends: _collapse(_part(chains, *ends)), list(pairwise(cuts)), threads)
    chunks = [chunk for chunk, _ in parts]
    bases = np.cumsum([0, *(len(chunk.first) for chunk in chunks)], dtype=np.int32)
    place = np.concatenate([within + base for (_, within), base in zip(parts, bases, strict=False)])
    if len(chunks) > 1 and 3 * bases[-1] < 2 * len(place):  # the chunks will repeat each other too
        chunks, merged_place = pack(_joined(chunks), threads)
        place = merged_place[place]
    return chunks, place


def select(chains: Chains, which: Positions) -> Chains:
    """The chains at these positions, in new contiguous arrays."""
    if len(chains.start) == len(chains.first):
        steps, offsets = which, np.arange(len(which) + 1, dtype=np.int32)
    else:
        lengths = np.diff(chains.offsets)[which]
        offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        steps = np.repeat(chains.offsets[which] - offsets[:-1], lengths) + np.arange(offsets[-1])
    first, weight = chains.first[which], chains.weight[which]
    return chains.with_steps(steps, offsets=offsets, first=first, weight=weight)


def slices(chains: Chains, size: int) -> Iterator[Chains]:
    """The chains in order, in runs of about `size` steps."""
    marks = np.append(np.arange(0, len(chains.start), max(size, 1)), len(chains.start))
    cuts = np.unique(np.searchsorted(chains.offsets, marks))
    return (_part(chains, *ends) for ends in pairwise(cuts))


def _part(chains: Chains, first: int, stop: int) -> Chains:
    return chains.with_steps(
        slice(chains.offsets[first], chains.offsets[stop]),
        offsets=chains.offsets[first : stop + 1] - chains.offsets[first],
        first=chains.first[first:stop],
        weight=chains.weight[first:stop],
    )


def _joined(chunks: Sequence[Chains]) -> Chains:
    lengths = np.concatenate([[0], *(np.diff(chunk.offsets) for chunk in chunks)])
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks], axis=-1)
        for name in ("first", "weight", "z", "y", *chunks[0].by_step)
    }
    return replace(chunks[0], offsets=np.cumsum(lengths, dtype=np.int32), **joined)


def _kinds(chains: Chains) -> tuple[Positions, Positions]:
    """The first chain of each kind, and each chain's kind."""
    n, lengths = len(chains.first), np.diff(chains.offsets)
    one_step = len(chains.start) == n
    columns = [getattr(chains, name) for name in chains.by_step] + [*chains.z, *chains.y]
    columns += [chains.first] if one_step else []
    first, kind = distinct_rows(np.array(columns, dtype=float).view(np.uint64))
    if one_step:
        return first, kind
    if lengths.max() * n > 16 * len(kind):  # a few long histories, which have no twins
        return np.arange(n), np.arange(n)
    chain = np.repeat(np.arange(n), lengths)
    spelled = np.zeros((lengths.max() + 1, n), dtype=np.uint64)
    spelled[np.arange(len(kind)) - chains.offsets[chain], chain] = kind + 1
    spelled[-1] = chains.first
    return distinct_rows(spelled)


def _collapse(chains: Chains) -> tuple[Chains, Ints]:
    first, kind = _kinds(chains)
    # Lanes share their loops, so neighbours should need the same work and the same states.
    opening, lengths = chains.offsets[first], np.diff(chains.offsets)[first]
    span = chains.end[opening + lengths - 1] - chains.start[opening]
    is_late, record = (
        chains.start[opening] > 0,
        4 * chains.outcome[opening] + chains.ending[opening],
    )
    by_state = (2 * chains.first[first].astype(np.int64) + is_late) * 4 * len(chains.table) + record
    group = np.where(lengths > 1, -2 * lengths + is_late, by_state)
    order = np.argsort(group + span / (2 * span.max() + 1e-300))
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    weight = np.bincount(kind, chains.weight, len(first)).astype(float)[order]
    return replace(select(chains, first[order]), weight=weight), rank[kind]
