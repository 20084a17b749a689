"""Each section of the report. One that has nothing to show is an empty list."""

from __future__ import annotations

from collections.abc import Callable

from fastmsm.report.figures import figure
from fastmsm.report.markup import Html, paragraph, table
from fastmsm.report.methods import methods_paragraph
from fastmsm.report.standard_tables import Findings
from fastmsm.results.model_description import describe

Parts = list[Html | None]


def _limits(findings: Findings) -> dict[str, str]:
    return {end: f"{end.title()} {100 * findings.level:g}%" for end in ("lower", "upper")}


def _model(findings: Findings) -> Parts:
    described = describe(findings.model)
    return [
        figure(findings, "diagram", "States and transitions."),
        table(described),
        paragraph(*described.heading, *described.remarks, class_="note"),
    ]


def _data(findings: Findings) -> Parts:
    facts, overview = findings.saved.facts, findings.overview
    span = ""
    if overview:
        span = "{}s lie between {:g} and {:g}.".format(facts.design.clock.title(), *overview.times)
    source = f" of {facts.source}" if facts.source else ""
    return [
        paragraph(f"{facts.n_people:,.10g} people, in {facts.n_rows:,} rows{source}.", span),
        *map(paragraph, facts.notes),
        table(findings.observed, facts.design.counted),
    ]


def _estimates(findings: Findings) -> Parts:
    notes = ["Rates are per unit of the data's time."]
    if any(findings.model.formulas):
        notes.append(
            "They are for covariates at 0 and at their reference levels. A name with a colon is "
            "a covariate's effect, as a log hazard ratio."
        )
    if findings.estimates["se"].isna().any():
        notes.append("An estimate on a bound, or undetermined, has no standard error.")
    return [table(findings.estimates, **_limits(findings)), paragraph(*notes, class_="note")]


def _hazard_ratios(findings: Findings) -> Parts:
    if findings.hazard_ratios.empty:
        return []
    note = "Each is for one more unit of the covariate, or for one level against another."
    if findings.model.effect == "scale":
        note += " Where the rate does not merely multiply the hazard, they are ratios of rates."
    # The plot would work slow intervals out again, and must not show others than the table's.
    is_quick, level = findings.method in ("log", "wald"), findings.level
    return [
        table(findings.hazard_ratios, **_limits(findings)),
        paragraph(note, class_="note"),
        figure(findings, "forest", "The same, on a log scale.", level=level) if is_quick else None,
    ]


def _predictions(findings: Findings) -> Parts:
    overview, start, limits = findings.overview, findings.start, _limits(findings)
    if findings.person is None:
        return [paragraph("These need a value for each covariate. Give covariates= (--at).")]
    whom = None
    if findings.whom:
        whose = (
            "Those not chosen are" if findings.covariates else "These are"
        ) + " the data's commonest levels and rounded means."
        is_chosen = len(findings.covariates or ()) == len(findings.person)
        lead = f"All in this section is for a person with {findings.whom}."
        whom = paragraph(lead, "" if is_chosen else whose, class_="whom")
    when = f"at {findings.saved.facts.design.clock} {start:g}"
    parts = [whom]
    if (sojourn := findings.sojourn) is None:
        parts.append(paragraph(f"No sojourn times: {findings.lacking['sojourn']}", class_="note"))
    else:
        caption = f"Mean sojourn time: the length of one stay, for someone in the state {when}."
        note = "A mean over all time carries the fitted hazards on past the end of the data."
        parts += [
            table(sojourn, caption, estimate="Mean", **limits),
            paragraph(note, class_="note"),
        ]
    sources = [move.source for move in findings.model.transitions]
    if len(set(sources)) < len(sources) and findings.next_state is not None:
        caption = f"Which state comes next, for someone in the first {when}."
        parts.append(table(findings.next_state, caption, estimate="Probability", **limits))
    course = {
        "covariates": findings.person or None,
        "start": start,
        "times": overview.times[1] if overview else None,
        "level": findings.level,
    }
    first = overview.first_state if overview else None
    return [
        *parts,
        figure(findings, "stacked", "Where people are, over time.", from_state=first, **course),
        figure(findings, "hazards", "The hazard of each transition.", **course),
    ]


def _goodness(findings: Findings) -> Parts:
    test = findings.test
    if test is None:
        if findings.fit._predictor.records is None:
            return [
                paragraph(
                    "The χ² test needs the rows of data, which a saved or partitioned fit does "
                    "not hold. A report made along with a fit of one file has it."
                )
            ]
        return [paragraph(f"There is no χ² test. {findings.lacking['test']}")]
    kind, caption = findings.saved.facts.design.beside_data
    options = {} if kind == "prevalence" else {"level": findings.level}  # it has no bands
    return [
        paragraph(test.headline.replace("Pearson chi-squared", "Pearson's χ² ="), class_="verdict"),
        paragraph(*test.notes, class_="note"),
        figure(findings, kind, caption, **options),
        table(findings.cells, "Observed and expected counts, with Pearson's residuals."),
    ]


SECTIONS: dict[str, Callable[[Findings], Parts]] = {
    "Model": _model,
    "Data": _data,
    "Estimates": _estimates,
    "Hazard ratios": _hazard_ratios,
    "Sojourn times and predictions": _predictions,
    "Goodness of fit": _goodness,
    "Methods": lambda findings: [paragraph(methods_paragraph(findings))],
}
