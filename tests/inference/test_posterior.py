"""The draws follow posteriors that are known by algebra or by quadrature."""

import _thread
import signal
import threading

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fastmsm as fm
from fastmsm.inference import posterior

QUICK = {"draws": 1000, "chains": 2, "tune": 200}
LIMITS = [0.1, 0.9]


@pytest.fixture(autouse=True)
def _needs_nutpie():
    try:
        posterior._samplers()
    except fm.ModelError:
        pytest.skip("nutpie is not installed")


def dated(times):
    rows = {"subject": np.repeat(range(len(times)), 2), "time": np.ravel([(0, t) for t in times])}
    return fm.Panel(pd.DataFrame(rows).assign(state=[1, 2] * len(times)), exact=True)


def assert_follows(draws, name, cdf):
    np.testing.assert_allclose(cdf(draws.conf_int(0.8).loc[name].to_numpy()), LIMITS, atol=0.035)


@pytest.mark.filterwarnings("ignore:The intervals take")
@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_a_rate_has_a_gamma_posterior_and_predictions_follow(upper):
    fit = fm.Model(["1>2"]).fit(dated([1, 2, 3, 6]), bounds={"1>2.rate": (0, upper)})
    draws, law = fit.posterior(**QUICK), stats.gamma(4.5, scale=1 / 12)
    assert_follows(draws, "1>2.rate", lambda rate: law.cdf(rate) / law.cdf(upper))
    alive = fit.survival([2], replicates=draws, level=0.8)[["lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(alive, np.exp(-2 * draws.conf_int(0.8).to_numpy()[0, ::-1]), 0.01)


def test_a_probability_at_its_edge_has_a_beta_posterior():
    data = pd.DataFrame({"subject": np.repeat(range(6), 2), "time": [0, 1] * 6, "state": 2})
    study = fm.Panel(data.assign(sure=data.time == 0), confirmed="sure")
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = fm.Model(["1>2"], misread=["2>1"]).fit(study, fixed={"1>2.rate": 1})
    assert_follows(fit.posterior(**QUICK), "2>1.misread", stats.beta(0.5, 6.5).cdf)


def test_a_prior_on_a_shape_is_normal_in_its_log():
    times, grid = np.array([0.5, 1, 1.7]), np.linspace(-4, 4, 2001)
    fit = fm.Model({"1>2": "weibull"}).fit(
        dated(times), fixed={"1>2.rate": 1}, priors={"1>2.shape": (0.2, 5)}
    )
    logs = stats.weibull_min.logpdf(times[:, None], np.exp(grid)).sum(axis=0)
    cdf = special.softmax(logs + stats.norm.logpdf(grid, 0, np.log(5) / 1.96)).cumsum()
    assert_follows(fit.posterior(**QUICK), "1>2.shape", lambda s: np.interp(np.log(s), grid, cdf))


def test_the_gradient_is_that_of_the_density():
    model = fm.Model({"1>2": "weibull", "2>3": "exponential"}, misread=["2>1"])
    truth = {"1>2.rate": 0.2, "1>2.shape": 1.3, "2>3.rate": 0.3, "2>1.misread": 0.2}
    study = fm.Panel(model.simulate(truth, 100, visits=[1, 2, 4]), born_in=1)
    fit = model.fit(study, bounds={"2>3.rate": (0.25, 0.35)}, priors={"1>2.shape": (1, 2)})
    density = posterior.Density(fit.solution, fit._problem.objective, fit._problem.space)
    for z in np.random.default_rng(0).normal(size=(5, 4)):
        np.testing.assert_allclose(
            density(z)[1], optimize.approx_fprime(z, lambda z: density(z)[0]), atol=1e-4
        )


def test_arviz_reads_the_draws_and_a_seed_repeats_them():
    fit = fm.Model(["1>2"]).fit(dated(range(1, 30)))
    draws = fit.posterior(400, chains=2, tune=100, seed=3)
    table = posterior._samplers()[1].summary(draws.to_arviz(), round_to="none")
    assert table["mean"].to_dict() == pytest.approx(draws.params.mean().to_dict())
    assert fit.conf_int(method="posterior").equals(draws.conf_int())
    assert draws.params.equals(fit.posterior(400, chains=2, tune=100, seed=3).params)


def test_poor_mixing_and_divergences_are_warned_of(monkeypatch):
    fit = fm.Model(["1>2"]).fit(dated(range(1, 30)))
    with pytest.warns(fm.ConvergenceWarning, match="mixed poorly for 1>2.rate"):
        assert "mixed poorly" in str(fit.posterior(20, chains=1, tune=50).summary())
    whole = posterior.Density.__call__
    monkeypatch.setattr(
        posterior.Density, "__call__", lambda d, z: whole(d, z) if abs(z[0]) < 1.5 else (-np.inf, z)
    )
    with pytest.warns(fm.ConvergenceWarning, match="divergence"):
        assert fit.posterior(500, chains=2, tune=100).n_divergent


def test_what_has_no_posterior_is_refused():
    model, study, known = cases.colorectal()
    for options, message in [
        ({"errors": "sandwich"}, "sandwich"),
        ({"fixed": known["params"]}, "fixed"),
    ]:
        with pytest.raises(fm.ModelError, match=message):
            model.fit(study, **options).posterior()
    with pytest.raises(fm.ModelError, match="chains must be"):
        model.fit(study).posterior(chains=0)


def test_ctrl_c_stops_the_sampler(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fit = fm.Model(["1>2"]).fit(dated(range(1, 30)))
    timer = threading.Timer(0.5, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        fit.posterior(10**6)
    timer.join()
