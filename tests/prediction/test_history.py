"""Predictions onward from each patient's last visit."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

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
