"""Covariate formulas become columns of numbers, the same way for every later table."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol
from unicodedata import normalize

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from fastmsm.io import Table
from fastmsm.io.cells import placeholders_among
from fastmsm.labels import as_label, as_number, find_label, in_natural_order
from fastmsm.model.design_columns import design_columns, redundant
from fastmsm.model.factor_values import FactorValues
from fastmsm.model.formulas import Formula, parse_formula
from fastmsm.model.limits import MOST_PARAMETERS

_MOST_WAVES = 50  # so many dates may name the rounds of a survey, and be meant as levels


class Lookup(Protocol):
    """Rows of `z` that are no formula's, and have no effects: a person's place in a life table."""

    @property
    def variables(self) -> Sequence[str]: ...

    @property
    def columns(self) -> Sequence[str]: ...

    def encode(self, table: Table) -> Floats: ...


Formulas = Sequence[str | Lookup | None]


def texts_of(formulas: Formulas) -> list[str]:
    return list(dict.fromkeys(text for text in formulas if isinstance(text, str)))


def _lookups(formulas: Formulas) -> list[Lookup]:
    return [other for other in formulas if not (other is None or isinstance(other, str))]


@dataclass(eq=False)
class Coding:
    """All that was learned from data about how to code the covariates, as plain values."""

    formulas: Formulas
    levels: dict[str, list[Any]] = field(default_factory=dict)  # by categorical variable
    # These three are by formula.
    names: dict[str, list[str]] = field(default_factory=dict)
    categories: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    constants: dict[str, dict[str, Any]] = field(default_factory=dict)  # means, knots
    redundant: list[str] = field(default_factory=list)  # columns whose effects are held at 0
    sums_are_or: bool = False  # in version 1 of saved fits, (x > 0) + (y > 0) was at most 1

    @property
    def columns(self) -> list[str]:
        """The rows of `z`. A column that several formulas make appears once."""
        made = [*self.names.values(), *(lookup.columns for lookup in _lookups(self.formulas))]
        return list(dict.fromkeys(name for names in made for name in names))

    @property
    def variables(self) -> list[str]:
        """The columns of the user's table that the formulas read."""
        return variables_of(self.formulas)

    def encode(self, table: Table, formulas: Formulas | None = None) -> Floats:
        """`z`: columns x rows. A missing value or an unknown level is an error.

        With `formulas`, only their variables are read, and the other columns are 0.
        """
        return _materialise(self, table, self.formulas if formulas is None else formulas, False)


def variables_of(formulas: Formulas) -> list[str]:
    """The columns that some formula reads."""
    parsed: list[Formula | Lookup] = [*map(parse_formula, texts_of(formulas)), *_lookups(formulas)]
    return list(dict.fromkeys(name for formula in parsed for name in formula.variables))


def missing_covariates(formulas: Formulas, table: Table) -> Flags:
    """Which rows lack a value that some formula reads."""
    missing = np.zeros(len(table), dtype=bool)
    for name in variables_of(texts_of(formulas)):  # one that a life table needs is an error
        if is_text(table, name, formulas):
            missing |= table.labels(name)[0] < 0
        else:
            missing |= np.isnan(table.numbers(name))
    return missing


def learn_coding(
    formulas: Formulas,
    table: Table,
    levels: dict[str, list[Any]] | None = None,
    categories: dict[str, dict[str, list[Any]]] | None = None,
) -> tuple[Coding, Floats]:
    """The coding that these rows imply, and their `z`. `levels` and `categories` settle some."""
    coding = Coding(tuple(formulas), dict(levels or {}), categories=dict(categories or {}))
    for name in coding.variables:
        if name not in coding.levels and is_text(table, name, formulas):
            coding.levels[name] = levels_in(table, name)
    return coding, _materialise(coding, table, formulas, learning=True)


def levels_in(table: Table, name: str) -> list[Any]:
    """A column's levels: in a pandas Categorical's own order, or else sorted."""
    labels = in_natural_order(table.labels(name)[1], otherwise_sorted=True)
    dtype = table.frame[table.resolve(name)].dtype
    if isinstance(dtype, pd.CategoricalDtype):
        declared = dict.fromkeys(as_label(level) for level in dtype.categories)
        labels = [label for label in declared if label in labels]
    if len(labels) > MOST_PARAMETERS:
        raise DataError(
            f"Column {name!r} has {len(labels)} levels, and each would be a parameter. "
            "Group them, or use the column as a number."
        )
    if len(labels) > _MOST_WAVES and table.is_dates(name):
        raise DataError(
            f"Column {name!r} holds dates, and each of the {len(labels)} would be a level with a "
            "parameter of its own. Turn them into years or days."
        )
    plain = [normalize("NFKC", label).casefold().replace(" ", "").rstrip(".") for label in labels]
    counts = Counter(plain)
    alike = [repr(label) for label, own in zip(labels, plain, strict=True) if counts[own] > 1]
    if alike:
        warn(
            f"Column {name!r} has levels that differ only in letter case, spaces or a full stop: "
            f"{listing(alike)}. They are kept apart. If they mean one thing, spell them alike.",
            DataWarning,
        )
    if blanks := list(map(repr, placeholders_among(labels))):
        warn(
            f"Column {name!r} has the level {listing(blanks)}, which is fitted like any other. If "
            f"it means missing, read the file with fm.read_table(path, missing=[{blanks[0]}]) "
            "(--missing), or blank those cells.",
            DataWarning,
        )
    return typed_levels(labels)


def typed_levels(labels: list[str]) -> list[Any]:
    """Numbers where all the labels are numbers, so that `Treatment(2)` finds its level."""
    numbers = [as_number(label) for label in labels]
    return labels if None in numbers else numbers


def _is_wrapped(name: str, formulas: Formulas) -> bool:
    return any(name in parse_formula(text).categorical for text in texts_of(formulas))


def is_text(table: Table, name: str, formulas: Formulas) -> bool:
    """Whether a column is read as levels and not as numbers."""
    dtype = table.frame[table.resolve(name)].dtype
    if isinstance(dtype, pd.CategoricalDtype) or _is_wrapped(name, formulas):
        return True
    if dtype.kind in "biufmM":
        return False
    codes, labels = table.labels(name)
    words = [i for i, label in enumerate(labels[:1000]) if as_number(label) is None]
    if not words or {label.lower() for label in labels} <= {"true", "false"}:
        return False
    if 2 * len(words) < min(len(labels), 1000):  # a slip among numbers must not become a level
        raise DataError(
            f"{table.place(int(np.argmax(codes == words[0])))}: {labels[words[0]]!r} in column "
            f"{name!r} is not a number, though most values there are. Correct it, or write "
            f"C({name}) in the formula if they are all levels."
        )
    return True


def _column(coding: Coding, table: Table, name: str) -> Any:
    values: Any
    if name in coding.levels:
        levels = coding.levels[name]
        known = [as_label(level) for level in levels]
        codes, labels = table.labels(name)
        found = [find_label(label, known) for label in labels]
        if None in found:
            unknown = found.index(None)
            raise DataError(
                f"{table.place(int(np.argmax(codes == unknown)))}: covariate {name!r} has no level "
                f"{labels[unknown]!r}. {suggestion(labels[unknown], known)}"
            )
        values = pd.Categorical.from_codes(np.array([*found, -1])[codes], pd.Index(levels))
    else:
        values = table.numbers(name)
    missing = np.flatnonzero(pd.isna(values))
    if missing.size:
        raise DataError(f"{table.place(*missing)}: covariate {name!r} is missing. Give a value.")
    return values


def _materialise(coding: Coding, table: Table, formulas: Formulas, learning: bool) -> Floats:
    values = {name: _column(coding, table, name) for name in variables_of(texts_of(formulas))}
    columns = dict.fromkeys(coding.columns, np.broadcast_to(0.0, len(table)))
    for lookup in _lookups(formulas):
        columns |= zip(lookup.columns, lookup.encode(table), strict=True)
    for text in texts_of(formulas):
        columns |= _apply(coding, parse_formula(text), values, len(table), learning)
    z = np.array([columns[name] for name in coding.columns], dtype=float).reshape(-1, len(table))
    for name, column in zip(coding.columns, z, strict=True):
        if not np.isfinite(column).all():
            raise DataError(
                f"{table.place(*np.flatnonzero(~np.isfinite(column)))}: {name} is not a finite "
                "number there. Correct the values, or change the formula."
            )
    return z


def _apply(
    coding: Coding, formula: Formula, values: dict[str, Any], n_rows: int, learning: bool
) -> dict[str, Floats]:
    text = formula.text
    if learning and formula.is_sum_of_columns and not coding.levels.keys() & formula.variables:
        # Nothing to work out, and formulaic would take as long as a small fit.
        coding.names[text] = list(formula.variables)
        coding.constants[text], coding.categories[text] = {}, {}
        return {name: values[name] for name in formula.variables}
    categories = coding.categories.get(text, {})
    frame = {name: values[name] for name in formula.variables}
    frame |= {name: pd.Series(frame[name]) for name in frame.keys() & coding.levels}
    if learning:
        bare = {f: coding.levels[v] for f, v in formula.bare.items() if v in coding.levels}
        categories = categories | bare
    for name in formula.variables:
        # A variable that C() makes categorical in one place may be a number in another.
        if _is_wrapped(name, coding.formulas) and not isinstance(coding.levels[name][0], str):
            frame[name] = np.asarray(frame[name])
            categories = {f: levels for f, levels in categories.items() if f != name}
    constants = copy.deepcopy(coding.constants.get(text, {}))
    factors = FactorValues(formula, frame, constants, learning, coding.sums_are_or)
    made, categories = design_columns(factors, categories, n_rows)
    if learning:
        coding.names[text], coding.constants[text] = list(made), constants
        coding.categories[text] = categories
        coding.redundant += redundant(made, formula.spanning_bases)
    elif list(made) != coding.names[text]:
        raise ModelError(f"{text!r} gives {listing(made)} here, not {listing(coding.names[text])}.")
    return made
