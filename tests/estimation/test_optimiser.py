"""The maximum is found whatever the start, the units and the number of threads."""

import _thread
import signal
import threading
import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fastmsm as fm


def test_the_macros_own_start_and_bounds():
    model, study, known = cases.colorectal()
    fit = model.fit(
        study,
        start={"1>2.rate": 0.005, "2>3.rate": 0.015, "1>2.shape": 1},
        bounds={"1>2.rate": (1e-8, 1), "2>3.rate": (1e-5, 1), "1>2.shape": (0, np.inf)},
    )
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert fit.history.loc[0, "1>2.rate"] == pytest.approx(0.005)


@pytest.mark.parametrize("name", cases.reference("colorectal"))
def test_starts_up_to_a_thousand_times_off(name):
    model, study, known = cases.colorectal(name)
    corners = [(a, b) for a in (-3, 3) for b in (-3, 3)]
    for onset, later in [*corners, *np.random.default_rng(0).uniform(-3, 3, (30, 2))]:
        start = dict(known["params"])
        start["1>2.rate"] *= 10.0**onset
        start["2>3.rate"] *= 10.0**later
        fit = model.fit(study, start=start)
        assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6), start


@pytest.mark.parametrize("name", list(cases.reference("colorectal"))[:4])
@pytest.mark.parametrize("per_year", [365.25, 12, 0.01])
def test_the_unit_of_age(name, per_year):
    data = fm.datasets.colorectal()
    model, study, known = cases.colorectal(name, data.assign(AGE=data.AGE * per_year))
    fit = model.fit(study)
    power = fit.params["1>2.shape"] if known["onset"] in ("weibull", "loglogistic") else 1
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert fit.params["1>2.rate"] * per_year**power == pytest.approx(
        known["params"]["1>2.rate"], 1e-5
    )
    assert fit.se["2>3.rate"] * per_year == pytest.approx(known["se"]["2>3.rate"], 5e-3)


@pytest.mark.parametrize("onset", ["weibull", "gamma"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-3, 0), (1e6, 0), (1, 50)])
def test_the_unit_and_origin_of_a_covariate(onset, factor, shift):
    model = fm.Model.progressive(3, onset, "z", effect="scale" if shift else "hazard")
    rate = 3e-4 if onset == "weibull" else 0.03
    truth = {"1>2.rate": rate, "1>2.shape": 2, "2>3.rate": 0.05, "1>2:z": 0.4, "2>3:z": -0.3}
    data = model.simulate(truth, 2000, covariates={"z": lambda rng, n: rng.normal(size=n)})
    plain = model.fit(fm.CrossSection(data))
    scaled = model.fit(fm.CrossSection(data.assign(z=data.z * factor + shift)))
    effects = ["1>2:z", "2>3:z"]
    assert scaled.loglik == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(scaled.params[effects] * factor, plain.params[effects], 1e-6)
    np.testing.assert_allclose(scaled.se[effects] * factor, plain.se[effects], 1e-4)


def test_days_a_huge_covariate_and_shuffled_rows_in_a_panel():
    data = cases.peer_data("cav")
    model, study, _ = cases.panel("cav_age")
    plain = model.fit(study)
    other = data.assign(years=data.years * 365.25, age=data.age * 1e6).sample(
        frac=1, random_state=0
    )
    fit = model.fit(cases.panel("cav_age", other)[1])
    factors = np.where(fit.params.index.str.endswith("rate"), 365.25, 1e6)
    deaths = (data.state == 4).sum()  # each is a density, in the unit of time
    assert fit.loglik + deaths * np.log(365.25) == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.params * factors, plain.params, 1e-5)
    np.testing.assert_allclose(fit.se * factors, plain.se, 1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_the_weights(factor):
    model, _, known = cases.colorectal()
    data = fm.datasets.colorectal().assign(w=factor)
    study = fm.CrossSection(data, "AGE", ["S1", "S2", "S3"], weight="w", sampling=known["sampling"])
    fit = model.fit(study)
    assert fit.converged
    assert fit.params["1>2.shape"] == pytest.approx(known["params"]["1>2.shape"], 1e-6)
    assert fit.se["1>2.shape"] * factor**0.5 == pytest.approx(known["se"]["1>2.shape"], 1e-3)


def test_a_shape_fixed_at_one_is_the_exponential_model():
    model, study, _ = cases.colorectal()
    known = cases.reference("colorectal")["exponential, printed fractions"]
    fit = model.fit(study, fixed={"1>2.shape": 1})
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert fit.se["1>2.rate"] == pytest.approx(known["se"]["1>2.rate"], 5e-3)
    assert (fit.params["1>2.shape"], fit.se["1>2.shape"], fit.n_parameters) == (1, 0, 2)


def test_everything_fixed():
    model, study, known = cases.colorectal()
    fit = model.fit(study, fixed=known["params"])
    assert fit.converged
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("1>2.shape", (None, 1.5)), ("1>2.rate", (1e-3, 1)), ("2>3.rate", (0, 0.02))],
)
def test_an_estimate_on_a_bound_is_the_best_there_and_is_marked(name, bounds):
    model, study, known = cases.colorectal()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.IdentifiabilityWarning)
        fit = model.fit(study, bounds={name: bounds})
    edge = bounds[0] or bounds[1]
    others = [other for other in known["params"] if other != name]

    def loss(logs):
        return -model.loglik(study, {name: edge, **dict(zip(others, np.exp(logs), strict=True))})

    start = np.log([known["params"][other] for other in others])
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"fatol": 1e-10})
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.params[name] == pytest.approx(edge, 1e-12)
    assert fit.on_bound == [name]
    assert "on bound" in str(fit.summary())


def test_a_rate_fixed_at_zero_removes_its_transition():
    _, study, known = cases.colorectal()
    model = fm.Model({"1>2": "weibull", "2>3": "exponential", "1>3": "weibull"})
    fit = model.fit(study, fixed={"1>3.rate": 0, "1>3.shape": 2})
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    with pytest.raises(fm.ModelError, match="impossible"):
        cases.colorectal()[0].fit(study, fixed={"2>3.rate": 0})


def test_stopping_short_is_never_silent():
    model, study, _ = cases.colorectal()
    with pytest.warns(fm.ConvergenceWarning, match="after 1 iteration"):
        fit = model.fit(study, max_iter=1)
    assert not fit.converged
    assert "DID NOT CONVERGE" in str(fit.summary())


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"start": {"1>2.shap": 1}}, r"'1>2.shap'.*Did you mean '1>2.shape'"),
        ({"fixed": {"3>4.rate": 1}}, r"fixed.*'3>4.rate'"),
        ({"bounds": {"rate": (0, 1)}}, r"bounds.*'rate'"),
        ({"bounds": {"1>2.rate": (1, 0.1)}}, "1>2.rate"),
        ({"bounds": {"1>2.rate": 1}}, "1>2.rate"),
        ({"start": {"1>2.rate": -1}}, "1>2.rate is -1"),
        ({"fixed": {"1>2.shape": 0}}, "above 0"),
        ({"fixed": {"1>2.rate": 2}, "bounds": {"1>2.rate": (0, 1)}}, "outside its own bounds"),
        ({"start": [0.1, 0.1, 1]}, "map names"),
        ({"method": "bfgs"}, "bfgs"),
        ({"engine": "fast"}, "fast"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options_are_named(option, message):
    model, study, _ = cases.colorectal()
    with pytest.raises(fm.ModelError, match=message):
        model.fit(study, **option)


@pytest.fixture(scope="module")
def large():
    model = fm.Model.progressive(3, "weibull", "z")
    truth = {"1>2.rate": 3e-4, "1>2.shape": 2, "2>3.rate": 0.05, "1>2:z": 0.4, "2>3:z": -0.3}
    return model, model.simulate(truth, 40_000, covariates={"z": lambda rng, n: rng.normal(size=n)})


@pytest.mark.parametrize("rows", [7000, 40_000])
def test_threads_change_no_bit(large, rows):
    model, data = large
    one, *others = (model.fit(fm.CrossSection(data[:rows]), threads=n) for n in (1, 2, 5))
    for fit in others:
        assert fit.loglik == one.loglik
        pd.testing.assert_frame_equal(fit.cov, one.cov, check_exact=True)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_fit(threads, request):
    # A job started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    # Left alone, the first evaluation of this would take many minutes.
    moves = [f"{r}>{s}" for r in range(1, 41) for s in (r % 40 + 1, (r + 19) % 40 + 1)]
    model = fm.Model(dict.fromkeys(moves, "weibull"))
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(1, 9, 20_000), "state": rng.integers(1, 41, 20_000)})
    timer = threading.Timer(0.5, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        model.fit(fm.CrossSection(data), threads=threads)
    timer.join()
