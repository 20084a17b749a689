"""People examined once, at a known age."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.io.placeholders import check_times
from fastmsm.labels import as_label, as_number, find_label, in_natural_order
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import Coding, missing_covariates
from fastmsm.model.records.codes import Censored, Codes, state_mask
from fastmsm.model.structure import Structure
from fastmsm.studies.base import Study, amounts, by_state, code_covariates, left_out, refuse
from fastmsm.studies.cross_section.examinations import Examinations, Transform
from fastmsm.studies.cross_section.transformed import TransformedExaminations
from fastmsm.studies.refusals import refuse_outcomes, refuse_unseen_restarts
from fastmsm.studies.summaries import states_named


class CrossSection(Study):
    """People who were each examined once.

    Parameters
    ----------
    data
        A pandas, Polars or Dask DataFrame, or the path of a file or a folder of Parquet files.
    age
        The column of ages, or of times since everyone was in the first state.
    counts
        Columns of counts: a list in the order of the model's states, or a mapping from state.
    total
        A column that the counts must add up to.
    state, weight
        Instead of `counts`: the column of each person's state, and optionally of weights.
    censored
        Codes that mean "one of these states". With `counts`, a code names its column, unless
        `counts` maps it to one or lists it after the states.
    sampling
        Each state's sampling fraction, as a number or a column: a list or a mapping.
    truncated
        States whose people could not have been in the data.
    transform
        A function from the probabilities of the states (one row for each row of `data`, after
        any sampling) to those of what is counted. Each row may depend on that row alone.
    born_in
        The state that everyone was in at age 0. By default, the model's first.
    """

    def __init__(
        self,
        data: object,
        age: str = "age",
        counts: Sequence[str] | Mapping[Any, str] | None = None,
        *,
        total: str | None = None,
        state: str | None = None,
        weight: str | None = None,
        censored: Censored | None = None,
        sampling: Sequence[float | str] | Mapping[Any, float | str] | None = None,
        truncated: Iterable[object] = (),
        transform: Transform | None = None,
        born_in: object = None,
    ) -> None:
        super().__init__(data)
        if counts is None and state is None and self.table.has("state"):
            state = "state"
        if (counts is None) == (state is None):
            raise DataError(
                "Give either counts= (a column for each state) or state= (one row a person)."
            )
        if total is not None and counts is None:
            raise DataError("total= checks the columns in counts=. With state=, use weight=.")
        if transform is not None and not callable(transform):
            raise ModelError(f"transform must be a function, not {transform!r}.")
        self.age, self.state, self.weight, self.total = age, state, weight, total
        self.counts = dict(counts) if isinstance(counts, Mapping) else one_or_many(counts)
        self.censored, self.sampling = dict(censored or {}), sampling
        self.truncated, self.transform, self.born_in = one_or_many(truncated), transform, born_in
        self._ages = amounts(self.table, age, "age")
        check_times(self.table, age, self._ages)
        self._weights = None if weight is None else amounts(self.table, weight, "weight")
        self._states = None if state is None else self.table.labels(state)
        self._counts = self._read_counts()
        fractions = self.sampling.values() if isinstance(self.sampling, Mapping) else self.sampling
        for fraction in one_or_many(fractions):
            self._fraction(fraction)

    def _read_counts(self) -> dict[Any, Floats]:
        listed = list(self.counts.values() if isinstance(self.counts, Mapping) else self.counts)
        columns = [self.table.resolve(name) for name in listed]
        if len(set(columns)) < len(columns):
            raise DataError(f"counts names a column twice: {listing(listed)}. Name each once.")
        if listed:
            columns += [self.table.resolve(c) for c in self.censored if self.table.has(c)]
        counts = {column: amounts(self.table, column, "count") for column in columns}  # type: ignore[arg-type]
        if self.total is not None:
            added, total = sum(counts.values()), amounts(self.table, self.total, "total")
            wrong = ~np.isclose(added, total, rtol=1e-9, atol=0)
            first = wrong.argmax()
            problem = f"{listing(counts)} add up to {np.ravel(added)[first]:g}, but {self.total!r}"
            refuse(self.table, wrong, f"{problem} is {total[first]:g}. Correct one or the other.")
        return counts

    def _fraction(self, given: Any) -> Floats:
        if isinstance(given, str):
            column = amounts(self.table, given, "sampling fraction")
            refuse(self.table, column > 1, f"the sampling fraction in {given!r} is over 1.")
            return column
        if not (isinstance(given, int | float | np.number) and 0 <= given <= 1):
            raise DataError(
                f"sampling has the fraction {given}, but each must be from 0 to 1: "
                "the number sampled over the number there were."
            )
        return np.array([given], dtype=float)

    def check(self, model: Structure, coding: Coding | None = None) -> Examinations:
        table, codes = self.table, Codes.of(model, self.censored)
        refuse_outcomes(model, "CrossSection")
        refuse_unseen_restarts(model)
        usable = ~missing_covariates(model.formulas, table)
        notes: list[str] = []
        heads = None
        if self._states is not None:
            code = codes.read(table, str(self.state), self._states)
            usable &= code >= 0
            weight = np.ones(len(table)) if self._weights is None else self._weights
            row = np.flatnonzero(usable & (weight > 0))
            code, weight = _at(code, row), _at(weight, row)
        else:
            codes, columns = self._pair_columns(model, codes)
            notes.append(
                f"Counts: {listing((f'{codes.labels[c]} = {n}' for c, n in columns.items()), 30)}."
            )
            counts = np.column_stack([self._counts[name] for name in columns.values()])
            cells = counts if self._weights is None else counts * self._weights[:, None]
            row, column = np.nonzero((cells > 0) & usable[:, None])
            code, weight = np.array(list(columns), np.int32)[column], cells[row, column]
            heads = counts[row, column]
        coding, z = code_covariates(model, coding, table, row)
        fractions, pattern = self._patterns(model, row, notes)
        records = (TransformedExaminations if self.transform else Examinations)(
            model=model,
            coding=coding,
            table=table,
            row=row,
            z=z,
            weight=weight,
            dropped=left_out(table, ~usable, "a missing state or covariate"),
            notes=tuple(notes),
            age=_at(self._ages, row),
            code=code,
            codes=codes,
            born_in=0 if self.born_in is None else model.state_index(self.born_in, "born_in"),
            fractions=fractions,
            pattern=pattern,
            transform=self.transform,
            heads=heads,
        )
        _refuse_impossible(records)
        return records

    def states_mentioned(self) -> list[Any]:
        seen = self._states[1] if self._states else []
        return states_named([*one_or_many(self.born_in), *self.truncated, *seen], self.censored)

    def states_implied(self) -> list[str]:
        codes, lost = list(map(as_label, self.censored)), list(map(as_label, self.truncated))
        seen = self._states[1] if self._states else list(map(as_label, self.counts))
        seen = [label for label in seen if find_label(label, codes) is None]
        if self.state is None and not isinstance(self.counts, Mapping):
            k = max(len(seen), len(one_or_many(self.sampling)), *(as_number(s) or 0 for s in lost))
            return [str(i + 1) for i in range(int(k))]
        states = in_natural_order(seen + [s for s in lost if find_label(s, seen) is None])
        first = as_number(states[0]) if states else None
        counts_up = first in (0, 1) and states == [str(first + i) for i in range(len(states))]
        return states if counts_up or self.state is None else []

    def _pair_columns(self, model: Structure, codes: Codes) -> tuple[Codes, dict[int, Any]]:
        """The column that counts each code."""
        resolve, k = self.table.resolve, len(model.states)
        named = {k + i: resolve(c) for i, c in enumerate(self.censored) if self.table.has(c)}
        if isinstance(self.counts, Mapping):
            columns = {}
            for label, name in self.counts.items():
                found = find_label(label, codes.labels)
                if found is None:
                    raise ModelError(
                        f"counts: the model has no state {as_label(label)!r}. "
                        f"{suggestion(label, codes.labels)}"
                    )
                columns[found] = resolve(name)
        else:
            listed = [resolve(name) for name in self.counts if resolve(name) not in named.values()]
            if self.transform is not None and len(listed) != k and not self.censored:
                own = Codes([str(name) for name in listed], np.eye(len(listed), dtype=bool))
                return own, dict(enumerate(listed))
            wanted = [c for c in range(len(codes.labels)) if c not in named]
            if len(listed) != len(wanted):  # truncated states need no column
                lost = np.flatnonzero(~self._fractions(model).any(axis=1))
                wanted = [c for c in wanted if c not in lost]
            if len(listed) != len(wanted):
                raise DataError(
                    f"counts lists {len(listed)} columns ({listing(listed)}), but there are "
                    f"{len(wanted)} states to count ({listing(codes.labels[c] for c in wanted)}). "
                    "List one for each, in that order, or map states to columns."
                )
            columns = dict(zip(wanted, listed, strict=True))
        columns = named | columns
        uncounted = set(range(k)) - set(columns)
        uncounted -= set(np.flatnonzero(~self._fractions(model).any(axis=1)))
        uncounted -= set(np.flatnonzero(codes.members[list(columns)].any(axis=0)))
        if uncounted:
            raise DataError(
                f"counts has no column for state {listing(model.states[r] for r in uncounted)}. "
                "Give one (of zeros, if nobody was found there), or list the state in truncated=."
            )
        return codes, dict(sorted(columns.items()))

    def _fractions(self, model: Structure) -> Floats:
        """states x rows, or states x 1 where no fraction is a column."""
        given = [1.0] * len(model.states) if self.sampling is None else self.sampling
        columns = np.broadcast_arrays(*map(self._fraction, by_state(model, given, "sampling")))
        return np.where(state_mask(model, self.truncated, "truncated")[:, None], 0.0, columns)

    def _patterns(self, model: Structure, row: Positions, notes: list[str]) -> tuple[Floats, Ints]:
        if self.sampling is not None:
            given = by_state(model, self.sampling, "sampling")
            shown = (f if isinstance(f, str) else f"{f:.6g}" for f in given)
            pairs = (f"{state} = {f}" for state, f in zip(model.states, shown, strict=True))
            notes.append(f"Sampling fractions: {listing(pairs, 30)}.")
        lost = state_mask(model, self.truncated, "truncated")
        if lost.any():
            notes.append(f"Truncated: {listing(np.array(model.states)[lost])}.")
        columns = self._fractions(model)
        if columns.shape[1] == 1:
            return columns.T.copy(), np.zeros(len(row), np.int32)
        columns = columns.take(row, axis=1)
        first, pattern = distinct_rows(columns.view(np.uint64))
        return columns.T[first], pattern.astype(np.int32)


def _at(values: Any, row: Positions) -> Any:
    """`values[row]`, without a copy where that is every row in order."""
    every = len(row) == len(values) and (row[1:] > row[:-1]).all()
    return values if every else values[row]


def _refuse_impossible(records: Examinations) -> None:
    model, fractions = records.model, records.fractions
    if model.misread and (records.transform or ((fractions > 0) & (fractions < 1)).any()):
        raise ModelError(
            "misread can't be combined with sampling fractions or a transform. "
            "Write the misreading into a transform instead."
        )
    if records.transform is not None:
        return
    support = records.codes.support(model)
    reached = support & model.reach[records.born_in]
    origin = model.states[records.born_in]
    sampled = (fractions > 0) @ reached.T
    if sampled.all() and records.age.all():
        return
    rules = [
        (
            ~reached.any(axis=1)[records.code],
            f"the model has no route to it from {origin}, where everyone starts. "
            "Add a transition, or name another start with born_in=.",
        ),
        (
            ~sampled[records.pattern, records.code],
            "it is truncated, or its sampling fraction is 0. Correct the data or the fractions.",
        ),
        (
            (records.age == 0) & ~support[records.code, records.born_in],
            f"at age 0 everyone is in state {origin}. Correct the age.",
        ),
    ]
    for bad, reason in rules:
        if bad.any():
            code = records.code[bad.argmax()]
            problem = f"state {records.codes.labels[code]} is counted, but {reason}"
            refuse(records.table, bad & (records.code == code), problem, records.row)
