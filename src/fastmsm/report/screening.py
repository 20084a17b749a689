"""The report's section on screening."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.report.figures import drawing
from fastmsm.report.markup import Parts, paragraph, table
from fastmsm.report.plots.screening import draw_outcomes
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results.display import rounded_text
from fastmsm.results.parameter_table import NOT_DETERMINED

NO_MORTALITY = (
    "No death rates were given (--mortality), so overdiagnosis is understated: it counts only "
    "disease that never progresses, and deaths that the model itself has."
)
# By quantity: its heading, the number of people that it is shown for, and its decimal places.
_QUANTITIES = {
    "screens": ("Screens per person", 1, 1),
    "screen-detected": ("Found by screening, per 1,000", 1000, 1),
    "interval": ("Interval cases, per 1,000", 1000, 1),
    "overdiagnosed": ("Overdiagnosed, per 1,000", 1000, 1),
    "lead time": ("Mean lead time", 1, 2),
}


def screening_section(standard: StandardTables) -> Parts:
    outcomes, level = standard.screening_outcomes, f"{100 * standard.level:g}%"
    parts = []
    if (test := standard.screening_summary) is not None:
        shown = test.rename(index=str.capitalize, level="quantity").drop(columns="correlation")
        parts += [
            table(shown, "The hidden state and the test.", **standard.limits),
            paragraph(
                f"The two estimates have a correlation of {test['correlation'].iloc[0]:.2f}: a "
                "long stay with a poor test looks much like a short one with a good test.",
                class_="note",
            )
            if test["correlation"].notna().all()
            else None,
        ]
    if outcomes is None:
        why = standard.lacking.get("screening outcomes")
        return [*parts, paragraph(f"No schedules are compared: {why}")] if why else parts
    notes = [
        *_named_schedules(standard.screening.get("screens")),
        "These are for people who are alive and not diagnosed at the first screen, and attend "
        "them all. An interval case surfaces between the first screen and the last. Lead time is "
        "how much sooner a case is found, among those that would have surfaced.",
        "An overdiagnosed case is found by screening, but would never have surfaced in life.",
    ]
    if standard.screening.get("mortality") is None:
        notes.append(NO_MORTALITY)
    parts.append(table(by_schedule(outcomes), f"What screening does, with {level} intervals."))
    if "difference" in outcomes:
        first = outcomes["schedule"].iloc[0]
        others = by_schedule(outcomes[outcomes["schedule"] != first], "difference")
        parts.append(table(others, f"Differences from the schedule “{first}”."))
        parts.append(
            drawing(
                standard,
                "screening",
                "Cases against screens.",
                lambda: draw_outcomes(outcomes, None, standard.level),
            )
        )
    return [*parts, paragraph(*notes, class_="note")]


def _named_schedules(screens: Any) -> Iterator[str]:
    """A name that the user gave does not say when the screens are."""
    for name, times in screens.items() if isinstance(screens, Mapping) else ():
        if (count := np.size(times)) > 1:
            yield f"“{name}” is {count} screens, from {np.min(times):g} to {np.max(times):g}."


def by_schedule(outcomes: pd.DataFrame, what: str = "estimate") -> pd.DataFrame:
    """Text with a row for each quantity and a column for each schedule."""
    ends = ["lower", "upper"] if what == "estimate" else [f"{what}_lower", f"{what}_upper"]
    cells: dict[str, dict[str, str]] = {}
    for _, row in outcomes.iterrows():
        heading, people, places = _QUANTITIES[row["quantity"]]
        largest = people * outcomes.loc[outcomes["quantity"] == row["quantity"], what].abs().max()
        places += int(10.0 ** -(places + 1) <= largest < 1)
        estimate, lower, upper = people * row[[what, *ends]]
        text = rounded_text(estimate, lower, upper, places)
        text = NOT_DETERMINED if row[[what, *ends]].isna().any() else text
        cells.setdefault(str(row.get("schedule", "estimate")), {})[heading] = text
    return pd.DataFrame(cells)
