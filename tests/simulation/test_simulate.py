"""Simulated times against SciPy's distributions, and the tables that are made of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

CHAIN = fm.Model.progressive(3)
RATES = {"1>2.rate": 0.3, "2>3.rate": 0.5}


@pytest.mark.parametrize("effect", ["hazard", "scale"])
@pytest.mark.parametrize(
    ("family", "shape", "law"),
    [
        ("exponential", None, lambda rate: stats.expon(scale=1 / rate)),
        ("linear", None, lambda rate: stats.rayleigh(scale=rate**-0.5)),
        ("weibull", 0.4, lambda rate: stats.weibull_min(0.4, scale=rate**-2.5)),
        ("loglogistic", 2.5, lambda rate: stats.fisk(2.5, scale=rate**-0.4)),
        ("gamma", 3.0, lambda rate: stats.gamma(3, scale=1 / rate)),
        ("gompertz", 0.2, lambda rate: stats.gompertz(rate / 0.2, scale=5)),
    ],
)
def test_event_times_follow_their_law(family, shape, law, effect):
    model = fm.Model({"1>2": family}, "z", effect=effect)
    params = {"1>2.rate": 0.3, "1>2:z": np.log(2)} | ({"1>2.shape": shape} if shape else {})
    data = model.simulate(params, 20_000, covariates={"z": 1}, visits=[0, 1e9], exact=[2])
    times = data.time[data.state == 2]
    survival = law(0.6).sf(times) if effect == "scale" else law(0.3).sf(times) ** 2
    assert len(times) == 20_000
    assert stats.kstest(survival, "uniform").pvalue > 1e-3


def test_a_falling_gompertz_hazard_spares_some_for_ever():
    data = fm.Model({"1>2": "gompertz"}).simulate({"1>2.rate": 1, "1>2.shape": -2}, 40_000, 1e6)
    assert (data.state == 1).mean() == pytest.approx(np.exp(-0.5), abs=0.01)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (CHAIN.simulate(RATES, 50, (1, 5), seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert list(first.columns) == ["age", "state"]
    assert first.age.between(1, 5).all()
    assert not first.equals(other)


def test_visits_stop_at_an_absorbing_state():
    data = CHAIN.simulate(RATES, 500, visits=[0, 1, 2, 4])
    assert list(data.columns) == ["subject", "time", "state"]
    assert set(data.time) == {0, 1, 2, 4}
    last = data.groupby("subject").tail(1)
    assert ((last.state == 3) | (last.time == 4)).all()
    assert (data.state == 3).sum() == (last.state == 3).sum() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"ages": (5, 1)}, "ages"),
        ({"ages": -1}, "ages"),
        ({"visits": [0, 2, 1]}, "rising"),
        ({"covariates": {"sex": 1}}, "no covariate 'sex'"),
        ({"sampling": [1, 2, 1]}, "from 0 to 1"),
        ({"exact": [3]}, "visits"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(fm.ModelError, match=message):
        CHAIN.simulate(RATES, **{"n": 10} | options)


def test_a_covariate_must_be_given():
    with pytest.raises(fm.ModelError, match="sex"):
        fm.Model(["1>2"], "sex").simulate({"1>2.rate": 1, "1>2:sex": 0}, 10)
