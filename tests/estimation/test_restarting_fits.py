"""Fits of stays whose start is not seen, with no start, where the climb meets extreme shapes."""

import warnings

import numpy as np
import pytest

import fastmsm as fm


def stay(family):
    return fm.Model({"1>2": "weibull", "2>3": family}, reset=["2>3"])


def test_a_stay_that_runs_off_to_a_fixed_length_is_named():
    model = stay("lognormal")
    truth = {"1>2.rate": 2e-4, "1>2.shape": 2, "2>3.meanlog": 1.5, "2>3.sdlog": 0.7}
    study = fm.CrossSection(model.simulate(truth, 2000, seed=1))
    with pytest.warns(fm.IdentifiabilityWarning, match="2>3.sdlog runs to its limit, 0"):
        fit = model.fit(study)
    assert fit.converged
    assert fit.loglik > model.loglik(study, truth)


def test_a_stay_that_really_is_all_but_fixed_is_climbed_past_the_halts():
    model = stay("weibull")
    truth = {"1>2.rate": 0.3, "1>2.shape": 1, "2>3.rate": 1, "2>3.shape": 60}
    visits = np.arange(0, 5, 0.05)
    study = fm.Panel(model.simulate(truth, 40, visits=visits, exact=[3], seed=1), exact=[3])
    with warnings.catch_warnings(action="ignore"):
        fit, top = model.fit(study), model.fit(study, start=truth)
    assert fit.converged
    assert fit.loglik == pytest.approx(top.loglik, abs=1e-5)
    assert fit.params["2>3.shape"] > 45


@pytest.mark.parametrize("exact", [True, [3]])
def test_the_origin_of_time_is_nothing_to_a_stay(exact):
    model = fm.Model({"1>2": "exponential", "2>3": "gompertz"}, reset=["2>3"])
    truth = {"1>2.rate": 0.2, "2>3.rate": 0.1, "2>3.shape": 0.5}
    data = model.simulate(truth, 200, visits=range(0, 12, 2), exact=exact)
    plain, dated = (
        model.fit(fm.Panel(data.assign(time=data.time + origin), exact=exact))
        for origin in (0, 45_000)
    )
    np.testing.assert_allclose(dated.params, plain.params, rtol=1e-4)
    np.testing.assert_allclose(dated.se, plain.se, rtol=1e-3)
