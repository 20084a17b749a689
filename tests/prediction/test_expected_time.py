"""Predictions with no end: sojourn, next state, lifetime risk and life expectancy, by algebra."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special

import fastmsm as fm

INF = math.inf


def given(**moves):
    """A model and its parameters, from `a_b=("weibull", rate, shape)` or `a_b=rate`."""
    families, params = {}, {}
    for key, value in moves.items():
        name = key.replace("_", ">")
        families[name], *numbers = value if isinstance(value, tuple) else ("exponential", value)
        kinds = ["rate", "shape"]
        if isinstance(families[name], fm.Piecewise):
            kinds = [f"rate[{i}]" for i in range(len(numbers))]
        params |= {f"{name}.{kind}": number for kind, number in zip(kinds, numbers, strict=False)}
    return fm.Model(families), params


def values(table):
    return table["estimate"].tolist()


def weibull_left(rate, shape, age):
    gathered = rate * age**shape
    whole = special.gamma(1 + 1 / shape) * rate ** (-1 / shape)
    return whole * special.gammaincc(1 / shape, gathered) * math.exp(gathered)


def loglogistic_mean(rate, shape, multiplier=1):
    return rate ** (-1 / shape) * special.beta(1 / shape, multiplier - 1 / shape) / shape


@pytest.mark.parametrize("age", [0, 1e-3, 50])
@pytest.mark.parametrize(
    ("rate", "shape"), [(4.7e-5, 2.12), (0.2, 0.3), (1e-22, 12), (0.5, 0.05), (1e-12, 1), (3, 1.1)]
)
def test_age_keeps_rising_during_a_weibull_stay(rate, shape, age):
    model, params = given(a_b=("weibull", rate, shape))
    assert values(model.sojourn(params, age)) == approx([weibull_left(rate, shape, age)], rel=1e-8)


@pytest.mark.parametrize(
    ("hazard", "age", "mean"),
    [
        (("linear", 0.3), 0, math.sqrt(math.pi / 0.6)),
        (("gamma", 0.02, 2.6), 0, 130),
        (("gamma", 4.0, 200), 0, 50),
        (("gamma", 0.01, 0.4), 0, 40),
        (("gompertz", 1e-4, 0.09), 0, math.exp(1e-4 / 0.09) * special.exp1(1e-4 / 0.09) / 0.09),
        (("gompertz", 0.5, 0.0), -7, 2),
        (("gompertz", 0.5, -1e-6), 0, INF),
        (("loglogistic", 2e-5, 2.4), 0, loglogistic_mean(2e-5, 2.4)),
        (("loglogistic", 0.1, 1.01), 0, loglogistic_mean(0.1, 1.01)),
        (("loglogistic", 1e-30, 15), 0, loglogistic_mean(1e-30, 15)),
        (("loglogistic", 1, 2), 3, 10 * (math.pi / 2 - math.atan(3))),
        (("loglogistic", 0.1, 1), 0, INF),
        (("loglogistic", 0.1, 0.6), 5, INF),
        ((fm.Piecewise([5]), 0.1, 0.5), 2, 10 * (1 - math.exp(-0.3)) + 2 * math.exp(-0.3)),
        ((fm.Piecewise([5]), 0.1, 0.5), 5, 2),
        ((fm.Piecewise([5]), 0, 0.5), 1, 6),
        ((fm.Piecewise([5]), 500, 0), 0, INF),  # however few are left at the cut
        (("exponential", 0), 0, INF),
        (("weibull", 0, 2), 0, INF),
        (("exponential", 1e-200), 0, 1e200),
    ],
)
def test_mean_sojourn(hazard, age, mean):
    model, params = given(a_b=hazard)
    assert values(model.sojourn(params, age)) == approx([mean], rel=1e-7)


def test_a_covariate_decides_whether_a_heavy_tail_has_a_mean():
    params = {"1>2.rate": 0.1, "1>2.shape": 0.8, "1>2:x": 1}
    people = pd.DataFrame({"x": np.log([1, 1.25, 1.5, 4])})
    by_hazard = fm.Model.progressive(2, "loglogistic", "x").sojourn(params, 0, people)
    finite = [loglogistic_mean(0.1, 0.8, multiplier) for multiplier in (1.5, 4)]
    assert values(by_hazard) == approx([INF, INF, *finite], rel=1e-7)
    by_scale = fm.Model.progressive(2, "loglogistic", "x", effect="scale")
    assert values(by_scale.sojourn(params, 0, people)) == [INF] * 4


def test_two_heavy_tails_have_a_mean_together():
    model, params = given(a_b=("loglogistic", 0.1, 0.7), a_c=("loglogistic", 0.1, 0.7))
    assert values(model.sojourn(params)) == approx([loglogistic_mean(0.1, 0.7, 2)], rel=1e-7)
    assert values(model.next_state(params)) == approx([0.5, 0.5], rel=1e-8)


def test_next_state_between_heavy_tails():
    model, params = given(a_b=("loglogistic", 0.1, 0.2), a_c=("loglogistic", 2, 0.3))

    def density(u):  # in log time
        one, other = special.expit(math.log(0.1) + 0.2 * u), special.expit(math.log(2) + 0.3 * u)
        return 0.2 * one * (1 - one) * (1 - other)

    first = integrate.quad(density, -300, 300, epsabs=1e-13, limit=200)[0]
    assert values(model.next_state(params)) == approx([first, 1 - first], rel=1e-7)


def test_a_hazard_that_starts_late_is_waited_for():
    model, params = given(a_b=1e-3, a_c=("weibull", 1e-60, 20))

    def survival(t):
        return math.exp(-1e-3 * t - 1e-60 * t**20)

    mean = integrate.quad(survival, 0, 2000, points=[1000], epsabs=1e-11)[0]
    assert values(model.sojourn(params)) == approx([mean], rel=1e-8)
    assert values(model.next_state(params)) == approx([mean / 1e3, 1 - mean / 1e3], rel=1e-8)


def test_some_never_leave_under_a_fading_hazard():
    model, params = given(a_b=("gompertz", 0.1, -0.05), b_c=0.25)
    ever = -math.expm1(-2 * math.exp(-0.05 * 10))
    assert values(model.next_state(params, 10)) == approx([ever, 1], rel=1e-8)
    assert values(model.occupancy(params, INF, 10)) == approx([1 - ever, 0, ever], rel=1e-8)
    assert values(model.time_in_states(params, INF, 10)) == approx([INF, 4 * ever, INF], rel=1e-8)
    assert values(model.life_expectancy(params, 10)) == approx([INF, 4], rel=1e-8)


@pytest.mark.parametrize("shape", [0.3, 1, 1.3, 3])
def test_a_heavy_tail_does_not_make_later_stays_infinite(shape):
    model, params = given(a_b=("loglogistic", 0.01, shape), b_c=0.25)
    first = loglogistic_mean(0.01, shape) if shape > 1 else INF
    assert values(model.time_in_states(params)) == approx([first, 4, INF], rel=1e-7)


def test_heavy_tailed_onset_before_gompertz_death():
    model, params = given(a_b=("loglogistic", 1e-3, 1.5), b_c=("gompertz", 1e-3, 0.08))

    def ill(onset):
        density = 1.5e-3 * onset**0.5 / (1 + 1e-3 * onset**1.5) ** 2
        return density * special.hyperu(1, 1, 1e-3 / 0.08 * math.exp(0.08 * onset)) / 0.08

    time_ill = integrate.quad(ill, 0, 500, points=[1, 50, 100], epsabs=1e-11)[0]
    expected = [loglogistic_mean(1e-3, 1.5), time_ill, INF]
    assert values(model.time_in_states(params)) == approx(expected, rel=1e-7)


def test_hazards_past_the_range_of_numbers_give_no_wrong_split():
    model, params = given(a_b=1e-4, b_c=("gompertz", 1e-3, 0.08), b_d=("gompertz", 3e-3, 0.08))
    assert values(model.cumulative_incidence(params, INF)) == approx([0.25, 0.75], rel=1e-8)
    ever = -math.expm1(-3)
    assert values(model.cumulative_incidence(params, 3e4)) == approx(
        [ever / 4, ever * 3 / 4], rel=1e-8
    )
    assert values(model.expected_entries(params, 3e4))[2:] == approx(
        [ever / 4, ever * 3 / 4], rel=1e-8
    )
    time = values(model.time_in_states(params, 1e4, 5000, from_state="b"))
    assert time == approx([0, math.exp(-400) / 4e-3, 1250, 3750], rel=1e-8, abs=0)


def test_a_split_that_changes_past_the_range_of_numbers_is_warned_of():
    model, params = given(a_b=1e-4, b_c=("gompertz", 1e-3, 0.08), b_d=("gompertz", 3e-3, 0.0799))
    with pytest.warns(fm.ConvergenceWarning, match="missed its tolerance"):
        assert np.isnan(values(model.cumulative_incidence(params, INF))).all()
    with pytest.warns(fm.ConvergenceWarning, match="missed its tolerance"):
        table = model.cumulative_incidence(params | {"b>d.shape": 0.08}, 2e20, 1e20)
    assert table.estimate.isna().all()


def test_gompertz_causes_in_proportion_split_exactly():
    model, params = given(a_b=0.01, a_c=("gompertz", 1e-3, 0.08), a_d=("gompertz", 3e-3, 0.08))
    _, one, other = values(model.next_state(params))
    assert other == approx(3 * one, rel=1e-8)


def test_a_huge_time_keeps_causes_with_one_shape_in_proportion():
    model = fm.Model({"a>b": "gompertz", "a>c": "gompertz"}, shared=[["a>b.shape", "a>c.shape"]])
    params = {"a>b.rate": 1e-4, "a>c.rate": 3e-4, "a>b.shape": 0.09}
    assert list(model.transition_matrix(params, 1e4).loc["a"]) == approx([0, 0.25, 0.75])
    assert values(model.occupancy(params, 1e6)) == approx([0, 0.25, 0.75])


def test_closed_classes_and_states_out_of_reach():
    model, params = given(a_b=0.5, a_d=1.5, b_c=0.1, c_b=0.3, e_a=1)
    assert model.states == ("a", "b", "d", "c", "e")
    assert values(model.time_in_states(params)) == approx([0.5, INF, INF, INF, 0])
    assert values(model.occupancy(params, INF)) == approx([0, 3 / 16, 3 / 4, 1 / 16, 0], rel=1e-8)
    assert values(model.sojourn(params)) == approx([0.5, 10, 1 / 0.3, 1])
    assert values(model.life_expectancy(params)) == [INF] * 4


def test_a_trap_behind_a_closed_door_costs_nothing():
    model, params = given(a_b=(fm.Piecewise([5]), 0.1, 0), a_c=0.2, b_c=0)
    assert values(model.life_expectancy(params, [4, 5], from_state="a")) == approx([INF, 5])
    model, params = given(a_b=0, a_c=("linear", 0.3), b_c=0)
    assert values(model.life_expectancy(params)) == approx([math.sqrt(math.pi / 0.6), INF])


def test_recovery_a_trillion_times_faster_than_death():
    model, params = given(a_b=1e6, b_a=3e6, b_c=1e-6)
    assert values(model.time_in_states(params)) == approx([3e6 + 1e-6, 1e6, INF], rel=1e-12)


def test_recovery_that_outruns_death():
    """The time ill falls as t^-2, so some never die, though death's hazard is constant."""
    model, params = given(a_b=0.5, b_a=("weibull", 0.2, 3), b_c=0.4)
    time = values(model.time_in_states(params))
    (dead,) = values(model.cumulative_incidence(params, INF))
    assert time == approx([INF, dead / 0.4, INF], rel=1e-6)
    assert dead == approx(values(model.cumulative_incidence(params, 1e7))[0], rel=1e-6)
    assert 0.1 < dead < 0.9


@pytest.mark.parametrize(("shape", "is_finite"), [(1.9, False), (2, False), (5, True)])
def test_a_heavy_tail_acts_only_on_the_share_exposed_to_it(shape, is_finite):
    """Half are in b, so survival falls as t^(-shape / 2)."""
    model, params = given(a_b=1, b_a=1, b_c=("loglogistic", 0.01, shape))
    (life,) = values(model.life_expectancy(params, from_state="a"))
    (up_to,) = values(model.life_expectancy(params, from_state="a", t=1e6))
    assert life == (approx(up_to, rel=1e-6) if is_finite else INF)


def test_time_in_states_adds_up_over_a_huge_span():
    model, params = given(a_b=("weibull", 1e-22, 12), b_c=0.25)
    mean = weibull_left(1e-22, 12, 0)
    assert values(model.time_in_states(params, 1e12)) == approx(
        [mean, 4, 1e12 - mean - 4], rel=1e-8
    )


def test_a_heavy_tail_over_a_huge_but_finite_span():
    model, params = given(a_b=("loglogistic", 1, 2), b_c=0.25)
    assert values(model.time_in_states(params, 1e15))[:2] == approx([math.pi / 2, 4], rel=1e-8)
    model, params = given(a_b=("loglogistic", 1, 1))
    assert values(model.time_in_states(params, 1e30))[0] == approx(math.log1p(1e30), rel=1e-8)


def test_people_whose_rates_are_far_apart_in_one_table():
    params, effects = {"1>2.rate": 0.1, "1>2.shape": 0.5, "1>2:x": 1}, [-15, 0, 15]
    found = fm.Model.progressive(2, "weibull", "x").sojourn(params, 0, {"x": effects})
    expected = [weibull_left(0.1 * math.exp(effect), 0.5, 0) for effect in effects]
    assert values(found) == approx(expected, rel=1e-8, abs=0)


def test_finite_and_infinite_ends_in_one_call():
    model, params = given(a_b=("weibull", 0.01, 2), a_c=("weibull", 0.03, 2))
    found = values(model.cumulative_incidence(params, [5, INF]))
    assert found == approx([0.25 * -math.expm1(-1), 0.25, 0.75 * -math.expm1(-1), 0.75], rel=1e-8)
    assert model.transition_matrix(params, INF).loc["a"].tolist() == approx([0, 0.25, 0.75])


def test_the_reference_engine_agrees():
    model, params = given(a_b=("weibull", 1e-3, 2), a_c=0.01, b_c=0.2)
    expected = values(model.sojourn(params, 40))
    assert values(model.sojourn(params, 40, engine="reference")) == approx(expected, rel=1e-7)
