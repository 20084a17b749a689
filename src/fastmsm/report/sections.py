"""Each section of the report. One that has nothing to show is an empty list."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.report.effects import effects_section
from fastmsm.report.figures import drawing, figure
from fastmsm.report.markup import Html, paragraph, table
from fastmsm.report.methods import methods_paragraph
from fastmsm.report.plots import options_of, style
from fastmsm.report.plots.curves import is_by_stay
from fastmsm.report.screening import screening_section
from fastmsm.report.standard_tables import StandardTables, verdict_of
from fastmsm.results.model_description import describe
from fastmsm.results.parameter_table import MEDIANS

Parts = list[Html | None]

_ENTERED = 0.05  # of the stays have begun where a check against Aalen-Johansen starts


def _model(standard: StandardTables) -> Parts:
    is_constant = all(move.family.is_constant for move in standard.model.transitions)
    described = describe(standard.model)
    return [
        figure(standard, "diagram", "States and transitions.", rates=is_constant),
        table(described),
        paragraph(*described.heading, *described.remarks, class_="note"),
    ]


def _data(standard: StandardTables) -> Parts:
    facts, data_summary = standard.saved.facts, standard.data_summary
    span = ""
    if data_summary:
        span = "{}s lie between {:g} and {:g}.".format(
            facts.design.clock.title(), *data_summary.times
        )
    source = f" of {facts.source}" if facts.source else ""
    return [
        paragraph(f"{facts.n_people:,.10g} people, in {facts.n_rows:,} rows{source}.", span),
        *map(paragraph, facts.notes),
        table(standard.observed, facts.design.counted),
    ]


def _estimates(standard: StandardTables) -> Parts:
    estimates, priors = standard.estimates._view(), standard.fit.priors
    notes = ["Rates are per unit of the data's time."]
    if any(standard.model.formulas):
        notes.append(
            "Estimates are for covariates at 0 and at their reference levels. A name with a colon "
            "is a covariate's effect. HR is a hazard ratio, and OR an odds ratio."
        )
    notes += [remark for remark in estimates.remarks if remark.startswith(MEDIANS)]
    if standard.fit.on_bound:
        notes.append("An estimate on a bound has no standard error.")
    ranges = pd.DataFrame(priors.values(), pd.Index(priors, name="parameter"), ["from", "to"])
    return [
        table(estimates, note="In natural terms", p_value="p (Wald)", **standard.limits),
        paragraph(*notes, class_="note"),
        table(ranges, "Priors, as 95% ranges. Estimates are posterior modes.") if priors else None,
    ]


def _predictions(standard: StandardTables) -> Parts:
    data_summary, start, limits = standard.data_summary, standard.start, standard.limits
    if standard.person is None:
        return [paragraph("These need a value for each covariate. Give covariates= (--at).")]
    whom = None
    if standard.whom:
        whose = (
            "Those not chosen are" if standard.covariates else "These are"
        ) + " the data's commonest levels and rounded means."
        is_chosen = len(standard.covariates or ()) == len(standard.person)
        lead = f"All in this section is for a person with {standard.whom}."
        whom = paragraph(lead, "" if is_chosen else whose, class_="whom")
    when = f"at {standard.saved.facts.design.clock} {start:g}"
    parts = [whom]
    if (sojourn := standard.sojourn) is None:
        parts.append(paragraph(f"No sojourn times: {standard.lacking['sojourn']}", class_="note"))
    else:
        caption = (
            f"Mean sojourn time: the length of one stay, for someone who enters the state {when}."
        )
        note = "A mean over all time carries the fitted hazards on past the end of the data."
        note += " It is infinite where some never leave." * bool(
            np.isinf(sojourn["estimate"]).any()
        )
        parts += [
            table(sojourn, caption, estimate="Mean", **limits),
            paragraph(note, class_="note"),
        ]
    sources = [move.source for move in standard.model.transitions]
    if len(set(sources)) < len(sources) and standard.next_state is not None:
        caption = f"Which state comes next, for someone who enters the state {when}."
        forks = standard.next_state.groupby("from").filter(lambda exits: len(exits) > 1)
        parts.append(table(forks, caption, estimate="Probability", **limits))
    model, first = standard.model, data_summary.first_state if data_summary else None
    course = {"covariates": standard.person or None, "level": standard.level}
    caption, span = "Where people are, over time.", standard.span_of([])
    parts.append(figure(standard, "stacked", caption, from_state=first, **course, **span))
    for by_stay, caption in enumerate(["Hazards over time.", "Hazards over a stay in the state."]):
        if moves := [move for move in model.transitions if is_by_stay(model, move) == by_stay]:
            options = course | standard.span_of(moves) | {"transitions": [m.name for m in moves]}
            parts.append(figure(standard, "hazards", caption, **options))
    return parts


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


def _goodness(standard: StandardTables) -> Parts:
    records, test = standard.fit._predictor.records, standard.test
    if records is None:
        return [
            paragraph(
                "The χ² test needs the rows of data, which a saved or partitioned fit does "
                "not hold. A report made along with a fit of one file has it."
            )
        ]
    kind, caption = records.design.beside_data
    options: dict[str, Any] = {}
    if records.observed_occupancy([records.span[1]], level=None) is not None:
        kind, caption = "occupancy", "Fitted shares of the states, and an estimate with no model."
        # Under delayed entry, that estimate is wild until enough people are at risk.
        time, length, counts = records.clocks()
        start = float(np.quantile((time - length)[counts], _ENTERED, method="lower"))
        options["start"] = max(float(f"{start:.3g}"), records.span[0])
    options |= {"level": standard.level} if "level" in options_of(kind) else {}
    if test is None:
        picture = figure(standard, kind, caption, **options) if kind == "occupancy" else None
        return [paragraph(f"There is no χ² test. {standard.lacking['test']}"), picture]
    return [
        paragraph(test.headline.replace("Pearson chi-squared", "Pearson's χ² ="), class_="verdict"),
        paragraph(verdict_of(test.p_value)),
        paragraph(*test.notes, class_="note"),
        figure(standard, kind, caption, **options),
        table(standard.cells, "Observed and expected counts, with Pearson's residuals."),
    ]


SECTIONS: dict[str, Callable[[StandardTables], Parts]] = {
    "Model": _model,
    "Data": _data,
    "Estimates": _estimates,
    "Effects of covariates": effects_section,
    "Sojourn times and predictions": _predictions,
    "Screening": screening_section,
    "Measurements": _measurements,
    "Goodness of fit": _goodness,
    "Methods": lambda standard: [paragraph(methods_paragraph(standard))],
}
