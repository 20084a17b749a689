"""Likelihood-ratio tests are made where models are nested, and only on the same data."""

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fastmsm as fm

TRUTH = {"1>2.rate": 0.2, "2>3.rate": 0.3, "1>3.rate": 0.05}
DATA = fm.Model(["1>2", "2>3", "1>3"]).simulate(TRUTH, 300, visits=[0, 1, 2, 4], seed=3)
DATA = DATA.assign(a=DATA.subject % 2, b=DATA.subject % 5)
STUDY = fm.Panel(DATA)


def fit(onset="exponential", fixed=None, study=STUDY, more=(), **options):
    model = fm.Model({"1>2": onset, "2>3": "exponential", **dict(more)}, **options)
    return cases.fit_ignoring_dropped_rows(model, study, fixed=fixed)


def test_colorectal_onsets_even_when_loaded(tmp_path):
    names = [f"{onset}, printed fractions" for onset in ("exponential", "weibull", "loglogistic")]
    problems = [cases.colorectal(name) for name in names]
    fits = [model.fit(study) for model, study, _ in problems]
    fits[0].save(tmp_path / "fit.json")
    table = fm.compare(fm.load(tmp_path / "fit.json"), *fits[1:])
    logliks, sizes = np.array([known["loglik"] for *_, known in problems]), np.array([2, 3, 3])
    np.testing.assert_allclose(table.aic, 2 * sizes - 2 * logliks)
    np.testing.assert_allclose(table.bic, np.log(399) * sizes - 2 * logliks)
    expected = stats.chi2.sf(2 * (logliks[1] - logliks[0]), 1)
    np.testing.assert_allclose(table.p_value, [np.nan, expected, np.nan], rtol=1e-5)


SHARED = {"covariates": "a", "shared": [["1>2:a", "2>3:a"]]}


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ({}, {"onset": "gamma"}, 1),
        ({}, {"onset": "gompertz", "covariates": "a"}, 3),
        ({}, {"onset": fm.Piecewise([1, 2])}, 2),
        ({"onset": fm.Piecewise([1])}, {"onset": fm.Piecewise([1, 2])}, 1),
        ({"onset": "linear"}, {"onset": "weibull"}, 1),
        ({"onset": "weibull", "fixed": {"1>2.shape": 1}}, {"onset": "gamma"}, 1),
        ({"covariates": "a"}, {"covariates": "b + a"}, 2),
        (SHARED, {"covariates": "a"}, 1),
        ({}, SHARED, 1),
        ({"fixed": {"2>3.rate": 0.3}}, {}, 1),
        ({}, {"onset": "loglogistic"}, None),
        ({"onset": "linear"}, {"onset": "gamma"}, None),
        ({"onset": fm.Piecewise([3])}, {"onset": fm.Piecewise([1, 2])}, None),
        ({"covariates": {"1>2": "a"}}, {"covariates": "b"}, None),
        ({"covariates": {"1>2": "a"}}, SHARED | {"onset": "weibull"}, None),
        ({}, {"onset": "weibull", "covariates": "a", "fixed": {"1>2.shape": 2}}, None),
    ],
)
def test_nesting(small, large, df):
    small, large = fit(**small), fit(**large)
    row = fm.compare(large=large, small=small).loc["large"]
    if df is None:
        assert row.against == "" and np.isnan(row.p_value)
    else:
        assert (row.against, row.df) == ("small", df)
        assert row.p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), df))


def test_a_rate_of_zero_is_a_boundary():
    row = fm.compare(fit(), fit(more={"1>3": "exponential"})).iloc[1]
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, 1) / 2)
    assert "boundary" in row.note
    row = fm.compare(fit(), fit(more={"1>3": "gompertz"})).iloc[1]
    assert np.isnan(row.p_value) and "mean nothing" in row.note


def test_other_data_are_refused():
    later = fm.Panel(DATA.assign(time=DATA.time.mask(DATA.index == 1, 1.01)))
    for study in later, fm.Panel(DATA, exact=[3]), fm.Panel(DATA[DATA.subject > 1]):
        with pytest.raises(fm.DataError, match="different data"):
            fm.compare(fit(), fit("weibull", study=study))
    gappy = fm.Panel(DATA.assign(a=DATA.a.mask(DATA.index == 1)))
    with pytest.raises(fm.DataError, match="Drop the rows"):
        fm.compare(fit(study=gappy), fit(study=gappy, covariates="a"))
    with pytest.raises(fm.DataError, match="sampling"):
        names = ["weibull, printed fractions", "weibull, table fractions"]
        fm.compare([model.fit(study) for model, study, _ in map(cases.colorectal, names)])


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_states_makes_no_difference(seed):
    shuffled = fm.Panel(DATA.sample(frac=1, random_state=seed))
    assert fm.compare(fit(), fit("weibull", study=shuffled, states=[3, 1, 2])).df.iloc[1] == 1


def test_counted_and_listed_people_are_the_same_data():
    counts = pd.DataFrame({"age": [1, 2], "a": [3, 1], "b": [1, 2]})
    rows = pd.DataFrame({"age": [1] * 4 + [2] * 3, "state": [1, 1, 1, 2, 1, 2, 2]})
    studies = fm.CrossSection(counts, counts=["a", "b"]), fm.CrossSection(rows)
    assert fm.compare(*map(fm.Model(["1>2"]).fit, studies)).delta_aic.max() < 1e-9


def test_survey_weights_get_no_test():
    study = fm.Panel(DATA.assign(w=1.5 + DATA.a), weight="w")
    table = fm.compare(fit(study=study), fit("weibull", study=study))
    assert table.p_value.isna().all() and "don't hold" in table.remarks[0]


def test_likelihoods_that_differ_in_kind_get_no_test():
    model = fm.Model.progressive(3)
    data = model.simulate({"1>2.rate": 0.2, "2>3.rate": 0.3}, 200, visits=[0, 1, 2])
    data = data.assign(state=data.state.mask(data.time == 0, 9), sex=data.subject % 2)
    even, uneven = (
        fm.Panel(data, censored={9: [1, 2]}, initial={1: first, 2: 1 - first})
        for first in (0.5, 0.99)
    )
    fuller = fm.Model.progressive(3, covariates="sex")
    assert fm.compare(model.fit(even), fuller.fit(even)).p_value.notna().any()
    with pytest.warns(fm.DataWarning, match="differ in kind.*same initial"):
        table = fm.compare(model.fit(even), fuller.fit(uneven), nested=True)
    assert table[["p_value", "delta_aic"]].isna().all(axis=None)
