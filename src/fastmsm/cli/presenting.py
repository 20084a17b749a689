"""What `fit`, `example` and `report` print and write."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.analysis import screening_of
from fastmsm.cli.messages import in_flags, naming_flags, remark_idle
from fastmsm.cli.outputs import check_outputs, files_read
from fastmsm.cli.settings import Settings
from fastmsm.inference.goodness.pearson import Request
from fastmsm.inference.intervals import critical_value
from fastmsm.io import write_tables
from fastmsm.io.writing import table_files
from fastmsm.report import write_report
from fastmsm.report.screening import NO_MORTALITY, by_schedule
from fastmsm.report.standard_tables import TABLES, StandardTables
from fastmsm.results.confidence import check_method
from fastmsm.results.fit import Fit

_OF_TEST = ("by", "rule", "min_expected", "replicates")
_IN_JSON: tuple[str, ...] = ("params", "se", "loglik", "converged", "aic", "bic", "n_parameters")
_IN_JSON += ("unidentified", "on_bound", "warnings")


@dataclass(frozen=True)
class Presentation:
    """What was asked for."""

    settings: Settings
    json: bool = False
    save: Path | None = None
    report: Path | None = None
    export: Path | None = None

    def check(self, *inputs: Path) -> None:
        """Refuse now what would otherwise fail after the fit."""
        tables = table_files(self.export, TABLES) if self.export else []
        check_outputs([self.save, self.report, *tables], [*inputs, *files_read(self.settings)])
        critical_value(self.settings["results"].get("level", 0.95))
        check_method(self.settings["results"].get("intervals", "log"))
        Request(**self._test_options())
        screening_of(self.settings)
        if not self.report:
            remark_idle(self.settings, "results", ["title", "time_unit"], "there is no report")
        if not (self.report or self.export or self.settings["results"].get("test", True)):
            remark_idle(self.settings, "results", [*_OF_TEST, "cells"], "there is no test")

    def _test_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings["results"].items() if key in _OF_TEST}

    def standard(self, fit: Fit) -> StandardTables:
        asked = self.settings["results"]
        level, method = asked.get("level", 0.95), asked.get("intervals", "log")
        if not fit.converged and method in ("profile", "bootstrap", "posterior"):
            terminal.remark(f"Warning: {method} intervals need a maximum, so these are log ones.")
            method = "log"
        tests = self._test_options(), screening_of(self.settings), asked.get("p_values", False)
        words = asked.get("time_unit") or _unit_of(self.settings["study"]), in_flags
        return StandardTables(fit, level, method, asked.get("at"), *tests, *words)

    def present(self, fit: Fit) -> None:
        """Files come first, so that a closed pipe, as under `head`, does not cost them."""
        if self.save:
            fit.save(self.save)
        standard, tested = self.standard(fit), self.settings["results"].get("test", True)
        written = self.write(standard)
        more = self._asked_for(standard)
        if self.json:
            terminal.show_json(_as_json(fit, standard, tested) | more)
        else:
            _show(standard, more, tested, self.settings["results"].get("cells", False))
        terminal.remark_written(self.save, *written)

    def _asked_for(self, standard: StandardTables) -> dict[str, Any]:
        """The tables that are printed only on request."""
        found, terms = {}, self.settings["results"].get("joint_test")
        if terms:
            named = (
                () if terms is True else (spell.parameter(t, standard.model.states) for t in terms)
            )
            found["joint_tests"] = standard.fit.joint_test(*named)
        if standard.screening:
            found["screening"] = standard.screening_outcomes
        return found

    def write(self, standard: StandardTables) -> list[Path | None]:
        if self.report:  # first, so that it holds what is warned of while the tables are made
            write_report(self.report, standard, self.settings["results"].get("title"))
        tables = write_tables(self.export, standard.tables()) if self.export else []
        return [*tables, self.report]


def _unit_of(study: dict[str, Any]) -> str | None:
    """That of dates; or else the one in a column's name, as in "months" or "age_years"."""
    columns = " ".join(str(study.get(key, "")) for key in ("time", "age", "stop", "end"))
    named = set(re.findall("[a-z]+", columns.lower())) & {"days", "weeks", "months", "years"}
    if "unit" in study:
        named = {f"{study['unit'].lower().removesuffix('s')}s"}
    return named.pop() if len(named) == 1 else None


def _show(standard: StandardTables, more: dict[str, Any], tested: bool, cells: bool) -> None:
    estimates = standard.estimates._view()
    estimates.remarks = list(map(standard.reworded, estimates.remarks))
    terminal.show_summary(estimates, digits=(5, 4, 3))
    if "joint_tests" in more:
        terminal.show_summary(more["joint_tests"])
    if more.get("screening") is not None:
        terminal.show_table(by_schedule(more["screening"]))
        if "mortality" not in standard.screening:
            terminal.say(f"{NO_MORTALITY}\n")
    elif "screening" in more:
        terminal.say(f"No schedules are compared. {standard.lacking['screening outcomes']}\n")
    if tested and (test := standard.test):
        verdict = f"{test.verdict} {'' if cells else '--cells shows the counts.'}"
        terminal.say("\n".join([test.headline, verdict.strip(), *map(naming_flags, test.notes)]))
        if cells and standard.cells is not None:
            terminal.show_table(standard.cells, " ")
    elif tested:
        terminal.say(f"There is no chi-squared test. {naming_flags(standard.lacking['test'])}")


def _as_json(fit: Fit, standard: StandardTables, tested: bool) -> dict[str, Any]:
    estimates, test = standard.estimates, standard.test if tested else None
    of_test = ("statistic", "df", "p_value", "method", "notes", "table")
    return {
        **{name: getattr(fit, name) for name in _IN_JSON},
        "level": standard.level,
        "intervals": standard.method,
        "lower": estimates["lower"],
        "upper": estimates["upper"],
        "hazard_ratios": standard.hazard_ratios.to_dict("index"),
        "odds_ratios": standard.odds_ratios.to_dict("index"),
        "medians": standard.medians,
        **({"p_values": estimates["p_value"]} if standard.p_values else {}),
        "n_people": fit.facts.n_people,
        "dropped": fit.facts.dropped,
        "doubts": fit.facts.doubts,
        "goodness_of_fit": test and {name: getattr(test, name) for name in of_test},
    }
