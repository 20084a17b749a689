"""A table by parameter, shown in a reader's terms. Its index and numbers stay as they are."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError, ModelError, held_warnings
from fastmsm.labels import as_label
from fastmsm.model.declarations import Link
from fastmsm.results.effect_names import parameter_labels
from fastmsm.results.summary import Summary, interval_text

NOT_DETERMINED = "not determined"
MEDIANS = "A median is how long half would take to make that move, were it the only one"


class ParameterTable(Summary):
    """Effects are named in words, and what the data can't determine is given no number.

    Estimates have their meaning beside them, which is worked out only when they are shown.
    """

    _internal_names_set = Summary._internal_names_set | {"fit", "level", "person"}  # type: ignore[attr-defined]
    fit: Any = None  # a pickle leaves it behind
    level = 0.95
    person: Mapping[str, Any] | None = None  # whom medians are for; by default, the typical one

    @classmethod
    def of(cls, table: Any, fit: Any, level: float) -> ParameterTable:
        made = cls(table)
        made.fit, made.level = fit, level
        return made

    def _view(self) -> Summary:
        if self.fit is None or not set(self.index) <= set(self.fit.params.index):
            return self
        view = Summary(self, copy=True)
        view.heading, view.remarks = self.heading, self.remarks
        notes = list(view["note"]) if "note" in view else [""] * len(view)
        is_undetermined = view.index.isin(self.fit.unidentified)
        meanings: dict[str, str] = {}
        if {"estimate", "lower", "upper"} <= set(view):
            meanings, sentence = _medians(self.fit, self.person, self.level)
            meanings |= _ratios(self.fit, view)
            view.remarks = [*view.remarks[:1], *filter(None, [sentence]), *view.remarks[1:]]
        view.loc[is_undetermined, view.select_dtypes(float).columns] = np.nan
        view["note"] = [
            NOT_DETERMINED if lacks else "; ".join(filter(None, [meanings.get(name), note]))
            for name, note, lacks in zip(view.index, notes, is_undetermined, strict=True)
        ]
        view.index = view.index.map(parameter_labels(self.fit.solution.parameters))
        return view


def person_in_words(person: Mapping[str, Any]) -> str:
    """As in "sex = 1, bmi = 25"."""
    return ", ".join(f"{name} = {as_label(value)}" for name, value in person.items())


def _medians(
    fit: Any, person: Mapping[str, Any] | None, level: float
) -> tuple[dict[str, str], str]:
    """By the first parameter of each move, and a sentence that says what they are."""
    parameters, data_summary = fit.solution.parameters, fit._saved.data_summary
    person = person or (data_summary.typical if data_summary else None)
    if not person and parameters.coding.variables:
        return {}, ""  # partitioned data have no typical person
    try:
        with held_warnings():  # the fit has given them already
            table = fit.move_summary(person or None, level=level)
    except (DataError, ModelError):
        return {}, ""
    medians = table[table["quantity"] == "median"].set_index("transition")
    found = {}
    for i, move in enumerate(fit.model.transitions):
        own = [p.name for p in parameters.by_name.values() if p.transition == i and not p.column]
        if move.name in medians.index and not set(own) & set(fit.unidentified):
            numbers = medians.loc[move.name, ["estimate", "lower", "upper"]]
            found[own[0]] = f"median {interval_text(*numbers)}"
    whom = f", for {person_in_words(person)}" if person else ""
    sentence = f"{MEDIANS}{whom}."
    return found, sentence if found else ""


def _ratios(fit: Any, table: pd.DataFrame) -> dict[str, str]:
    """By effect: exp of the table's own numbers, so that slow intervals are not found again."""
    by_name, found = fit.solution.parameters.by_name, {}
    constant = fit.hazard_ratios().index
    for name in table.index:
        effect = by_name[name]
        if name in constant:
            family = fit.model.transitions[effect.transition].family
            kind = "HR" if fit.model.effect == "hazard" or family.rate_is_factor else "rate ratio"
        else:
            link = by_name[effect.acts_on].link if effect.acts_on in by_name else None
            kind = {Link.LOGIT: "OR", Link.LOG: "ratio"}.get(link, "")  # type: ignore[arg-type]
        if kind:
            with np.errstate(over="ignore"):
                numbers = np.exp(table.loc[name, ["estimate", "lower", "upper"]].to_numpy(float))
            found[name] = f"{kind} {interval_text(*numbers)}"
    return found
