"""A table by parameter, shown in a reader's terms. Its index and numbers stay as they are."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError, ModelError, held_warnings
from fastmsm.estimation.solution import Solution
from fastmsm.labels import as_label
from fastmsm.model.covariates import Formulas, texts_of, variables_of
from fastmsm.model.declarations import Link
from fastmsm.model.families import Family
from fastmsm.results.effect_names import parameter_labels, with_labels_in
from fastmsm.results.summary import Summary, interval_text

NOT_DETERMINED = "not determined"
MEDIANS = "A median is how long half would take to make that move, were it the only one"
_OWN = {"solution", "fit", "options", "person"}


class ParameterTable(Summary):
    """Effects are named in words, and what the data can't determine is given no number.

    Estimates have their meaning beside them, which is worked out only when they are shown.
    """

    _internal_names_set = Summary._internal_names_set | _OWN  # type: ignore[attr-defined]
    solution: Solution | None = None  # a pickle leaves these behind
    fit: Any = None  # without one, there are no meanings
    options: Mapping[str, Any] = {}  # of the medians' intervals, as a prediction takes them
    person: Mapping[str, Any] | None = None  # whom medians are for; by default, the typical one

    @classmethod
    def of(cls, table: Any, fit: Any, level: float) -> ParameterTable:
        made = cls(table)
        made.solution, made.fit, made.options = fit.solution, fit, {"level": level}
        return made

    def _view(self) -> Summary:
        if self.solution is None or not set(self.index) <= set(self.solution.parameters.names):
            return self
        view, parameters = Summary(self, copy=True), self.solution.parameters
        view.heading = self.heading
        view.remarks = [with_labels_in(remark, parameters) for remark in self.remarks]
        notes = list(view["note"]) if "note" in view else [""] * len(view)
        is_undetermined = view.index.isin(parameters.names_of(self.solution.unidentified))
        meanings: dict[str, str] = {}
        if self.fit is not None and {"estimate", "lower", "upper"} <= set(view):
            meanings, sentence = _medians(self.fit, self.person, self.options)
            meanings |= _ratios(self.fit, view)
            is_log = any("intervals (log)" in remark for remark in view.remarks[:1])
            if sentence and not (is_log or "replicates" in self.options):
                sentence += " Its interval is by the delta method."
            view.remarks = [*view.remarks[:1], *filter(None, [sentence]), *view.remarks[1:]]
        # A profile or a posterior may still bound it on one side.
        numbers = view.select_dtypes(float).columns.difference(["lower", "upper", "undetermined"])
        view.loc[is_undetermined, numbers] = np.nan
        view["note"] = [
            NOT_DETERMINED if lacks else "; ".join(filter(None, [meanings.get(name), note]))
            for name, note, lacks in zip(view.index, notes, is_undetermined, strict=True)
        ]
        view.index = view.index.map(parameter_labels(parameters))
        return view


def person_in_words(person: Mapping[str, Any], formulas: Formulas | None = None) -> str:
    """As in "sex = 1, bmi = 25". With `formulas`, only what they read."""
    names = person if formulas is None else variables_of(formulas)
    return ", ".join(f"{name} = {as_label(v)}" for name, v in person.items() if name in names)


def _medians(
    fit: Any, person: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> tuple[dict[str, str], str]:
    """By the first parameter of each move, and a sentence that says what they are."""
    model, parameters, data_summary = fit.model, fit.solution.parameters, fit._saved.data_summary
    person = person or (data_summary.typical if data_summary else None) or None
    if person is None and parameters.coding.variables:
        return {}, ""  # partitioned data have no typical person
    try:
        with held_warnings():  # the fit has given them already
            table = fit.move_summary(person, **options).query("quantity == 'median'")
            phased = [model.states[r] for r in model.phases]
            stays = fit.sojourn(0, person, states=phased, **options) if phased else table[:0]
    except (DataError, ModelError):
        return {}, ""
    firsts = {p.transition: p.name for p in reversed(model.hazard_parameters)}
    names = {move.name: firsts[i] for i, move in enumerate(model.transitions)}
    found = {names[row.transition]: _in_words("median", row) for row in table.itertuples()}
    found |= {
        f"{row.state}.phase[1].rate": _in_words("mean stay", row) for row in stays.itertuples()
    }
    moves = model.transitions
    origins = {
        "from time 0": any(not (m.reset or m.family == Family()) for m in moves),
        "from entry where the clock restarts": any(move.restarts for move in moves),
    }
    whom = person_in_words(person or {}, texts_of(model.hazard_formulas))
    caveats = {
        ", or ".join(words for words, holds in origins.items() if holds): any(origins.values()),
        "without the life table": any(move.background is not None for move in moves),
        "among those who can leave": model.stayers,
        f"for {whom}": whom,
    }
    how = "; ".join(words for words, holds in caveats.items() if holds)
    return found, f"{MEDIANS}{how and f' ({how})'}." if any(found.values()) else ""


def _in_words(what: str, row: Any) -> str:
    """Nothing, if it rests on what the data can't determine."""
    if np.isinf(row.estimate):
        return f"no finite {what}"
    return f"{what} {interval_text(row.estimate, row.lower, row.upper)}" if row.se >= 0 else ""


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
