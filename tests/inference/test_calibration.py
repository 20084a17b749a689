"""The calibration study runs, its recorded results meet their targets, and the docs show them."""

import importlib
import json
import math
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RECORDED = json.loads((ROOT / "benchmarks" / "results" / "calibration.json").read_text())


@pytest.fixture
def calibration(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("calibration")


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
@pytest.mark.parametrize("name", RECORDED)
def test_a_few_replicates_of_each_design(calibration, name):
    (design,) = (design for design in calibration.DESIGNS if design.name == name)
    found = calibration.run(design, 3)
    assert found["converged"] + found["flagged"] == 3
    assert found["rejected"]["0.01"] <= 1
    covered = found["covered"] | found["covered_by_profile"]
    assert sum(covered.values()) >= 2 * len(design.truth)


@pytest.mark.parametrize("name", RECORDED)
def test_the_recorded_results_meet_their_targets(name):
    found = RECORDED[name]
    n = found["replicates"]
    assert found["converged"] + found["flagged"] >= 0.995 * n
    assert 0.028 <= found["rejected"]["0.05"] / n <= 0.072


@pytest.mark.parametrize("name", [name for name in RECORDED if name != "few-screened"])
def test_the_recorded_coverage_meets_its_target(name):
    """`few-screened` does not, and the docs say so."""
    found = RECORDED[name]
    n = found["replicates"]
    error = math.sqrt(0.95 * 0.05 / n)
    for count in found["covered"].values():
        assert 0.93 - error <= count / n <= 0.97 + error


def test_the_docs_hold_the_recorded_tables(calibration):
    page = (ROOT / "docs" / "validation.md").read_text("utf-8")
    assert list(RECORDED) == [design.name for design in calibration.DESIGNS]
    for table in calibration.tables(RECORDED).split("\n\n"):
        assert table in page
