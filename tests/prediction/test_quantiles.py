"""Quantiles of stays and waits, and each move's median, against SciPy's distributions."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import fastmsm as fm

INF, SHARES = math.inf, [1e-6, 0.25, 0.5, 0.999]


@pytest.mark.parametrize(
    ("family", "values", "law"),
    [
        ("exponential", {"rate": 1e-9}, stats.expon(scale=1e9)),
        ("weibull", {"rate": 100.0**-40, "shape": 40}, stats.weibull_min(40, scale=100)),
        ("weibull", {"rate": 1, "shape": 0.05}, stats.weibull_min(0.05)),
        ("gamma", {"rate": 3e4, "shape": 300}, stats.gamma(300, scale=1 / 3e4)),
        ("loglogistic", {"rate": 0.5, "shape": 0.5}, stats.fisk(0.5, scale=4)),
        ("lognormal", {"meanlog": 2, "sdlog": 3}, stats.lognorm(3, scale=math.exp(2))),
        ("gompertz", {"rate": 1e-5, "shape": 0.1}, stats.gompertz(1e-4, scale=10)),
    ],
)
def test_quantiles_of_a_stay(family, values, law):
    model, params = fm.Model({"1>2": family}), {f"1>2.{k}": v for k, v in values.items()}
    found = model.sojourn_quantiles(params, SHARES)
    assert list(found.estimate) == approx(law.ppf(SHARES), rel=1e-8, abs=0)
    start, left = law.ppf(0.6), law.ppf(0.8) - law.ppf(0.6)
    assert list(model.time_to_state(params, start=start).estimate) == approx(
        [left], rel=1e-8, abs=0
    )
    assert list(model.move_summary(params).estimate) == approx([law.median()], rel=1e-8, abs=0)


def test_the_wait_for_a_state_that_not_all_reach():
    model = fm.Model(["W>I", "W>D", "I>D"])
    params = {"W>I.rate": 0.1, "W>D.rate": 0.3, "I>D.rate": 2}
    found = model.time_to_state(params, "I", [0.2, 0.5])
    assert list(found.estimate) == approx([math.log(5) / 0.4, INF])
    assert list(model.time_to_state(params, "I", conditional=True).estimate) == approx(
        [math.log(2) / 0.4]
    )
    assert list(model.time_to_state(params, "I", from_state="I").estimate) == [0]
    assert model.time_to_state(params, "I", from_state="D", conditional=True).estimate.isna().all()


def test_an_average_is_the_quantile_of_everyone_together():
    model, params = fm.Model(["1>2"], "x"), {"1>2.rate": 0.1, "1>2:x": 3}
    rates = 0.1 * np.exp([0, 3])
    median = optimize.brentq(lambda t: np.exp(-rates * t) @ [0.25, 0.75] - 0.5, 0, 9, xtol=1e-14)
    found = model.time_to_state(params, covariates={"x": [0, 1]}, average=[1, 3], versus={"x": 0})
    other = math.log(2) / 0.1
    assert list(found.estimate) == approx([median - other, median / other], rel=1e-8)


def test_intervals_of_a_median():
    model = fm.Model(["1>2", "1>3"])
    fit = model.fit(fm.CrossSection(model.simulate({"1>2.rate": 0.02, "1>3.rate": 0.01}, 200)))
    limits = math.log(2) / fit.conf_int()[["upper", "lower"]].to_numpy()
    assert fit.move_summary()[["lower", "upper"]].to_numpy() == approx(limits, rel=1e-6)
    stay, mean = (table.iloc[0, -4:] for table in (fit.sojourn_quantiles(), fit.sojourn()))
    assert list(stay) == approx(list(mean * math.log(2)), rel=1e-5)
    ever = fit.next_state().iloc[0]
    upper = fit.time_to_state(2, [ever.lower - 0.01, ever.lower + 0.01]).upper
    assert upper[0] < upper[1] == INF


def test_a_median_passes_through_pieces_or_is_never_reached():
    model = fm.Model({"1>2": fm.Piecewise([1, 3]), "1>3": "gompertz"})
    params = {f"1>2.rate[{i}]": rate for i, rate in enumerate([0.2, 0.1, 0.5])}
    params |= {"1>3.rate": 0.05, "1>3.shape": -0.1}
    assert list(model.move_summary(params).estimate) == approx([3 + (math.log(2) - 0.4) / 0.5, INF])
    assert model.move_summary(params, start=2).estimate[0] == approx(1 + (math.log(2) - 0.1) / 0.5)


@pytest.mark.parametrize("q", [0, 1.0, 50, "half", []])
def test_a_share_must_be_one(q):
    with pytest.raises(fm.ModelError, match="between 0 and 1"):
        fm.Model(["1>2"]).sojourn_quantiles({"1>2.rate": 1}, q)
