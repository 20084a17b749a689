"""The report's section on covariates: constant ratios, ratios over time, and odds ratios."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fastmsm.labels import as_label
from fastmsm.model.covariates import variables_of
from fastmsm.report.figures import figure
from fastmsm.report.markup import Parts, paragraph, table
from fastmsm.report.standard_tables import StandardTables

_MOST_PLOTS = 8


def effects_section(standard: StandardTables) -> Parts:
    parts, headings = [], standard.limits | {"p_value": "p (Wald)"}
    unit = "Each is for one more unit of the covariate, or for one level against another."
    if len(ratios := standard.hazard_ratios):
        caveats = [r for r in ratios.remarks if "()" not in r]  # the plots below stand for that one
        parts += [
            table(ratios, "Hazard ratios.", **headings),
            paragraph(unit, *caveats, class_="note"),
        ]
        # The plot would work slow intervals out again, and must not show others than the table's.
        if standard.method in ("log", "wald"):
            parts.append(
                figure(standard, "forest", "The same, on a log scale.", level=standard.level)
            )
    for caption, options in list(_changing(standard))[:_MOST_PLOTS]:
        parts.append(figure(standard, "ratios", caption, **standard.intervals, **options))
    if len(odds := standard.odds_ratios):
        parts += [table(odds, "Odds ratios.", **headings), paragraph(unit, class_="note")]
    return parts


def _changing(standard: StandardTables) -> Iterator[tuple[str, dict[str, Any]]]:
    """A plot's caption and options, for each contrast whose hazard ratio is not constant."""
    model, person, parameters = standard.model, standard.person, standard.solution.parameters
    for i, move in enumerate(model.transitions if person else ()):
        effects = [p for p in parameters.by_name.values() if p.column and p.transition == i]
        targets = {p.acts_on for p in effects if p.name not in standard.hazard_ratios.index}
        formulas = [model.formula_on(p) for p in model.hazard_parameters if p.name in targets]
        for name in variables_of(formulas):
            assert person is not None
            first, *others = parameters.coding.levels.get(name) or _one_unit(person[name])
            for value in others:
                contrast = f"{name}: {as_label(value)} vs {as_label(first)}"
                whom = {"covariates": person | {name: value}, "versus": {name: first}}
                caption = f"The hazard ratio of {move.name} over time, for {contrast}."
                yield caption, whom | {"transitions": move.name} | standard.span_of([move])


def _one_unit(value: Any) -> list[float]:
    return [0, 1] if float(value) in (0, 1) else [float(value), float(value) + 1]
