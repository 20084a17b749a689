"""The report's sections in order, and the short ones. One with nothing to show is an empty list."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from fastmsm.errors import listing
from fastmsm.model.covariates import texts_of
from fastmsm.model.families import Family
from fastmsm.report.effects import effects_section
from fastmsm.report.figures import drawing, figure
from fastmsm.report.goodness import goodness_section
from fastmsm.report.markup import Parts, paragraph, table
from fastmsm.report.methods import methods_paragraph
from fastmsm.report.plots import style
from fastmsm.report.predictions import predictions_section
from fastmsm.report.screening import screening_section
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results.model_description import describe
from fastmsm.results.parameter_table import MEDIANS

_RATIOS = {
    "HR": "HR is a hazard ratio.",
    "OR": "OR is an odds ratio.",
    "ratio": "A ratio multiplies the parameter.",
}


def _model(standard: StandardTables) -> Parts:
    model, described = standard.model, describe(standard.model)
    # Rates at covariates 0 may be nobody's, and a picture is read without its note.
    is_constant = all(m.family.is_constant for m in model.transitions) and not model.hazard_formulas
    return [
        figure(standard, "diagram", "States and transitions.", rates=is_constant),
        table(described),
        paragraph(*described.heading, *described.remarks, class_="note"),
    ]


def _data(standard: StandardTables) -> Parts:
    facts, data_summary = standard.saved.facts, standard.data_summary
    span = ""
    if data_summary:
        (first, last), clock = data_summary.times, facts.design.clock.title()
        span = f"{clock}s lie between {first:g} and {standard.with_unit(last)}."
    source = f" of {facts.source}" if facts.source else ""
    return [
        paragraph(f"{facts.n_people:,.10g} people, in {facts.n_rows:,} rows{source}.", span),
        *map(paragraph, facts.notes),
        table(standard.observed, facts.design.counted),
    ]


def _estimates(standard: StandardTables) -> Parts:
    estimates, priors = standard.estimates._view(), standard.fit.priors
    notes = ["Times are in the data's unit, and rates are per that unit."]
    if unit := standard.time_unit:
        notes = [f"Times are in {unit}, and rates are per {unit.removesuffix('s')}."]
    if texts_of(standard.model.formulas):
        notes.append(
            "A name with a colon is a covariate's effect. The other estimates are for covariates "
            "at 0 and at their reference levels."
        )
    used = {note.partition(" ")[0] for note in estimates["note"]}
    notes += [meaning for word, meaning in _RATIOS.items() if word in used]
    notes += [remark for remark in estimates.remarks if remark.startswith(MEDIANS)]
    if outside := listing(_outside_the_data(standard), 30):
        notes.append(f"For {outside}, it lies outside the times that the data cover.")
    if standard.fit.on_bound:
        notes.append("An estimate on a bound has no standard error.")
    ranges = pd.DataFrame(priors.values(), pd.Index(priors, name="parameter"), ["from", "to"])
    return [
        table(estimates, note="In natural terms", p_value="p (Wald)", **standard.limits),
        paragraph(*notes, class_="note"),
        table(ranges, "Priors, as 95% ranges. Estimates are posterior modes.") if priors else None,
    ]


def _outside_the_data(standard: StandardTables) -> Iterator[str]:
    """The moves whose medians the data do not reach."""
    if standard.data_summary is None or standard.medians is None:
        return
    medians = standard.medians.query("se >= 0")["estimate"]
    first, last = standard.data_summary.times
    for move in standard.model.transitions:
        is_stay = move.reset or move.family == Family()
        low, high = (0, last - standard.start) if is_stay else (first, last)
        if not low <= medians.get(move.name, low) <= high:
            yield move.name


def _measurements(standard: StandardTables) -> Parts:
    outcomes = standard.model.outcomes
    if not outcomes or standard.fit._predictor.records is None:
        return []

    def history() -> Any:
        ax = standard.fit.plot("history")
        style.add_note(ax, "The subject who was measured most often.")  # a report names nobody
        return ax

    return [
        *(figure(standard, "outcomes", f"The distribution of {y}.", outcome=y) for y in outcomes),
        drawing(standard, "history", "One person's measurements and likeliest states.", history),
        figure(standard, "residuals", "Do the measurements follow their forecasts?"),
    ]


SECTIONS: dict[str, Callable[[StandardTables], Parts]] = {
    "Model": _model,
    "Data": _data,
    "Estimates": _estimates,
    "Effects of covariates": effects_section,
    "Sojourn times and predictions": predictions_section,
    "Screening": screening_section,
    "Measurements": _measurements,
    "Goodness of fit": goodness_section,
    "Methods": lambda standard: [paragraph(methods_paragraph(standard))],
}
