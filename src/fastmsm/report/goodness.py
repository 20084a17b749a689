"""The report's section on how well the model fits."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastmsm.report.figures import drawing, figure
from fastmsm.report.markup import Html, Parts, paragraph, table
from fastmsm.report.plots import options_of
from fastmsm.report.plots.residuals import draw_residuals
from fastmsm.report.standard_tables import StandardTables
from fastmsm.studies.base import Records

_ENTERED = 0.05  # of the stays have begun where a check against Aalen-Johansen starts


def goodness_section(standard: StandardTables) -> Parts:
    records, test = standard.fit._predictor.records, standard.test
    if records is None:
        return [
            paragraph(
                "The χ² test needs the rows of data, which a saved or partitioned fit does "
                "not hold. A report made along with a fit of one file has it."
            )
        ]
    picture = _against_aalen_johansen(standard, records)
    if test is None:
        return [paragraph(f"There is no χ² test. {standard.lacking['test']}"), picture]
    cells, (kind, caption) = standard.cells, records.design.beside_data
    if picture is None and kind == "residuals":  # of this test, which is not run again
        picture = drawing(standard, kind, caption, lambda: draw_residuals(test.table, "", None))
    elif picture is None:
        options: dict[str, Any] = {"level": standard.level} if "level" in options_of(kind) else {}
        picture = figure(standard, kind, caption, **options)
    return [
        paragraph(test.headline.replace("Pearson chi-squared", "Pearson's χ² ="), class_="verdict"),
        paragraph(test.verdict),
        paragraph(*map(standard.reworded, test.notes), class_="note"),
        picture,
        table(cells, "Observed and expected counts, with Pearson's residuals."),
        paragraph("A residual beyond about ±2 marks a cell that is fitted badly.", class_="note"),
    ]


def _against_aalen_johansen(standard: StandardTables, records: Records) -> Html | None:
    """Only where every move is dated."""
    first, last, _ = records.span
    if records.observed_occupancy([last], level=None) is None:
        return None
    # Under delayed entry, that estimate is wild until enough people are at risk.
    time, length, counts = records.clocks()
    start = float(np.quantile((time - length)[counts], _ENTERED, method="lower"))
    options = {"start": max(float(f"{start:.3g}"), first), "level": standard.level}
    caption = "Fitted shares of the states, and an estimate with no model."
    return figure(standard, "occupancy", caption, **options)
