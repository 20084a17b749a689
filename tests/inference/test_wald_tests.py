"""Wald tests of one effect and of several, against the algebra of dated moves."""

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

EVENTS, TIMES = np.array([10, 20, 40]), np.array([2.0, 1.5, 0.7])


@pytest.fixture(scope="module")
def groups():
    """The log of each group's rate is log(1 / its time), with variance 1 / its events."""
    rows = pd.DataFrame(
        {"g": np.repeat(["(0, 5]", "b:c", "z"], EVENTS), "time": np.repeat(TIMES, EVENTS)}
    )
    rows = rows.rename_axis("subject").reset_index()
    data = pd.concat([rows.assign(time=0.0, state=1), rows.assign(state=2)], ignore_index=True)
    return fm.Panel(data, exact=True)


def test_p_values_of_hazard_ratios(groups):
    fit = fm.Model(["1>2"], "g").fit(groups)
    z = np.log(TIMES[0] / TIMES[1:]) / np.sqrt(1 / EVENTS[0] + 1 / EVENTS[1:])
    np.testing.assert_allclose(fit.hazard_ratios().p_value, 2 * stats.norm.sf(z), 1e-3)
    np.testing.assert_allclose(
        fit.summary(p_values=True).p_value, [np.nan, *2 * stats.norm.sf(z)], 1e-3
    )


@pytest.mark.parametrize("onset", ["weibull", "gamma"])
def test_a_shape_is_tested_against_a_constant_hazard_as_its_interval_is(onset):
    fit = fm.Model.progressive(3, onset).fit(cases.colorectal()[1])
    p_value = fit.summary(p_values=True).p_value["1>2.shape"]
    assert np.log(fit.conf_int().lower["1>2.shape"]) / np.log(
        fit.params["1>2.shape"]
    ) == pytest.approx(1 - stats.norm.isf(0.025) / stats.norm.isf(p_value / 2))


@pytest.mark.parametrize(
    ("formula", "term"), [("g", "g"), ("C(g)", "g"), ("C(g)", "1>2:C(g)"), ("C(g, Sum)", "1>2: g")]
)
def test_a_factor_is_tested_as_a_whole_under_any_contrasts(groups, formula, term):
    logs = np.log(TIMES)
    statistic = EVENTS @ (logs - np.average(logs, weights=EVENTS)) ** 2
    row = fm.Model(["1>2"], formula).fit(groups).joint_test(term).iloc[0]
    assert (row.statistic, row.df) == (pytest.approx(statistic, 1e-4), 2)
    assert row.p_value == pytest.approx(np.exp(-statistic / 2), 1e-3)


def test_which_effects_a_term_stands_for():
    rng, truth = np.random.default_rng(0), {"1>2.rate": 0.2, "2>3.rate": 0.3}
    data = fm.Model.progressive(3).simulate(truth, 300, visits=[0, 1, 2, 4])
    data = data.assign(**{n: rng.normal(size=301)[data.subject] for n in ("a", "ab", "c")}, zero=0)
    formulas = {"1>2": "a * ab + c", "2>3": "a + I(a ** 2) + c + zero"}
    model = fm.Model.progressive(3, covariates=formulas, shared=[["1>2:c", "2>3:c"]])
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = model.fit(fm.Panel(data))
    table = fit.joint_test()
    assert table.df.to_dict() == {"a": 4, "ab": 2, "c": 1, "zero": 1}
    assert table.p_value.isna().tolist() == [False, False, False, True]
    assert fit.joint_test("2>3:a", "a:ab", ["1>2:ab", "c"]).df.tolist() == [2, 1, 3]
    with pytest.raises(fm.ModelError, match="no covariate or effect 'abb'"):
        fit.joint_test("abb")
