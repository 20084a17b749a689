"""The report's section on one person's prospects: stays, next states, shares and hazards."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fastmsm.model.families import Family
from fastmsm.report.figures import figure
from fastmsm.report.markup import Html, Parts, paragraph, table
from fastmsm.report.plots.curves import MOST_HAZARD_BANDS, is_by_stay
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results.display import rounded_text
from fastmsm.results.parameter_table import NOT_DETERMINED


def predictions_section(standard: StandardTables) -> Parts:
    if standard.person is None:
        return [paragraph("These need a value for each covariate. Give covariates= (--at).")]
    return [_whom(standard), *_stays(standard), *_shares(standard), *_hazards(standard)]


def _whom(standard: StandardTables) -> Html | None:
    if not standard.whom:
        return None
    whose = "Those not chosen are" if standard.covariates else "These are"
    is_chosen = len(standard.covariates or ()) == len(standard.person or ())
    how = "" if is_chosen else f"{whose} the data's commonest levels and rounded means."
    lead = f"All in this section is for a person with {standard.whom}."
    return paragraph(lead, how, class_="whom")


def _stays(standard: StandardTables) -> Parts:
    moves, limits, when = standard.model.transitions, standard.limits, ""
    if any(m.background is not None or not (m.reset or m.family == Family()) for m in moves):
        when = f", for someone who enters the state at {standard.moment(standard.start)}"
    if (sojourn := standard.sojourn) is None:
        parts = [paragraph(f"No sojourn times: {standard.lacking['sojourn']}", class_="note")]
    else:
        unit = f" in {standard.time_unit}" if standard.time_unit else ""
        caption = f"Mean sojourn time: the length of one stay{unit}{when}."
        note = "A mean over all time carries the fitted hazards on past the end of the data."
        if np.isinf(sojourn["estimate"]).any():
            note += " It is infinite where some never leave."
        parts = [table(sojourn, caption, estimate="Mean", **limits), paragraph(note, class_="note")]
    if len({move.source for move in moves}) < len(moves) and standard.next_state is not None:
        forks = standard.next_state.groupby("from").filter(lambda exits: len(exits) > 1)
        caption = f"Which state comes next{when}."
        parts.append(table(forks, caption, estimate="Probability", **limits))
    return parts


def _shares(standard: StandardTables) -> Parts:
    data, parts = standard.data_summary, Parts()
    first = data.first_state if data else None
    if (shares := standard.occupancy) is not None:
        cells: dict[str, dict[str, str]] = {}
        for time, state, *numbers in shares[["estimate", "lower", "upper"]].reset_index().values:
            estimate, lower, upper = 100 * np.array(numbers)
            text = rounded_text(estimate, lower, upper, 1) if lower >= 0 else f"{estimate:.1f}"
            column = cells.setdefault(f"At {standard.moment(time)}", {})
            column[state] = text if estimate >= 0 else NOT_DETERMINED
        caption = (
            f"Per cent in each state, of those in state {first} at "
            f"{standard.moment(standard.start)}, with {100 * standard.level:g}% intervals."
        )
        parts.append(table(pd.DataFrame(cells).rename_axis("state"), caption))
    if data and data.times[0] > standard.start:
        note = f"The data begin at {standard.moment(data.times[0])}. Before that, the hazards are"
        parts.append(paragraph(note, "only what their form implies.", class_="note"))
    options = {"covariates": standard.person or None, "from_state": first, **standard.span_of([])}
    return [*parts, figure(standard, "stacked", "Where people are, over time.", **options)]


def _hazards(standard: StandardTables) -> Parts:
    model, parts = standard.model, Parts()
    for by_stay, caption in enumerate(["Hazards over time.", "Hazards over a stay in the state."]):
        if moves := [move for move in model.transitions if is_by_stay(model, move) == by_stay]:
            bands = standard.intervals if len(moves) <= MOST_HAZARD_BANDS else {"level": None}
            options = standard.span_of(moves) | {"transitions": [move.name for move in moves]}
            options |= {"covariates": standard.person or None, **bands}
            parts.append(figure(standard, "hazards", caption, **options))
    return parts
