"""What `fit`, `example` and `report` print and write."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastmsm.cli import terminal
from fastmsm.cli.flags import naming_flags, remark_idle
from fastmsm.cli.outputs import check_outputs
from fastmsm.cli.settings import Settings
from fastmsm.inference.goodness.pearson import Request
from fastmsm.inference.intervals import critical_value
from fastmsm.io import write_tables
from fastmsm.io.writing import table_files
from fastmsm.report import write_report
from fastmsm.report.standard_tables import TABLES, Findings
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
        check_outputs([self.save, self.report, *tables], [*inputs, self.settings[""].get("spec")])
        critical_value(self.settings["results"].get("level", 0.95))
        check_method(self.settings["results"].get("intervals", "log"))
        Request(**self._test_options())
        if not (self.report or self.export or self.settings["results"].get("test", True)):
            remark_idle(self.settings, "results", [*_OF_TEST, "cells"], "there is no test")

    def _test_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings["results"].items() if key in _OF_TEST}

    def findings(self, fit: Fit) -> Findings:
        asked = self.settings["results"]
        level, method = asked.get("level", 0.95), asked.get("intervals", "log")
        if not fit.converged and method in ("profile", "bootstrap"):
            terminal.remark(f"Warning: {method} intervals need a maximum, so these are log ones.")
            method = "log"
        return Findings(fit, level, method, asked.get("at"), self._test_options())

    def present(self, fit: Fit) -> None:
        """Files come first, so that a closed pipe, as under `head`, does not cost them."""
        if self.save:
            fit.save(self.save)
        findings, tested = self.findings(fit), self.settings["results"].get("test", True)
        written = self.write(findings)
        if self.json:
            terminal.show_json(_as_json(fit, findings, tested))
        else:
            _show(findings, tested, self.settings["results"].get("cells", False))
        terminal.remark_written(self.save, *written)

    def write(self, findings: Findings) -> list[Path | None]:
        tables = write_tables(self.export, findings.tables()) if self.export else []
        if self.report:
            write_report(self.report, findings)
        return [*tables, self.report]


def _show(findings: Findings, tested: bool, cells: bool) -> None:
    terminal.show_summary(findings.estimates)
    if tested and (test := findings.test):
        more = [] if cells else ["--cells shows the observed and expected counts."]
        terminal.say("\n".join([test.headline, *map(naming_flags, test.notes), *more]))
        if cells:
            terminal.show_table(test._summary(), " ")
    elif tested:
        terminal.say(f"There is no chi-squared test. {naming_flags(findings.lacking['test'])}")


def _as_json(fit: Fit, findings: Findings, tested: bool) -> dict[str, Any]:
    estimates, test = findings.estimates, findings.test if tested else None
    of_test = ("statistic", "df", "p_value", "method", "notes", "table")
    return {
        **{name: getattr(fit, name) for name in _IN_JSON},
        "level": findings.level,
        "intervals": findings.method,
        "lower": estimates["lower"],
        "upper": estimates["upper"],
        "hazard_ratios": findings.hazard_ratios.to_dict("index"),
        "n_people": fit.facts.n_people,
        "dropped": fit.facts.dropped,
        "goodness_of_fit": test and {name: getattr(test, name) for name in of_test},
    }
