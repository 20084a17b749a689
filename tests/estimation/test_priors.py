"""With priors, a fit is the mode on the links' scales, and all that refits it keeps them."""

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import fastmsm as fm

Z = stats.norm.ppf(0.975)


def dated(events=8, time=40.0):
    """The log-likelihood of a constant hazard is events * log(rate) - time * rate."""
    rows = {"subject": np.repeat(range(events), 2), "time": [0, time / events] * events}
    return fm.Panel(pd.DataFrame(rows).assign(state=[1, 2] * events), exact=True)


def normal_on(link, low, high):
    return stats.norm((link(low) + link(high)) / 2, (link(high) - link(low)) / (2 * Z))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-12, 6), st.floats(-7, 1.5))
def test_the_mode_and_its_error_by_algebra(centre, log_sd):
    sd = np.exp(log_sd)
    fit = fm.Model(["1>2"]).fit(
        dated(), priors={"1>2.rate": np.exp([centre - Z * sd, centre + Z * sd])}
    )
    mode = optimize.brentq(lambda u: 8 - 40 * np.exp(u) - (u - centre) / sd**2, -30, 30, xtol=1e-14)
    rate = np.exp(mode)
    assert fit.params["1>2.rate"] == pytest.approx(rate, 1e-6)
    assert fit.se["1>2.rate"] == pytest.approx(rate / np.sqrt(40 * rate + sd**-2), 1e-4)
    assert fit.loglik == fit.history.loglik.iloc[-1] == pytest.approx(8 * mode - 40 * rate, 1e-6)
    assert ("mostly on its prior" in str(fit.summary())) == (sd**-2 > 40 * rate)


def test_priors_on_every_kind_of_parameter():
    model = fm.Model({"1>2": "weibull", "2>3": "gompertz"}, {"1>2": "z"}, misread=["2>1"])
    truth = {"1>2.rate": 0.2, "1>2.shape": 1.3, "2>3.rate": 0.3, "2>3.shape": 0.1}
    truth |= {"1>2:z": 0.5, "2>1.misread": 0.2}
    data = model.simulate(truth, 100, covariates={"z": [0, 1] * 50}, visits=[1, 2, 4])
    study = fm.Panel(data, born_in=1)
    priors = {
        "1>2.shape": (1.5, 3),
        "2>3.shape": (-0.1, 0.1),
        "1>2:z": (-1, 0),
        "2>1.misread": (0.05, 0.4),
    }
    links = [np.log, np.log, np.log, float, float, special.logit]
    backs = [np.exp, np.exp, np.exp, float, float, special.expit]

    def loss(linked):
        values = {name: back(u) for name, back, u in zip(truth, backs, linked, strict=True)}
        own = zip(truth, links, linked, strict=True)
        prior = sum(normal_on(link, *priors[n]).logpdf(u) for n, link, u in own if n in priors)
        return -model.loglik(study, values) - prior

    fit = model.fit(study, priors=priors)
    found = [link(fit.params[name]) for name, link in zip(truth, links, strict=True)]
    np.testing.assert_allclose(found, optimize.minimize(loss, np.add(found, 0.1)).x, atol=1e-4)
    assert fit.loglik == pytest.approx(model.loglik(study, fit.params), abs=1e-9)


def test_a_prior_determines_what_the_data_do_not():
    data = pd.DataFrame({"age": 2.0, "state": [1, 2] * 50, "z": 0.0})
    fit = fm.Model(["1>2"], "z").fit(fm.CrossSection(data), priors={"1>2:z": (-1, 3)})
    np.testing.assert_allclose(fit.conf_int().loc["1>2:z"], [-1, 3], 1e-5)
    assert fit.unidentified == []
    assert "1>2:z rests mostly on its prior" in " ".join(fit.warnings)


def test_a_profile_counts_the_prior_and_shows_the_likelihood():
    fit, prior = (
        fm.Model(["1>2"]).fit(dated(), priors={"1>2.rate": (0.3, 0.9)}),
        normal_on(np.log, 0.3, 0.9),
    )
    table = fit.profile("1>2.rate", fit.conf_int(method="profile").iloc[0])
    rates = np.array([fit.params.iloc[0], *table.value])
    loglik = 8 * np.log(rates) - 40 * rates
    heights = loglik + prior.logpdf(np.log(rates))
    np.testing.assert_allclose(table.loglik, loglik[1:])
    np.testing.assert_allclose([*(2 * (heights[0] - heights[1:])), *table.deviance], Z**2, 1e-4)


@pytest.mark.parametrize("kind", ["parametric", "subject", "sandwich"])
def test_the_doubt_in_a_prior_reaches_bootstraps_and_sandwiches(kind):
    study = fm.CrossSection(pd.DataFrame({"age": 2.0, "state": [1, 2] * 20}))
    errors = "sandwich" if kind == "sandwich" else "model"
    fit = fm.Model(["1>2"]).fit(study, priors={"1>2.rate": (0.33, 0.36)}, errors=errors)
    se = (fit if kind == "sandwich" else fit.bootstrap(200, kind)).se.iloc[0]
    assert se == pytest.approx(0.03 / (2 * Z), 0.15)


def test_compare_makes_no_test_of_a_mode():
    model, study, _ = cases.colorectal()
    table = fm.compare(
        fm.Model.progressive(3).fit(study), model.fit(study, priors={"1>2.shape": (1, 4)})
    )
    assert table.p_value.isna().all()
    assert "priors=" in str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": [0.1, 0.2]}, "map names"),
        ({"priors": {"1>2.shap": (1, 2)}}, "Did you mean '1>2.shape'"),
        ({"priors": {"1>2.rate": (0, 1)}}, "strictly between 0 and inf"),
        ({"priors": {"1>2.rate": (2, 1)}}, "1>2.rate has"),
        ({"priors": {"1>2.rate": 1}}, "1>2.rate has"),
        ({"priors": {"1>2.rate": "12"}}, "1>2.rate has"),
        ({"priors": {"1>2.shape": (1, 2)}, "fixed": {"1>2.shape": 1}}, "is fixed"),
        ({"priors": {"1>2.shape": (1, 2)}, "method": "em"}, 'priors=.*"em"'),
    ],
)
def test_bad_priors_are_named(options, message):
    model, study, _ = cases.colorectal()
    with pytest.raises(fm.ModelError, match=message):
        model.fit(study, **options)


def test_shared_parameters_have_one_prior():
    model = fm.Model.progressive(3, shared=[["1>2.rate", "2>3.rate"]])
    study, one = cases.colorectal()[1], {"1>2.rate": (0.01, 0.012)}
    both = model.fit(study, priors=one | {"2>3.rate": (0.01, 0.012)})
    assert both.params.equals(model.fit(study, priors=one).params)
    with pytest.raises(fm.ModelError, match="shared"):
        model.fit(study, priors=one | {"2>3.rate": (0.01, 0.02)})
