"""Simulation studies, against what theory says of simple designs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

MODEL, TRUTH = fm.Model(["1>2"]), {"1>2.rate": 0.5}


def test_errors_coverage_and_power_of_a_proportion():
    error = (np.expm1(0.5) / 400) ** 0.5
    null = {"1>2.rate": 0.5 * np.exp(-2 * error / 0.5)}
    study = fm.simulation_study(MODEL, TRUTH, {"n": 400, "ages": 1}, 300, null=null)
    row = study.table.loc["1>2.rate"]
    assert abs(row.bias) < 3 * row.bias_mc
    assert abs(row.empirical_se - error) < 3 * row.empirical_se_mc
    assert row.model_se == pytest.approx(error, rel=0.02)
    assert abs(row.coverage - 0.95) < 3 * row.coverage_mc < 0.06
    assert abs(row.power - stats.norm.cdf(2 - 1.96)) < 3 * row.power_mc < 0.1
    with ThreadPoolExecutor(2) as pool:
        again = fm.simulation_study(MODEL, TRUTH, {"n": 400, "ages": 1}, 20, executor=pool)
    assert again.estimates.equals(study.estimates[:20])


def test_a_panel_fitted_with_a_wider_model():
    design = {"n": 200, "visits": [0, 1, 3], "covariates": {"z": lambda rng, n: rng.normal(size=n)}}
    wider = fm.Model({"1>2": "weibull"}, covariates="z")
    table = fm.simulation_study(MODEL, TRUTH, design, 30, fit_model=wider, method="profile").table
    assert table.truth.tolist() == [0.5, 1, 0]
    assert (table.coverage > 0.8).all()
    np.testing.assert_allclose(table.power[1:], 1 - table.coverage[1:])


def test_failures_and_undetermined_estimates_are_counted():
    drawn = []

    def design(rng):
        drawn.append(rng.choice(["fine", "none", "faulty"]))
        path = {"fine": "1>2", "none": "1", "faulty": "2>1"}[drawn[-1]]
        return fm.Paths(pd.DataFrame({"path": ["1", path], "count": 5}))

    study = fm.simulation_study(MODEL, TRUTH, design, 30)
    assert study.n_failed == drawn[:30].count("faulty") > 0
    assert study.table.undetermined.iloc[0] == drawn[:30].count("none") / 30
    assert "no transition 2>1" in repr(study)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"ages": 1}, {}, "design must be"),
        ({"n": 9, "visit": [1]}, {}, "Did you mean 'visits'"),
        (lambda rng: pd.DataFrame(), {}, "must return a CrossSection"),
        ({"n": 9}, {"method": "bootstrap"}, "no interval method"),
        ({"n": 9}, {"fit_options": {"fixd": {}}}, "Did you mean 'fixed'"),
    ],
)
def test_bad_arguments(design, options, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.simulation_study(MODEL, TRUTH, design, 3, **options)
