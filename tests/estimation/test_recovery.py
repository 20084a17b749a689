"""Fits of simulated data find the truth behind them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

SEX = {"sex": lambda rng, n: rng.integers(0, 2, n)}


def assert_recovers(fit, truth):
    """Each estimate, and all of them jointly, are as near as their covariance says."""
    assert fit.converged
    assert set(fit.params.index) == set(truth)
    truth = pd.Series(truth)[fit.params.index]
    logged = truth.index.str.contains(r"\.rate")
    slopes = np.where(logged, 1 / fit.params, 1)
    errors = np.where(logged, np.log(abs(fit.params / truth.where(logged, 1))), fit.params - truth)
    covariance = fit.cov.to_numpy() * slopes * slopes[:, None]
    assert (abs(errors) < 4 * np.sqrt(covariance.diagonal())).all()
    assert stats.chi2.sf(errors @ np.linalg.solve(covariance, errors), len(errors)) > 1e-3


def test_the_papers_second_example():
    model = fm.Model.progressive(3, "weibull", "sex")
    truth = {"1>2.rate": 2.6e-5, "1>2.shape": 2.19, "2>3.rate": 0.036}
    truth |= {"1>2:sex": 0.61, "2>3:sex": 0.10}
    fractions = [0.03, 0.11, 0.13]
    data = model.simulate(truth, 1_000_000, covariates=SEX, sampling=fractions)
    fit = model.fit(fm.CrossSection(data, sampling=fractions))
    assert_recovers(fit, truth)
    ratios = fit.hazard_ratios()
    assert list(ratios.index) == ["1>2:sex", "2>3:sex"]
    assert ratios.loc["1>2:sex", "lower"] < np.exp(0.61) < ratios.loc["1>2:sex", "upper"]


@pytest.mark.parametrize("effect", ["hazard", "scale"])
@pytest.mark.parametrize("k", [2, 3, 5])
@pytest.mark.parametrize(
    ("onset", "params"),
    [
        ("exponent", {"1>2.rate": 0.01}),
        ("weibull", {"1>2.rate": 0.05, "1>2.shape": 0.6}),
        ("llogist", {"1>2.rate": 5e-5, "1>2.shape": 2.4}),
        ("gamma", {"1>2.rate": 0.04, "1>2.shape": 2.6}),
        ("gompertz", {"1>2.rate": 0.002, "1>2.shape": 0.04}),
        ("linear", {"1>2.rate": 4e-4}),
        (fm.Piecewise([40]), {"1>2.rate[0]": 0.005, "1>2.rate[1]": 0.03}),
    ],
    ids=lambda value: "" if isinstance(value, dict) else str(value),
)
def test_each_family_sampled_by_state(onset, params, k, effect):
    model = fm.Model.progressive(k, onset, "sex", effect=effect)
    truth = params | {f"{r}>{r + 1}.rate": 0.08 for r in range(2, k)}
    truth |= {f"{r}>{r + 1}:sex": 0.5 / r for r in range(1, k)}
    fractions = np.linspace(0.3, 1, k)
    ages = np.random.default_rng(k).integers(20, 86, 100_000)
    data = model.simulate(truth, len(ages), ages, SEX, seed=k, sampling=fractions)
    assert_recovers(model.fit(fm.CrossSection(data, sampling=fractions)), truth)


def test_twenty_states():
    model = fm.Model.progressive(20, "weibull")
    truth = {"1>2.rate": 1e-3, "1>2.shape": 2} | {f"{r}>{r + 1}.rate": 0.5 for r in range(2, 20)}
    assert_recovers(model.fit(fm.CrossSection(model.simulate(truth, 20_000))), truth)


def test_the_five_state_screening_model():
    later = {"2>3.rate": 0.2, "2>4.rate": 0.15, "3>5.rate": 0.6}
    model = fm.Model({"1>2": "weibull"} | {name[:3]: "exponential" for name in later})
    truth = {"1>2.rate": 2e-5, "1>2.shape": 2.3} | later
    assert_recovers(model.fit(fm.CrossSection(model.simulate(truth, 100_000))), truth)


def test_illness_death_with_a_family_on_each_transition():
    model = fm.Model({"Well>Ill": "loglogistic", "Well>Dead": "gompertz", "Ill>Dead": "gamma"})
    truth = {"Well>Ill.rate": 0.05, "Well>Ill.shape": 1.6, "Well>Dead.rate": 0.02}
    truth |= {"Well>Dead.shape": 0.15, "Ill>Dead.rate": 0.4, "Ill>Dead.shape": 2.0}
    data = model.simulate(truth, 8000, visits=[0, 2, 4, 6, 9], exact=["Dead"])
    assert_recovers(model.fit(fm.Panel(data, exact=["Dead"])), truth)


@pytest.mark.parametrize("born_in", [None, 1])
def test_weibull_illness_death_on_the_age_clock_with_late_entry(born_in):
    model = fm.Model(dict.fromkeys(["1>2", "1>3", "2>3"], "weibull"), covariates={"1>2": "sex"})
    truth = {"1>2.rate": 2e-8, "1>2.shape": 4.0, "1>3.rate": 2e-10, "1>3.shape": 5.0}
    truth |= {"2>3.rate": 3e-6, "2>3.shape": 3.2, "1>2:sex": 0.4}
    data = model.simulate(truth, 4000, (50, 80), SEX, visits=[0, 3, 6, 9], exact=[3], truncated=[3])
    options = {"born_in": 1, "truncated": [3]} if born_in else {}
    assert_recovers(model.fit(fm.Panel(data, exact=[3], **options)), truth)


def test_a_screening_programme_with_missed_cases_and_cases_between_screens():
    model = fm.Model.progressive(3, misread=["2>1"])
    truth = {"1>2.rate": 0.004, "2>3.rate": 0.35, "2>1.misread": 0.2}
    ages = np.random.default_rng(0).integers(50, 70, 200_000)
    data = model.simulate(truth, len(ages), ages, visits=[0, 2, 4], exact=[3], truncated=[3])
    fit = model.fit(fm.Panel(data, exact=[3], born_in=1, truncated=[3]))
    assert_recovers(fit, truth)
    assert fit.se["2>1.misread"] < 0.04


def test_misread_first_states_with_an_estimated_mix():
    model = fm.Model(["1>2", "2>1", "2>3"], misread=["1>2", "2>1"])
    truth = {"1>2.rate": 0.2, "2>1.rate": 0.1, "2>3.rate": 0.15}
    truth |= {"1>2.misread": 0.05, "2>1.misread": 0.15}
    parts = [
        model.simulate(truth, n, visits=np.arange(7), born_in=state, seed=state)
        for state, n in [(1, 3500), (2, 1500)]
    ]
    data = pd.concat([parts[0], parts[1].assign(subject=parts[1].subject + 3500)])
    assert_recovers(model.fit(fm.Panel(data, initial="estimate")), truth | {"2.initial": 0.3})


def test_every_move_seen_under_varying_hazards():
    model = fm.Model({"1>2": "weibull", "2>1": fm.Piecewise([2]), "2>3": "gompertz"}, "sex")
    truth = {"1>2.rate": 0.4, "1>2.shape": 0.7, "2>1.rate[0]": 0.2, "2>1.rate[1]": 0.6}
    truth |= {"2>3.rate": 0.1, "2>3.shape": 0.2, "1>2:sex": 0.3, "2>1:sex": 0, "2>3:sex": -0.3}
    data = model.simulate(truth, 5000, covariates=SEX, visits=[0, 5], exact=True)
    assert_recovers(model.fit(fm.Panel(data, exact=True)), truth)


def test_nine_states_with_three_covariates_on_twenty_transitions():
    moves = [f"{r}>{r + 1}" for r in range(1, 8)] + [f"{r + 1}>{r}" for r in range(1, 6)]
    moves += [f"{r}>9" for r in range(1, 9)]
    model, rng = fm.Model(moves, "a + b + c"), np.random.default_rng(0)
    truth = {f"{m}.rate": 0.04 if m.endswith("9") else rng.uniform(0.2, 0.5) for m in moves}
    truth |= {f"{move}:{z}": rng.normal(0, 0.2) for move in moves for z in "abc"}
    n = 20_000
    covariates = {"a": rng.normal(size=n), "b": rng.integers(0, 2, n), "c": rng.uniform(-1, 1, n)}
    visits = rng.uniform(1, 3, (n, 6)).cumsum(axis=1) - 1
    data = model.simulate(truth, n, covariates=covariates, visits=visits, exact=[9], truncated=[9])
    assert_recovers(model.fit(fm.Panel(data, exact=[9])), truth)
