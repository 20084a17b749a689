"""Predictions onward from each patient's last visit."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad

import fastmsm as fm

MODEL = fm.Model(["1>2", "2>3"], {"2>3": "x"}, misread=["2>1"])
TRUTH = {"1>2.rate": 0.2, "2>3.rate": 0.3, "2>3:x": 0.5, "2>1.misread": 0.3}
ROWS = pd.DataFrame(
    [("a", 0, 1, 0), ("a", 2, 1, 1), ("b", 1, 1, 0), ("b", 4, 2, 0)],
    columns=["subject", "time", "state", "x"],
)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    rows = MODEL.simulate(TRUTH, 600, visits=range(5), covariates={"x": np.arange(600) % 2})
    path = tmp_path_factory.mktemp("fit") / "fit.json"
    MODEL.fit(fm.Panel(rows, initial={1: 1})).save(path)
    return fm.load(path)


def alive(onset, death, effect, missed, x=1):
    """A year after the last visit of a, who may have been missed there."""

    def row(rate, t):
        return np.exp(-onset * t), onset * (np.exp(-onset * t) - np.exp(-rate * t)) / (rate - onset)

    well, hidden = np.array(row(death, 2)) * [1, missed]
    later = death * np.exp(effect * x)
    return (well * sum(row(later, 1)) + hidden * np.exp(-later)) / (well + hidden)


def test_the_interval_counts_the_doubt_about_the_state_now(fit):
    at = fit.params.to_numpy()
    slopes = np.array([alive(*(at + 1e-30j * step)).imag / 1e-30 for step in np.eye(4)])
    table = fit.survival([1], history=fm.Panel(ROWS, initial={1: 1})).set_index("person")
    assert list(table.time) == [1, 1]
    assert list(table.estimate) == approx([alive(*at), np.exp(-at[1])])
    assert table.se["a"] == approx(np.sqrt(slopes @ fit.cov.to_numpy() @ slopes), rel=1e-5)
    left = fit.life_expectancy(history=fm.Panel(ROWS, initial={1: 1})).set_index("person").estimate
    assert left["b"] == approx(1 / at[1])


def test_treatment_from_now_on(fit):
    at, study = fit.params.to_numpy(), fm.Panel(ROWS[:2], initial={1: 1})
    gap = fit.survival(1, history=study, versus={"x": 0}).estimate[0]
    assert gap == approx(alive(*at) - alive(*at, x=0))
    assert fit.survival(1, history=study, changes={0: {"x": 0}}).estimate[0] == approx(
        alive(*at, x=0)
    )


def test_a_history_stands_alone(fit):
    for clash in {"start": 3}, {"from_state": 2}, {"covariates": {"x": 1}}:
        with pytest.raises(fm.ModelError, match="Drop those"):
            fit.survival(1, history=fm.Panel(ROWS, initial={1: 1}), **clash)
    with pytest.raises(fm.ModelError, match="goes with a fit"):
        MODEL.survival(TRUTH, 1, history=fm.Panel(ROWS, initial={1: 1}))


WITH_MEMORY = {
    "reset": ({"reset": ["2>3"]}, {}),
    "phases": ({"phases": {2: 2}}, {"2>3.rate[phase 2]": 1.1, "2.phase[1].rate": 0.6}),
    "stayers": ({"stayers": [2]}, {"2.stayers": 0.3}),
}
MEASURED = pd.DataFrame(
    [("a", 0, None, 0.3), ("a", 1, None, 1.2), ("a", 2.5, None, 1.4), ("b", 0, None, -0.2)],
    columns=["subject", "time", "state", "y"],
).assign(x=1)


def with_memory(name):
    """A fit at fixed values, and the chance of staying in state 2 for a time, at x = 0."""
    options, more = WITH_MEMORY[name]
    moves = {"1>2": "exponential", "2>3": "weibull" if name == "reset" else "exponential"}
    model = fm.Model(moves, {"1>2": "x"}, outcomes={"y": "normal"}, **options)
    params = {"1>2.rate": 0.3, "1>2:x": 0.4, "2>3.rate": 0.2} | more
    params |= {"y[1].mean": 0, "y[1].sd": 1, "y[2].mean": 2, "y[2].sd": 1}
    params |= {"2>3.shape": 1.7} if name == "reset" else {}
    stays = {
        "reset": lambda t: np.exp(-0.2 * t**1.7),
        "phases": lambda t: 3 * np.exp(-0.8 * t) - 2 * np.exp(-1.1 * t),
        "stayers": lambda t: 0.3 + 0.7 * np.exp(-0.2 * t),
    }
    return model.fit(measured(MEASURED), fixed=params), stays[name]


def measured(rows, **options):
    return fm.Panel(rows, exact=[3], initial={1: 1}, **options)


def occupancy_by_hand(stays, rows, end, later_x=1):
    """By the integral over the time of onset."""
    time, y, last = rows["time"].to_numpy(), rows["y"].to_numpy(), rows["time"].max()
    early, late = 0.3 * np.exp(0.4), 0.3 * np.exp(0.4 * later_x)

    def well(u):
        seen = stats.norm(2 * (time > u)).pdf(y).prod()
        return seen * np.exp(-early * min(u, last) - late * max(u - last, 0))

    def ill(t):
        edges = pairwise(np.unique([*time, t]))
        return sum(
            quad(lambda u: well(u) * (early if u < last else late) * stays(t - u), *ends)[0]
            for ends in edges
        )

    alive = np.array([well(end), ill(end)]) / (well(last) + ill(last))
    return [*alive, 1 - alive.sum()]


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("name", WITH_MEMORY)
def test_where_the_time_in_a_state_matters(name, engine):
    fit, stays = with_memory(name)
    table = fit.occupancy([0, 2], history=measured(MEASURED), engine=engine, level=None)
    for (person, t), found in table.groupby(["person", "time"]):
        rows = MEASURED[MEASURED["subject"] == person]
        expected = occupancy_by_hand(stays, rows, rows["time"].max() + t)
        assert list(found.estimate) == approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_treatment_from_now_on_where_the_time_in_a_state_matters(name):
    (fit, stays), rows = with_memory(name), MEASURED[:3]
    same, treated = (occupancy_by_hand(stays, rows, 4.5, x)[2] for x in (1, 0))
    study = measured(rows, truncated=[3], truncated_at="every")
    assert fit.survival(2, history=study).estimate[0] == approx(1 - same)
    study = measured(rows)
    assert fit.survival(2, history=study, versus={"x": 0}).estimate[0] == approx(treated - same)
    for when, expected in ((0, treated), (3, same)):
        found = fit.cumulative_incidence(2, history=study, changes={when: {"x": 0}})
        assert found.estimate[0] == approx(expected)


def test_a_dated_entry_sets_the_clock_and_the_dead_stay_dead():
    model = fm.Model({"1>2": "exponential", "2>3": "weibull"}, reset=["2>3"])
    truth = {"1>2.rate": 0.3, "2>3.rate": 0.2, "2>3.shape": 1.7}
    fit = model.fit(fm.Panel(model.simulate(truth, 99, visits=[0, 9], exact=True), exact=True))
    rows = pd.DataFrame(
        {"subject": list("aaabbb"), "time": [0, 1, 2.5] * 2, "state": [1, 2, 2, 1, 2, 3]}
    )
    found = fit.survival(2, history=fm.Panel(rows, exact=True))
    expected = fit.survival(4.5, start=2.5, from_state=2, entered=1)
    assert list(found.estimate) == approx([expected.estimate[0], 0])
    assert found.se[0] == approx(expected.se[0], rel=1e-4)


def test_what_needs_more_than_the_state_at_the_end_is_refused():
    (fit, _), study = with_memory("reset"), measured(MEASURED)
    for call in (
        fit.life_expectancy,
        fit.sojourn,
        partial(fit.survival, 1, until=[2]),
        partial(fit.cumulative_incidence, 1, states=[2]),
        partial(fit.occupancy, np.inf),
    ):
        with pytest.raises(fm.ModelError, match="from_state= and entered= instead"):
            call(history=study)
