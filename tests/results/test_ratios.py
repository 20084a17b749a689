"""Only what is a constant ratio is shown as one."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fastmsm as fm


@pytest.fixture(scope="module")
def fit():
    formulas = {"1>2": "x + y", "1>2.shape": "x", "2>3.rate": "x", "2>1.misread": "y"}
    model = fm.Model({"1>2": "weibull", "2>3": "exponential"}, formulas, misread=["2>1"])
    truth = {"1>2.rate": 0.2, "1>2.shape": 1.2, "2>3.rate": 0.2, "2>1.misread": 0.2}
    truth |= {
        "1>2:x": 0.2,
        "1>2:y": 0.1,
        "1>2.shape:x": 0.3,
        "2>3.rate:x": -0.3,
        "2>1.misread:y": 0.5,
    }
    people = {"x": np.arange(800) % 2, "y": np.arange(800) // 2 % 2}
    rows = model.simulate(truth, 800, visits=range(6), covariates=people)
    return model.fit(fm.Panel(rows, initial={1: 1}))


def test_a_covariate_that_also_acts_on_a_shape_has_no_hazard_ratio(fit):
    table = fit.hazard_ratios()
    assert list(table.index) == ["1>2:y", "2>3.rate:x"]
    effects = fit.params[table.index]
    assert list(table.hazard_ratio) == approx(list(np.exp(effects)))
    assert list(table.p_value) == approx(2 * stats.norm.sf(abs(effects / fit.se[table.index])))
    assert "1>2:x, 1>2.shape:x" in " ".join(repr(table).split())
    assert list(fit.summary(p_values=True).p_value[table.index]) == list(table.p_value)


def test_the_ratio_over_time(fit):
    table = fit.hazard_ratios_over_time([1, 4], {"x": 1, "y": 0}, versus={"x": 0})
    effect, shape, gain = fit.params[["1>2:x", "1>2.shape", "1>2.shape:x"]]
    expected = np.exp(effect + gain) * np.array([1, 4]) ** (shape * np.expm1(gain))
    assert list(table.estimate[:2]) == approx(expected)
    constant = fit.hazard_ratios().loc["2>3.rate:x"].iloc[:3]
    assert list(table.iloc[3][["estimate", "lower", "upper"]]) == approx(list(constant))
    with pytest.raises(fm.ModelError, match="two kinds of people"):
        fit.hazard_ratios_over_time([1], {"x": 1, "y": 0})


def test_an_effect_on_a_probability_is_an_odds_ratio(fit):
    assert fit.odds_ratios().odds_ratio.to_dict() == approx(
        {"2>1.misread:y": np.exp(fit.params["2>1.misread:y"])}
    )
    missed = 1 - fit.screening_summary(0, {"x": 0, "y": [0, 1]}).estimate.to_numpy()[1::2]
    odds = missed / (1 - missed)
    assert odds[1] / odds[0] == approx(fit.odds_ratios().odds_ratio.iloc[0])
