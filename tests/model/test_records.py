"""The factor of a row: measurements, formulas on what is recorded, and rows at one time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outcome_cases import (
    DISTRIBUTIONS,
    RATES,
    generator,
    hidden,
    log_factor_of,
    loglik_by_hand,
    two_states,
)
from scipy import stats
from scipy.special import softmax

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind
from fastmsm.model.records.outcomes import outcome_named

ENGINES = ["compiled", "reference"]
each_engine = pytest.mark.parametrize("engine", ENGINES)
each_distribution = pytest.mark.parametrize("name", DISTRIBUTIONS)


def check_gradient(model, study, params, engine, step=1e-4):
    """Against differences of the log-likelihood, which other tests pin down."""
    objective = bind(study, model, engine, 1)
    x = objective.parameters.read(params)
    shifts = step * np.eye(len(x))
    near, far = (
        np.subtract(*(objective.score(x + s * k * shifts, Order.VALUE).loglik for s in (1, -1)))
        for k in (1, 2)
    )
    gradient = objective.score(x[None], Order.GRADIENT).gradient[0]
    expected = (8 * near - far) / (12 * step)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6 * abs(expected).max())


@each_engine
@each_distribution
def test_each_distribution_against_its_formula(name, engine):
    model, params, data = two_states(name, n=11, visits=4)
    data.loc[[0, 5, 6, 43], "y"] = None
    data = data.drop([10, 11, 15])
    expected = loglik_by_hand(generator(params, 2), data, [0.7, 0.3], log_factor_of(name, params))
    found = model.loglik(hidden(data, initial=[0.7, 0.3]), params, engine=engine)
    assert found == pytest.approx(expected, abs=1e-9)


@each_engine
@each_distribution
def test_gradients_with_a_formula_on_every_parameter(name, engine):
    keys = {f"y.{p.partition('[')[0]}": "age" for p in DISTRIBUTIONS[name][2]}
    model, params, data = two_states(name, n=7, visits=3, covariates=keys)
    data["age"] = np.random.default_rng(2).normal(size=len(data))
    data.loc[4, "y"] = None
    params |= {f"{p}:age": 0.1 * i - 0.4 for i, p in enumerate(params) if p.startswith("y")}
    check_gradient(model, hidden(data, initial=[0.7, 0.3]), params, engine)


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


COUNTS, SHARES = log_uniform(1, 1e6).map(lambda n: round(n) - 1), st.floats(1e-9, 1 - 1e-9)
EXTREMES = {
    "normal": (st.floats(-1e9, 1e9), st.floats(-1e9, 1e9), log_uniform(1e-6, 1e9)),
    "lognormal": (log_uniform(1e-30, 1e30), st.floats(-50, 50), log_uniform(1e-4, 100)),
    "gamma": (log_uniform(1e-12, 1e12), log_uniform(1e-9, 1e9), log_uniform(1e-4, 1e7)),
    "beta": (SHARES, SHARES, log_uniform(1e-4, 1e7)),
    "poisson": (COUNTS, log_uniform(1e-9, 1e7)),
    "negative binomial": (COUNTS, log_uniform(1e-9, 1e7), log_uniform(1e-4, 1e7)),
    "binomial": (st.integers(0, 10), SHARES),
}


@pytest.mark.parametrize("name", EXTREMES)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(drawn=st.data())
def test_densities_at_the_ends_of_their_ranges(name, drawn):
    y, *values = (drawn.draw(strategy) for strategy in EXTREMES[name])
    outcome, _, names = DISTRIBUTIONS[name]
    params = RATES | {f"y[{r}].{p}": v for p, v in zip(names, values, strict=True) for r in (1, 2)}
    data = pd.DataFrame({"subject": [1], "time": [0.0], "y": [y]})
    found = fm.Model(["1>2", "2>1"], outcomes={"y": outcome}).loglik(hidden(data), params)
    assert found == pytest.approx(log_factor_of(name, params)(data.iloc[0])[0], 1e-7, abs=1e-7)


PROGRESSIVE = {"1>2.rate": 0.3, "2>3.rate": 0.1}
PROGRESSIVE |= {"y[1].mean": 0, "y[1].sd": 1, "y[2].mean": 10, "y[2].sd": 1}


@each_engine
@pytest.mark.parametrize(
    ("y", "state"),
    [
        ([500, 0, 1], [None] * 3),  # the first state is not the one that the outlier favours
        ([0, 500, 0], [None, None, 1]),  # a known state overrules it
        ([0, 100] + [0] * 25, [None] * 27),  # and so do enough ordinary rows
        ([0, 100] + [0] * 19, [None] * 21),  # or they leave it in doubt
    ],
)
def test_an_outlier_underflows_no_history(y, state, engine):
    rows = pd.DataFrame({"subject": 1, "time": np.arange(len(y)) / 4, "y": y, "state": state})
    others = pd.DataFrame({"subject": 2, "time": [0, 1, 2], "y": [1, 9, None], "state": None})
    data = pd.concat([rows, others], ignore_index=True)
    model = fm.Model(["1>2", "2>3"], outcomes={"y": "normal"})
    study, density = fm.Panel(data, initial={1: 1}, exact=[3]), log_factor_of("normal", PROGRESSIVE)

    def log_factor(row):
        return np.append(density(row), 0) + np.log([1.0, pd.isna(row["state"]), 0])

    expected = loglik_by_hand(generator(PROGRESSIVE, 3), data, [1, 0, 0], log_factor)
    assert model.loglik(study, PROGRESSIVE, engine=engine) == pytest.approx(expected, 1e-12)
    check_gradient(model, study, PROGRESSIVE, engine, 1e-5)


@pytest.mark.parametrize("truncated_at", ["entry", "every"])
@pytest.mark.parametrize("family", ["exponential", "weibull"])
def test_engines_agree_after_outliers_with_truncation_and_deaths(family, truncated_at):
    model = fm.Model(
        {"1>2": family, "2>3": "exponential", "1>4": "exponential", "2>4": family},
        outcomes={"y": "normal"},
        covariates={"y.mean": "sex", "1>2": "sex"},
    )
    params = PROGRESSIVE | {"1>4.rate": 0.05, "2>4.rate": 0.2, "1>2:sex": 0.3}
    params |= {"y[1].mean:sex": 0.5, "y[2].mean:sex": -0.5}
    params |= {"1>2.shape": 1.3, "2>4.shape": 0.8} if family == "weibull" else {}
    data = pd.DataFrame(
        {
            "subject": [1, 1, 1, 1, 2, 2, 2, 3],
            "time": [1, 2, 3, 3.5, 0.5, 1, 2, 1],
            "y": [0, 90, -79.5, None, 1, 9, 11, 300],
            "state": [None, None, None, 4, None, None, None, None],
            "sex": [1, 1, 1, 1, 0, 0, 0, 1],
        }
    )
    study = fm.Panel(data, born_in=1, exact=[4], truncated=[3], truncated_at=truncated_at)
    ours, theirs = (model.loglik(study, params, engine=engine) for engine in ENGINES)
    assert ours == pytest.approx(theirs, abs=1e-6)
    check_gradient(model, study, params, "compiled", 1e-5)


@each_engine
def test_a_misread_history_recovers_a_state_that_fell_below_the_least_double(engine):
    state = [1] + [2] * 120 + [1] * 200
    data = pd.DataFrame({"subject": 1, "time": np.arange(len(state)) / 100, "state": state})
    params = {"1>2.rate": 0.1, "1>2.misread": 1e-3, "2>1.misread": 1e-3}
    logs = np.log([[0.999, 0.001], [0.001, 0.999]])
    expected = loglik_by_hand(generator(params, 2), data, [1, 0], lambda r: logs[int(r.state) - 1])
    model = fm.Model(["1>2"], misread=["1>2", "2>1"])
    found = model.loglik(fm.Panel(data, initial={1: 1}), params, engine=engine)
    assert found == pytest.approx(expected, 1e-12)


MISREAD = {"1>2.rate": 0.3, "2>1.rate": 0.1, "2>3.rate": 0.2, "3>2.rate": 0.1}
MISREAD |= {"1>2.misread": 0.1, "2>1.misread": 0.15, "2>3.misread": 0.05}


def misread_panel():
    rng = np.random.default_rng(3)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(9), 4),
            "time": np.tile([0, 1, 1, 2.5], 9),  # two readings of one visit
            "state": rng.choice([1, 2, 3, 9], 36),
            "age": rng.normal(size=36),
        }
    )


@each_engine
def test_misreading_and_first_states_are_multinomial_logits_on_their_own_rows(engine):
    model = fm.Model(
        ["1>2", "2>1", "2>3", "3>2"],
        misread=["1>2", "2>1", "2>3"],
        covariates={"2>1.misread": "age", "2>3.misread": "age", "initial": "age"},
    )
    params = MISREAD | {"2>1.misread:age": 0.7, "2>3.misread:age": -0.4}
    params |= {"2.initial": 0.3, "3.initial": 0.2, "2.initial:age": 0.5, "3.initial:age": -1}
    data = misread_panel()
    data.loc[data["time"] == 1, "state"] = np.tile([1, 2, 3, 2, 9, 1], 3)

    def log_factor(row):
        second = softmax(np.log([0.15, 0.8, 0.05]) + row["age"] * np.array([0.7, 0, -0.4]))
        readings = [0, 1] if row["state"] == 9 else [int(row["state"]) - 1]
        return np.log(np.array([[0.9, 0.1, 0], second, [0, 0, 1]])[:, readings].sum(axis=1))

    def first(row):
        return softmax(np.log([0.5, 0.3, 0.2]) + row["age"] * np.array([0, 0.5, -1]))

    study = fm.Panel(data, initial="estimate", censored={9: [1, 2]})
    expected = loglik_by_hand(generator(params, 3), data, first, log_factor)
    assert model.loglik(study, params, engine=engine) == pytest.approx(expected, abs=1e-10)
    check_gradient(model, study, params, engine)


@each_engine
def test_a_sensitivity_that_depends_on_age_in_a_cross_section(engine):
    data = pd.DataFrame({"age": [40.0, 50, 60, 70], "state": [1, 2, 1, 2]})
    model = fm.Model(["1>2"], misread=["2>1"], covariates={"2>1.misread": "age"})
    params = {"1>2.rate": 0.01, "2>1.misread": 0.9, "2>1.misread:age": -0.05}
    found = -np.expm1(-0.01 * data["age"]) / (1 + 9 * np.exp(-0.05 * data["age"]))
    expected = np.log(np.where(data["state"] == 2, found, 1 - found)).sum()
    assert model.loglik(fm.CrossSection(data), params, engine=engine) == pytest.approx(expected)


@each_engine
@pytest.mark.parametrize(
    "families",
    [("exponential",) * 2, ("weibull", "exponential"), ("weibull", "gamma"), ("linear",) * 2],
)
def test_readings_of_one_visit_multiply_under_every_propagator(families, engine):
    model = fm.Model(dict(zip(["1>2", "2>3"], families, strict=True)), outcomes={"y": "normal"})
    shapes = {"1>2.shape": 0.7} if families[0] == "weibull" else {}
    params = PROGRESSIVE | shapes | ({"2>3.shape": 2} if families[1] == "gamma" else {})
    params |= {"y[2].mean": 1}
    data = pd.DataFrame({"subject": 1, "time": [0, 0, 2, 2], "y": [0.1, -1, 0.5, 1.5]})
    study = hidden(data, exact=[3])
    chances = model.occupancy(params, 2)["estimate"].to_numpy()[:2]
    at_two = stats.norm([0, 1]).pdf(0.5) * stats.norm([0, 1]).pdf(1.5)
    expected = stats.norm.logpdf([0.1, -1]).sum() + np.log(chances @ at_two)
    assert model.loglik(study, params, engine=engine) == pytest.approx(expected, abs=1e-8)
    check_gradient(model, study, params, engine)


def test_a_dated_death_has_no_outcome_and_a_filled_state_is_known():
    data = pd.DataFrame(
        {"subject": 1, "time": [0, 1, 2], "state": [1, None, 3], "y": [0.5, 9, -999]}
    )
    model = fm.Model(["1>2", "2>3"], outcomes={"y": "normal"})
    stay = [np.exp(-0.3), np.exp(-0.1)]
    move = 0.3 * (stay[1] - stay[0]) / 0.2
    routes = stay[0] * stats.norm.pdf(9) * move + move * stats.norm.pdf(-1) * stay[1]
    expected = stats.norm.logpdf(0.5) + np.log(routes * 0.1)
    assert model.loglik(fm.Panel(data, exact=[3]), PROGRESSIVE) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("poisson", 2.5, "whole number"),
        ("negative binomial", -1, "whole number"),
        ("binomial", 11, "from 0 to 10"),
        ("gamma", 0, "above 0"),
        ("lognormal", -3, "above 0"),
        ("beta", 1, "below 1"),
        ("categorical", "huge", "none of its levels"),
    ],
)
def test_a_value_out_of_range_names_its_row(name, value, words):
    model, params, data = two_states(name, n=3)
    data["y"] = data["y"].astype(object)
    data.loc[7, "y"] = value
    with pytest.raises(fm.DataError, match=f"[Rr]ow 7.*{words}"):
        model.loglik(hidden(data), params)


@pytest.mark.parametrize(
    ("given", "words"),
    [("norml", "normal"), ("binomial", "trials"), ("binomial:0", "trials"), ("normal:3", "no set")],
)
def test_a_wrong_distribution_says_what_would_be_right(given, words):
    with pytest.raises(fm.ModelError, match=words):
        fm.Model(["1>2"], outcomes={"y": given})


@each_distribution
def test_an_outcome_is_made_again_from_its_spec(name):
    outcome = outcome_named(DISTRIBUTIONS[name][0]).in_states([0, 2])
    again = outcome_named(outcome.spec)
    assert (type(again), again.states, again.parameters, again.constant) == (
        (type(outcome), (0, 2), outcome.parameters, outcome.constant)
    )
