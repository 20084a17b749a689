"""Profile intervals, against reference values, closed forms and fits with the parameter fixed."""

from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fastmsm as fm

CUT = stats.chi2.ppf(0.95, 1)
pytestmark = pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")


def binomial(events, n, **options):
    paths = pd.DataFrame({"path": ["1>2", "1"], "count": [events, n - events]})
    return fm.Model(["1>2"]).fit(fm.Paths(paths), **options)


def profile_limits(fit, name="1>2.rate"):
    return fit.conf_int(method="profile", parameters=name).loc[name].tolist()


def test_colorectal_intervals_match_the_reference_on_any_executor():
    model, study, known = cases.colorectal()
    fit = model.fit(study)
    limits = fit.conf_int(method="profile")
    for name, expected in known["profile_95"].items():
        np.testing.assert_allclose(limits.loc[name], expected, rtol=1e-4)
    with ThreadPoolExecutor(2) as pool:
        assert fit.conf_int(method="profile", executor=pool).equals(limits)


def test_a_rate_of_zero_or_infinity_has_one_finite_limit():
    assert profile_limits(binomial(0, 50)) == [0, pytest.approx(CUT / 100, rel=1e-4)]
    lower = -np.log(-np.expm1(-CUT / 100))
    assert profile_limits(binomial(50, 50)) == [pytest.approx(lower, rel=1e-4), np.inf]


def test_bounds_are_limits_and_a_fixed_value_is_its_own():
    def loglik(rate):
        return 10 * np.log(-np.expm1(-rate)) - 40 * rate

    lower = optimize.brentq(lambda rate: 2 * (loglik(0.2) - loglik(rate)) - CUT, 0.01, 0.2)
    on_bound = binomial(10, 50, bounds={"1>2.rate": (None, 0.2)})
    assert profile_limits(on_bound) == pytest.approx([lower, 0.2], rel=1e-4)
    assert profile_limits(binomial(10, 50, bounds={"1>2.rate": (0.2, 0.3)})) == pytest.approx(
        [0.2, 0.3]
    )
    assert profile_limits(binomial(10, 50, fixed={"1>2.rate": 0.1})) == pytest.approx([0.1, 0.1])


def test_a_ridge_and_a_constant_covariate_are_open_at_both_ends():
    counts = pd.DataFrame({"age": [50], "a": [60], "b": [40], "z": [2]})
    study = fm.CrossSection(counts, counts=["a", "b"])
    assert profile_limits(fm.Model.progressive(2, "weibull").fit(study), "1>2.shape") == [0, np.inf]
    fit = fm.Model.progressive(2, covariates="z").fit(study)
    assert profile_limits(fit, "1>2:z") == [-np.inf, np.inf]


@pytest.mark.parametrize("seed", range(4))
def test_limits_in_small_studies_lie_on_the_cut(seed):
    model = fm.Model(["1>2", "2>1", "1>3", "2>3"])
    truth = {"1>2.rate": 0.2, "2>1.rate": 0.3, "1>3.rate": 0.02, "2>3.rate": 0.1}
    study = fm.Panel(
        model.simulate(truth, 20, visits=[0, 1, 2, 4], exact=[3], seed=seed), exact=[3]
    )
    fit = model.fit(study)
    for (name, _), limit in fit.conf_int(method="profile").stack().items():
        held = model.fit(study, fixed={name: min(limit, 1e4)})
        deviance = 2 * (fit.loglik - held.loglik)
        assert deviance == pytest.approx(CUT, abs=1e-3) if 0 < limit < np.inf else deviance < CUT


def test_a_higher_likelihood_is_told():
    model, study, _ = cases.colorectal()
    with pytest.warns(fm.ConvergenceWarning):
        fit = model.fit(study, max_iter=1)
    with pytest.warns(fm.ConvergenceWarning, match="higher by .* start="):
        fit.profile("1>2.shape", [2.12])


def test_the_curve_and_its_plot():
    from matplotlib.figure import Figure

    model, study, _ = cases.colorectal()
    fit = model.fit(study)
    curve = fit.profile("1>2.shape", [3, 1, 2])
    assert curve.value.tolist() == [3, 1, 2]
    assert curve.loglik[1] == pytest.approx(
        cases.colorectal("exponential, printed fractions")[2]["loglik"]
    )
    ax = fit.plot("profile", Figure().subplots(), name="2>3.rate")
    assert "0.02705 to 0.0538" in ax.get_title("left")
    deviance = ax.lines[0].get_ydata()
    assert min(deviance[0], deviance[-1]) > CUT > 1e-6 > deviance.min()
    with pytest.raises(fm.ModelError, match="Did you mean"):
        fit.profile("1>2.shap")


def test_a_fit_can_start_from_extreme_fixed_values():
    model, study, _ = cases.colorectal()
    fit = model.fit(study)
    for name, value in ("1>2.shape", 14), ("1>2.rate", 1e-25):
        followed = fit.profile(name, [value]).loglik[0]
        assert model.fit(study, fixed={name: value}).loglik == pytest.approx(followed, abs=1e-6)
    visits = fm.Model(["1>2"]).simulate({"1>2.rate": 0.2}, 100, visits=[0, 1, 2])
    study, model = (
        fm.Panel(visits.assign(year=2000 + visits.subject % 9)),
        fm.Model(["1>2"], "year"),
    )
    followed = model.fit(study).profile("1>2.rate", [1e80]).loglik[0]
    assert model.fit(study, fixed={"1>2.rate": 1e80}).loglik == pytest.approx(followed, abs=1e-6)
