"""Simulation of each kind of hazard and record, against SciPy's distributions and algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm
from fastmsm.model.user_values import covariate_table, read_given
from fastmsm.simulation.histories import draw_histories

N = 4000


def assert_drawn_from(values, cdf):
    assert len(values) > N / 10 and stats.kstest(values, cdf).pvalue > 1e-3


def entries(data, state):
    return data[data.state == state].groupby("subject").time.first()


def test_a_formula_on_a_shape():
    model = fm.Model({"1>2": "weibull"}, {"1>2.shape": "x"})
    params = {"1>2.rate": 1, "1>2.shape": 1.5, "1>2.shape:x": np.log(2)}
    data = model.simulate(params, N, covariates={"x": 1}, visits=[0, 99], exact=True)
    assert_drawn_from(entries(data, 2), stats.weibull_min(3).cdf)


RESET = fm.Model({"1>2": "exponential", "2>3": "weibull"}, reset=["2>3"])
STAY = {"1>2.rate": 1, "2>3.rate": 1, "2>3.shape": 3}


def test_a_restarting_clock_counts_from_entry():
    data = RESET.simulate(STAY, N, visits=[0, 99], exact=True)
    assert_drawn_from(entries(data, 3) - entries(data, 2), stats.weibull_min(3).cdf)


def test_the_clock_runs_on_through_the_parts_of_a_history():
    parameters, x, _ = read_given(RESET, STAY, covariate_table(RESET, None))
    state, memory, times, rng = np.ones(N, int), None, [], np.random.default_rng(0)
    for start in np.arange(5, 8, 0.25):
        span = np.full(N, start), np.full(N, start + 0.25)
        part = draw_histories(parameters, x, state, *span, np.empty((0, N)), rng, memory)
        state, memory, times = part.last_state, part.memory, [*times, *part.time]
    assert_drawn_from(times, stats.weibull_min(3, loc=5).cdf)


def test_outcomes_are_drawn_from_the_true_state_and_hide_it():
    model = fm.Model(["1>2", "2>3"], {"y.mean": "x"}, outcomes={"y": "normal"})
    params = {"1>2.rate": 50, "2>3.rate": 0.3, "y[1].mean": 0, "y[2].mean": 9}
    params |= {"y[1].sd": 1, "y[2].sd": 2, "y[1].mean:x": 1, "y[2].mean:x": -1}
    data = model.simulate(params, N, covariates={"x": 2}, visits=[0, 1], exact=[3])
    assert_drawn_from(data.y[data.time == 0], stats.norm(2, 1).cdf)
    assert_drawn_from(data.y[data.time == 1], stats.norm(7, 2).cdf)
    assert data.state.dropna().eq(3).all() and data.y.isna().equals(data.state.notna())


def test_formulas_on_misreading_and_on_the_first_state():
    model = fm.Model(["1>2"], {"2>1.misread": "x", "initial": "x"}, misread=["2>1"])
    params = {"1>2.rate": 1, "2>1.misread": 0.2, "2>1.misread:x": np.log(4)}
    params |= {"2.initial": 0.5, "2.initial:x": np.log(3)}
    data = model.simulate(params, N, ages=50, covariates={"x": 1}, visits=[0])
    assert (data.state == 2).mean() == pytest.approx(0.75 * 0.5, abs=0.025)


def test_two_phases_of_one_rate_are_a_gamma_stay_whose_parts_go_unseen():
    model = fm.Model(["1>2"], phases={1: 2})
    params = {"1>2.rate": 0, "1.phase[1].rate": 2, "1>2.rate[phase 2]": 2}
    data = model.simulate(params, N, visits=[0, 99], exact=True)
    assert_drawn_from(entries(data, 2), stats.gamma(2, scale=0.5).cdf)
    assert len(data) == 2 * N


@pytest.mark.parametrize("born_in", [1, 2])
def test_stayers_never_leave(born_in):
    model = fm.Model(["1>2", "2>3"], {"2.stayers": "x"}, stayers=[2])
    params = {"1>2.rate": 1, "2>3.rate": 1, "2.stayers": 0.2, "2.stayers:x": np.log(4)}
    data = model.simulate(params, N, 99, {"x": 1}, born_in=born_in)
    assert (data.state == 2).mean() == pytest.approx(0.5, abs=0.025)


def test_a_life_table_adds_its_hazard():
    table = fm.LifeTable(pd.DataFrame({"age": [0, 61], "h": [0.1, 0.9]}), "h", "age", age_at_0="a")
    model = fm.Model(["1>2"], background={"1>2": table})
    data = model.simulate({"1>2.rate": 0.2}, N, covariates={"a": 60}, visits=[0, 99], exact=True)
    assert_drawn_from(entries(data, 2), lambda t: -np.expm1(-0.3 * t - 0.8 * np.maximum(t - 1, 0)))


def test_entered_starts_the_clock_and_is_reported_for_the_first_row():
    data = RESET.simulate(STAY, N, 4.5, visits=[0, 99], exact=True, entered=4, born_in=2)
    first = data.groupby("subject").first()
    assert (first.entered[first.state == 2] == 4).all() and (
        first.entered[first.state == 3] > 4
    ).all()
    assert_drawn_from(
        first.entered.where(first.state == 3, entries(data, 3)), stats.weibull_min(3, 4).cdf
    )
    with pytest.raises(fm.ModelError, match="seen before entered"):
        RESET.simulate(STAY, 5, 3, entered=4)
