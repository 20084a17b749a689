"""Rubin's rules, against their formulas on dated moves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

TIMES = np.array([1.0, 1.3, 0.8, 1.1])  # of the exposed, by imputation; the others' is 2


def study(time, shift=0):
    rows = pd.DataFrame({"subject": range(50), "z": np.repeat([0, 1], [30, 20]) + shift})
    ends = rows.assign(time=np.repeat([2, time], [30, 20]), state=2)
    return fm.Panel(
        pd.concat([rows.assign(time=0.0, state=1), ends], ignore_index=True), exact=True
    )


def test_estimates_errors_intervals_and_tests():
    pooled = fm.pool([fm.Model(["1>2"], "z").fit(study(time)) for time in TIMES])
    effects, within = np.log(2 / TIMES), 1 / 30 + 1 / 20
    between = 1.25 * effects.var(ddof=1)
    df = 3 * (1 + within / between) ** 2
    law = stats.t(df, effects.mean(), np.sqrt(within + between))
    row = pooled.summary().loc["1>2:z"]
    expected = [effects.mean(), np.sqrt(within + between), *law.interval(0.95), 2 * law.cdf(0)]
    np.testing.assert_allclose(row[["estimate", "se", "lower", "upper", "p_value"]], expected, 1e-4)
    rise = between / within
    assert row.fmi == pytest.approx((rise + 2 / (df + 3)) / (rise + 1), 1e-4)
    ratio = pooled.hazard_ratios().loc["1>2:z", ["lower", "upper"]]
    np.testing.assert_allclose(ratio.astype(float), np.exp(law.interval(0.95)), 1e-4)
    assert pooled.joint_test("z").p_value.iloc[0] == pytest.approx(2 * law.cdf(0), 1e-4)
    alive = pooled.survival([1], covariates={"z": 1}).estimate.iloc[0]
    assert alive == pytest.approx(np.exp(-1 / stats.gmean(TIMES)))


def test_like_fits_pool_to_themselves():
    fit = fm.Model(["1>2"], "z").fit(study(1))
    pd.testing.assert_frame_equal(fm.pool(fit, fit).conf_int(), fit.conf_int())


def test_unlike_fits_are_refused():
    model, centred = fm.Model(["1>2"], "z"), fm.Model(["1>2"], "center(z)")
    fit = model.fit(study(1))
    with pytest.warns(fm.ConvergenceWarning):
        unfinished = model.fit(study(1), max_iter=1)
    for fits, message in [
        ([fit], "two or more"),
        ([fit, fm.Model(["1>2"]).fit(study(1))], "its model"),
        ([fit, model.fit(study(1), fixed={"1>2:z": 0})], "fixes other values"),
        ([fit, unfinished], "Fit 2.*did not converge"),
        ([centred.fit(study(1)), centred.fit(study(1, 0.5))], "another centre"),
    ]:
        with pytest.raises(fm.ModelError, match=message):
            fm.pool(fits)
