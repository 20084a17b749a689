"""Intervals cover as often as they say, in data drawn here and now."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parents[2]
RECORDED = json.loads((ROOT / "benchmarks" / "results" / "calibration.json").read_text())


@pytest.fixture
def calibration(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("calibration")


def design_named(calibration, name):
    return next(design for design in calibration.DESIGNS if design.name == name)


def is_calibrated(errors):
    """Errors are in half-widths of 95% intervals. Each bound is three Monte Carlo errors out."""
    coverage, spread = (abs(errors) < 1).mean(), np.sqrt((errors**2).mean(axis=0))
    return 0.915 < coverage < 0.98 and (abs(spread * stats.norm.ppf(0.975) - 1) < 0.15).all()


@pytest.mark.parametrize("name", ["censored", "survey", "deaths", "outcomes", "reset-once"])
def test_intervals_are_neither_too_wide_nor_too_narrow(calibration, name):
    design, errors = design_named(calibration, name), []
    for i in range(200):
        study = design.study(calibration.generator(design, i))
        limits = np.log(design.model.fit(study, threads=1, **design.fit_options).conf_int())
        truth = np.log([design.truth[parameter] for parameter in limits.index])
        errors.append((limits.sum(axis=1) - 2 * truth) / (limits.upper - limits.lower))
    errors = np.array(errors)
    assert is_calibrated(errors)
    assert not is_calibrated(errors * 1.25)
    assert not is_calibrated(errors / 1.25)


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore:.*mixed poorly:fastmsm.ConvergenceWarning")  # in a short run
@pytest.mark.parametrize("name", RECORDED)
def test_each_design_of_the_study_runs(calibration, name):
    found = calibration.run(design_named(calibration, name), 2)
    assert found["converged"] + found["flagged"] == 2


def test_the_docs_hold_the_recorded_tables(calibration):
    page = (ROOT / "docs" / "validation.md").read_text("utf-8")
    for table in calibration.tables(RECORDED).split("\n\n"):
        assert table in page
