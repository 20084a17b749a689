"""Discounting, entries and values, against msm, algebra and SciPy's solver."""

import math

import cases
import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import fastmsm as fm

INF = math.inf
KNOWN = cases.reference("summaries")["discounted"]
CAV = fm.Model(list(KNOWN["rates"])), {f"{m}.rate": rate for m, rate in KNOWN["rates"].items()}
AGEING = fm.Model({"W>I": "weibull", "W>D": "gompertz", "I>W": "exponential", "I>D": "gompertz"})
AGEING_PARAMS = {"W>I.rate": 2e-4, "W>I.shape": 2.2, "I>W.rate": 0.1}
AGEING_PARAMS |= {"W>D.rate": 2e-4, "W>D.shape": 0.07, "I>D.rate": 2e-3, "I>D.shape": 0.06}


def values(table):
    return table["estimate"].tolist()


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_discounted_values_as_msm_gives_them(engine):
    (model, params), options = CAV, {"discount": KNOWN["discount"], "engine": engine}
    found = {
        "time_in_states": model.time_in_states(params, 10, **options),
        "time_in_states_for_ever": model.time_in_states(params, **options),
        "entries": model.expected_entries(params, 10, engine=engine),
        "entries_discounted": model.expected_entries(params, 10, **options),
    }
    for name, table in found.items():
        assert values(table) == approx(KNOWN[name], rel=1e-6), name


@pytest.mark.parametrize("discount", [0, 0.035, 2])
@pytest.mark.parametrize("end", [75, INF])
def test_weights_count_from_the_start_under_ageing(discount, end):
    def slopes(t, y):
        well, ill, weight = y[0], y[1], math.exp(-discount * (t - 50))
        onset, back = 2e-4 * 2.2 * t**1.2 * well, 0.1 * ill
        deaths = 2e-4 * math.exp(0.07 * t) * well, 2e-3 * math.exp(0.06 * t) * ill
        totals = weight * np.array([well, ill, back, onset, sum(deaths)])
        return [back - onset - deaths[0], onset - back - deaths[1], *totals]

    span = (50, min(end, 150))
    true = integrate.solve_ivp(slopes, span, np.eye(7)[0], "DOP853", rtol=1e-11, atol=1e-14).y[
        2:, -1
    ]
    given = AGEING_PARAMS, end, 50
    assert values(AGEING.time_in_states(*given, discount=discount))[:2] == approx(
        true[:2], rel=1e-8
    )
    assert values(AGEING.expected_entries(*given, discount=discount)) == approx(true[2:], rel=1e-8)
    life = AGEING.life_expectancy(AGEING_PARAMS, 50, from_state="W", t=end, discount=discount)
    assert values(life) == approx([true[:2].sum()], rel=1e-8)
    cost = AGEING.expected_value(
        *given, states={"I": 7, "D": 0}, moves={"I>W": -30}, discount=discount
    )
    assert values(cost) == approx([7 * true[1] - 30 * true[2]], rel=1e-7)


@pytest.mark.parametrize("family", ["exponential", "weibull"])
def test_entries_without_end(family):
    model = fm.Model({"a>b": family, "b>c": family, "c>b": "exponential", "a>d": family})
    params = {"a>b.rate": 1, "a>d.rate": 3, "b>c.rate": 0.5, "c>b.rate": 2}
    if family == "weibull":
        params |= {f"{move}.shape": 1.3 for move in ("a>b", "a>d", "b>c")}
    assert values(model.expected_entries(params)) == approx([0, INF, INF, 0.75], rel=1e-8)


def test_entries_after_a_heavy_tail_and_a_fading_hazard():
    model = fm.Model({"a>b": "loglogistic", "b>c": "exponential"})
    params = {"a>b.rate": 0.1, "a>b.shape": 0.3, "b>c.rate": 2}
    assert values(model.expected_entries(params)) == approx([0, 1, 1], rel=1e-8)
    model = fm.Model({"a>b": "gompertz", "b>a": "exponential"})
    params = {"a>b.rate": 0.2, "a>b.shape": -0.1, "b>a.rate": 1e9}  # back at once: a Poisson count
    assert values(model.expected_entries(params)) == approx([2, 2], rel=1e-8)


def test_intervals_of_values_by_algebra():
    model = fm.Model(["1>2"])
    fit = model.fit(fm.CrossSection(model.simulate({"1>2.rate": 0.02}, 500)))
    rate, se = fit.params.iloc[0], fit.se.iloc[0]
    years = fit.expected_value(states={1: 0.8}, discount=0.03).iloc[0]
    assert [years.estimate, years.se] == approx(
        [0.8 / (rate + 0.03), 0.8 * se / (rate + 0.03) ** 2]
    )
    net = fit.expected_value(states={1: 1}, moves={"1>2": -1 / rate}, discount=0.03).iloc[0]
    error = se / rate / (rate + 0.03)
    assert net.estimate == approx(0, abs=1e-9)
    assert [net.lower, net.se, net.upper] == approx(error * np.array([-1.96, 1, 1.96]), rel=1e-4)
    assert fit.expected_entries().iloc[1, -4:].tolist() == approx([1, 0, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Nothing has a value"),
        ({"states": [1, 2]}, "must map names"),
        ({"states": {1: math.nan}}, "finite number"),
        ({"states": {1: 1, "1": 2}}, "given twice"),
        ({"moves": {"4>1": 1}}, "no transition '4>1'"),
        ({"states": {1: 1}, "discount": -0.1}, "discount must be"),
    ],
)
def test_bad_values_are_refused(arguments, message):
    with pytest.raises(fm.ModelError, match=message):
        CAV[0].expected_value(CAV[1], **arguments)
