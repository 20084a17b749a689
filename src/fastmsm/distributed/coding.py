"""One coding of the covariates for all partitions: the one that their rows together imply."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.distributed.partitions import Partitions
from fastmsm.errors import DataError, ModelError
from fastmsm.io import Table
from fastmsm.model.covariates import (
    Coding,
    Formulas,
    is_text,
    learn_coding,
    levels_in,
    texts_of,
    variables_of,
)
from fastmsm.model.formulas import parse_formula
from fastmsm.model.limits import MOST_PARAMETERS

Categories = dict[str, dict[str, list[Any]]]


class Probe(Coding):
    """Stands in for the coding, to find the rows that a study would learn one from."""

    rows: Table | None = None

    def encode(self, table: Table, formulas: Formulas | None = None) -> Floats:
        self.rows = table
        return np.empty((0, len(table)))


def refuse_learned_constants(formulas: Formulas) -> None:
    """Each partition would find a mean or knots of its own."""
    for text in texts_of(formulas):
        if parse_formula(text).learns:
            raise ModelError(
                f"The formula {text!r} takes a mean, a scale or knots from the data, which would "
                "differ between partitions. Give the numbers yourself, as in 'I(age - 60)' or "
                "'age + np.maximum(age - 60, 0)'. The fit itself needs no centring or scaling."
            )


def common_coding(formulas: Formulas, tables: Partitions[Table]) -> Coding:
    """The coding of the tables' rows, as if they were one table."""
    levels = _common_levels(formulas, tables)
    codings = tables.ask(partial(_learn, formulas, levels, {}))
    if any(coding.categories != codings[0].categories for coding in codings):
        # Those of a computed factor, such as C(age > 50), are known only now.
        categories = {
            text: {f: _merged([c.categories[text][f] for c in codings]) for f in factors}
            for text, factors in codings[0].categories.items()
        }
        codings = tables.ask(partial(_learn, formulas, levels, categories))
    return codings[0]


def _common_levels(formulas: Formulas, tables: Partitions[Table]) -> dict[str, list[Any]]:
    texts = tables.ask(lambda t: [n for n in variables_of(formulas) if is_text(t, n, formulas)])
    names = list(dict.fromkeys(chain(*texts)))
    found = tables.ask(partial(_distinct_values, names)) if names else []
    levels = {}
    for name in names:
        parts = [columns[name] for columns in found]
        joined: Any = np.concatenate([np.asarray(part, dtype=object) for part in parts])
        if all(isinstance(part, pd.Categorical) for part in parts):
            joined = pd.Categorical(joined, _merged([part.categories.tolist() for part in parts]))
        values = Table(pd.DataFrame({name: joined}))
        try:
            if not is_text(values, name, formulas):
                continue
        except DataError:  # a slip among numbers, whose row `_learn` names where it lies
            continue
        levels[name] = levels_in(values, name)
    return levels


def _distinct_values(names: list[str], table: Table) -> dict[str, Any]:
    """Enough of them for too many levels to be refused."""
    columns = {name: table.frame[table.resolve(name)] for name in names}
    return {name: c.drop_duplicates().array[: 2 * MOST_PARAMETERS] for name, c in columns.items()}


def _merged(orders: Sequence[list[Any]]) -> list[Any]:
    """All the categories: in one partition's order if it has them all, and otherwise sorted."""
    every = {category for order in orders for category in order}
    whole = next((order for order in orders if len(order) == len(every)), None)
    return whole or sorted(every, key=lambda category: (isinstance(category, str), category))


def _learn(
    formulas: Formulas, levels: dict[str, list[Any]], categories: Categories, table: Table
) -> Coding:
    for name in variables_of(formulas):
        if name not in levels:
            table.numbers(name)  # a slip among a few numbers would pass for a level here
    return learn_coding(formulas, table, levels, categories)[0]
