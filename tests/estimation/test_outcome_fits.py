"""Fits of models with measurements: no starts, steady labels, E-M, and what goes wrong."""

import numpy as np
import pandas as pd
import pytest
from outcome_cases import DISTRIBUTIONS, RATES, hidden, quietly, reference_case, two_states

import fastmsm as fm
from fastmsm.estimation.m_step import EMMap
from fastmsm.estimation.space import Space
from fastmsm.io import Table
from fastmsm.likelihood.binding import bind
from fastmsm.model.records.measurements import wild_values


def assert_near_truth(fit, truth):
    assert fit.converged
    gaps = (fit.params - pd.Series(truth)) / fit.se
    assert (abs(gaps) < 4).all(), gaps


@pytest.mark.parametrize(
    "name",
    ["normal", "binomial", "poisson", "two_outcomes", "misread_covariates", "initial_covariates"],
)
def test_the_fits_of_msm_are_met_with_no_start(name):
    options, data, known = reference_case(name)
    fit = fm.Model(**options).fit(fm.Panel(data, **known["study"]["Panel"]))
    assert fit.loglik > known["loglik"] - 1e-3
    assert fit.loglik < known["loglik"] + 0.01
    assert fit.solution.n_free == known["n_parameters"]
    for parameter, (estimate, error) in known["estimates"].items():
        assert fit.params[parameter] == pytest.approx(estimate, abs=0.02 * error)
        assert fit.se[parameter] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_both_methods_find_the_truth(name):
    model, truth, data = two_states(name, n=300, visits=8)
    fit, by_em = model.fit(hidden(data)), model.fit(hidden(data), method="em")
    assert_near_truth(fit, truth)
    assert by_em.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert (np.diff(by_em.history["loglik"]) >= 0).all()


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("name", ["normal", "lognormal", "poisson", "binomial", "categorical"])
def test_a_step_of_em_is_the_weighted_mean_and_variance(name, engine):
    model, truth, data = two_states(name, n=15)
    objective = bind(hidden(data), model, engine, 1)
    parameters = objective.parameters
    step = EMMap(objective, Space.of(parameters, objective.moments))
    found = parameters.as_mapping(step(parameters.read(truth)).x)
    weight = model.fit(hidden(data), fixed=truth).smoothed_states()["2"]
    y = {"lognormal": np.log, "binomial": lambda y: y / 10, "categorical": lambda y: y == "mid"}
    y = y.get(name, lambda y: y)(data["y"])
    first, *second = (f"y[2].{p}" for p in DISTRIBUTIONS[name][2])
    assert found[first] == pytest.approx(np.average(y, weights=weight), 1e-8)
    if name.endswith("normal"):
        variance = np.average((y - found[first]) ** 2, weights=weight)
        assert found[second[0]] == pytest.approx(variance**0.5, 1e-8)


def test_em_with_formulas_on_outcomes_misreading_and_first_states():
    model = fm.Model(
        ["1>2", "2>1"],
        misread=["1>2", "2>1"],
        outcomes={"y": "normal"},
        covariates={"y.mean": "age", "2>1.misread": "age", "initial": "age"},
        shared=[["y[1].sd", "y[2].sd"]],
    )
    truth = RATES | {"1>2.misread": 0.1, "2>1.misread": 0.05, "2>1.misread:age": 0.03}
    truth |= {"2.initial": 0.05, "2.initial:age": 0.04, "y[1].sd": 2, "y[2].sd": 2}
    truth |= {"y[1].mean": 5, "y[1].mean:age": 0.1, "y[2].mean": 12, "y[2].mean:age": 0.05}
    ages = {"age": lambda rng, n: rng.uniform(30, 80, n)}
    data = model.simulate(truth, 400, visits=np.arange(5), covariates=ages, seed=4)
    study = fm.Panel(data, initial="estimate")
    fit, by_em = model.fit(study), model.fit(study, method="em")
    assert_near_truth(fit, truth)
    assert by_em.loglik == pytest.approx(fit.loglik, abs=1e-5)


@pytest.mark.parametrize("means", [(0, 4, 8), (8, 4, 0), (4, 0, 8), (4, 8, 0), (0, 8, 4)])
def test_the_ordering_is_found_whichever_way_the_means_run(means):
    model = fm.Model(["1>2", "2>3", "3>4"], outcomes={"y": "normal"})
    truth = {"1>2.rate": 0.3, "2>3.rate": 0.3, "3>4.rate": 0.1}
    for r, mean in enumerate(means, 1):
        truth |= {f"y[{r}].mean": mean, f"y[{r}].sd": 1.5}
    data = model.simulate(truth, 150, visits=np.arange(8), ages=(0, 4), exact=[4], truncated=[4])
    fit = model.fit(fm.Panel(data, exact=[4], initial="estimate"))
    assert_near_truth(fit, truth | fit.params.filter(like="initial").to_dict())


@pytest.mark.parametrize("seed", range(3))
def test_four_hidden_states_of_unequal_size_beside_one_that_is_recorded(seed):
    model = fm.Model(["1>2", "2>3", "3>4", "4>5"], outcomes={"y": "gamma"})
    truth = {"1>2.rate": 0.3, "2>3.rate": 0.5, "3>4.rate": 0.5, "4>5.rate": 0.1}
    for r, (mean, shape) in enumerate([(8, 3), (1.2, 4), (3, 10), (40, 4), (20, 9)], 1):
        truth |= {f"y[{r}].mean": mean, f"y[{r}].shape": shape}
    data = model.simulate(truth, 200, (0, 4), visits=0.3 * np.arange(5), seed=seed)
    study = fm.Panel(data, initial="estimate")
    found, from_truth = (quietly(model.fit, study, start=start) for start in (None, truth))
    assert found.loglik > from_truth.loglik - 1e-4


@pytest.mark.parametrize("seed", [3, 4])
def test_two_rare_states_that_clustering_takes_for_one(seed):
    model = fm.Model(["1>2", "2>3", "3>4", "4>5"], outcomes={"n": fm.Binomial(10), "y": "normal"})
    truth = {"1>2.rate": 0.5, "2>3.rate": 0.15, "3>4.rate": 0.4, "4>5.rate": 0.15}
    for r, (prob, mean) in enumerate([(0.94, 2.6), (0.3, 3.3), (0.66, 0.1), (0.5, 0.8)], 1):
        truth |= {f"n[{r}].prob": prob, f"y[{r}].mean": mean, f"y[{r}].sd": 0.5}
    visits = 0.3 * np.arange(8)
    data = model.simulate(truth, 200, (0, 4), visits=visits, exact=[5], truncated=[5], seed=seed)
    study = fm.Panel(data, exact=[5], initial="estimate")
    found, from_truth = (quietly(model.fit, study, start=start) for start in (None, truth))
    assert found.loglik > from_truth.loglik - 1e-4


def test_a_state_that_a_few_stray_values_would_take():
    model = fm.Model(["1>2", "2>3", "3>4", "4>5"], outcomes={"y": "gamma"})
    truth = {"1>2.rate": 0.2927, "2>3.rate": 0.2665, "3>4.rate": 0.4733, "4>5.rate": 0.4569}
    means, shapes = [16.32, 335.2, 0.9447, 4.239, 74.37], [9.758, 7.95, 6.916, 8.075, 8.295]
    for r, (mean, shape) in enumerate(zip(means, shapes, strict=True), 1):
        truth |= {f"y[{r}].mean": mean, f"y[{r}].shape": shape}
    data = model.simulate(truth, 200, visits=0.3 * np.arange(9), seed=1052)
    study = fm.Panel(data, initial={1: 1})
    found, from_truth = (quietly(model.fit, study, start=start) for start in (None, truth))
    assert found.loglik > from_truth.loglik - 1e-4


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7), (-1, 0)])
def test_the_unit_and_origin_of_a_measurement_change_nothing(scale, shift):
    model, _, data = two_states("normal")
    fit, other = (model.fit(hidden(d)) for d in (data, data.assign(y=data["y"] * scale + shift)))
    assert other.loglik == pytest.approx(fit.loglik - len(data) * np.log(abs(scale)), abs=1e-4)
    assert other.se["y[2].mean"] == pytest.approx(abs(scale) * fit.se["y[2].mean"], 1e-3)


def test_states_that_nothing_tells_apart_are_in_rising_order_and_stay_so():
    model, _, data = two_states("normal", n=60)
    data = data[data["time"] > 1].assign(y=-data["y"])
    fit = model.fit(hidden(data, initial="estimate"))
    assert fit.params["y[1].mean"] < fit.params["y[2].mean"]
    draws = quietly(fit.bootstrap, 40, seed=1).params
    assert (draws["y[1].mean"] < draws["y[2].mean"]).all()
    turned = model.fit(hidden(data, initial="estimate"), start={"y[1].mean": -9, "y[2].mean": -16})
    assert turned.params["y[2].mean"] == pytest.approx(fit.params["y[1].mean"], 1e-4)


def test_a_state_on_one_value_is_named():
    model, _, data = two_states("normal", n=60)
    data.loc[(data["y"] > 13) & (data["time"] > 0), "y"] = 99.0
    with pytest.warns(Warning) as caught:
        model.fit(hidden(data))
    assert "collapsed onto one value of 'y', 99" in str([w.message for w in caught])


@pytest.mark.parametrize(
    ("name", "value"),
    [("normal", 999), ("normal", -99), ("gamma", 1e12), ("beta", 1e-200), ("poisson", 999)],
)
def test_a_wild_value_is_named(name, value):
    model, truth, data = two_states(name)
    data.loc[[17, 40], "y"] = value
    with pytest.warns(fm.DataWarning, match="row 17: 'y' is .* far beyond .* 1 more rows"):
        model.loglik(hidden(data), truth)


@pytest.mark.parametrize(
    ("kind", "draw"),
    [
        ("normal", lambda rng, n: rng.normal(size=n) + 9 * (rng.random(n) < 0.3)),
        ("normal", lambda rng, n: 1.0 * (rng.random(n) < 0.02)),
        ("gamma", lambda rng, n: rng.gamma(0.1, size=n)),
        ("beta", lambda rng, n: rng.beta(0.2, 5, n)),
        ("negative binomial", lambda rng, n: rng.negative_binomial(0.2, 0.1, n)),
    ],
)
def test_a_long_tail_is_not_wild(kind, draw):
    model, rng = fm.Model(["1>2"], outcomes={"y": kind}), np.random.default_rng(1)
    for n in [40, 300] * 50:
        table, y = Table(pd.DataFrame(index=range(n))), draw(rng, n)[None].astype(float)
        assert not list(wild_values(model, table, np.arange(n), y))


def test_models_with_more_hidden_states_can_be_compared():
    two, _, data = two_states("poisson", n=60)
    three = fm.Model(["1>2", "2>1", "2>3", "3>2"], outcomes={"y": "poisson"})
    fits = [quietly(model.fit, hidden(data)) for model in (two, three)]
    table = fm.compare(fits)
    assert list(table["delta_aic"]) == [0, pytest.approx(fits[1].aic - fits[0].aic)]
    assert table["p_value"].isna().all()  # the smaller model lies on the edge of the larger


def test_an_empty_state_is_named():
    _, _, data = two_states("normal", n=60)
    model = fm.Model(["1>2", "2>1", "3>1"], outcomes={"y": "normal"})
    with pytest.warns(Warning) as caught:
        model.fit(hidden(data))
    assert "State 3 is empty" in str([w.message for w in caught])


@pytest.mark.parametrize("method", ["newton", "em"])
def test_a_first_level_that_a_state_never_shows(method):
    levels, rng = list("abcd"), np.random.default_rng(1)
    data = fm.Model(["1>2", "2>1"]).simulate(RATES, 100, visits=range(5), seed=1)
    shown = rng.choice(levels, len(data)), rng.choice(levels[1:], len(data), p=[0.2, 0.5, 0.3])
    data["y"] = np.where(data["state"] == 1, *shown)
    model = fm.Model(["1>2", "2>1"], outcomes={"y": "categorical"})
    with pytest.warns(fm.IdentifiabilityWarning, match="chance of the first level goes to 0"):
        fit = model.fit(fm.Panel(data), method=method)
    assert fit.converged
    assert fit.unidentified == []
    counts = data[data["state"] == 2]["y"].value_counts()
    for level, share in (counts / counts.sum()).items():
        error = (share * (1 - share) / counts.sum()) ** 0.5
        assert fit.params[f"y[2].prob[{level}]"] == pytest.approx(share, 1e-5)
        assert fit.se[f"y[2].prob[{level}]"] == pytest.approx(error, 1e-4)


def test_which_level_comes_first_changes_no_fit_of_hidden_states():
    model, truth, _ = two_states("categorical")
    truth |= {"y[2].prob[mid]": 0.3, "y[2].prob[high]": 0.7}
    study = hidden(model.simulate(truth, 150, visits=range(6), seed=3))
    other = fm.Model(["1>2", "2>1"], outcomes={"y": fm.Categorical(["mid", "low", "high"])})
    fit, turned = quietly(model.fit, study), quietly(other.fit, study)
    assert fit.converged
    assert turned.params["y[2].prob[low]"] < 1e-6
    assert fit.loglik == pytest.approx(turned.loglik, abs=1e-6)
    for name in ("1>2.rate", "y[1].prob[high]", "y[2].prob[high]"):
        assert fit.se[name] == pytest.approx(turned.se[name], 1e-3)


def test_nobody_starts_in_the_first_state():
    model = fm.Model(["1>2", "2>1", "2>3", "3>2"], outcomes={"y": "normal"})
    truth = dict.fromkeys(["1>2.rate", "2>1.rate", "2>3.rate", "3>2.rate"], 0.3)
    truth |= {f"y[{r}].{p}": v for r in (1, 2, 3) for p, v in (("mean", 9 * r), ("sd", 1))}
    data = model.simulate(truth, 200, 3, visits=range(4), seed=1)
    data = data[data.groupby("subject")["y"].transform("first") > 13.5]
    first = data.groupby("subject")["y"].first()
    with pytest.warns(fm.IdentifiabilityWarning, match="chance of the first state goes to 0"):
        fit = model.fit(hidden(data, initial="estimate"))
    assert fit.converged
    assert fit.params["3.initial"] == pytest.approx((first > 22.5).mean(), abs=1e-3)


def test_a_covariate_far_from_0_on_several_levels_is_named():
    model, truth, _ = two_states("categorical", covariates={"y.prob": "year"})
    truth |= {f"y[{r}].prob[{level}]:year": -0.1 for r in (1, 2) for level in ("mid", "high")}
    years = {"year": np.arange(300) % 21 - 10}
    data = model.simulate(truth, 300, covariates=years, visits=range(5), seed=1)
    data["year"] += 2010
    with pytest.warns(Warning) as caught:
        model.fit(hidden(data), max_iter=60)
    assert "centre year" in str([w.message for w in caught])
    centred = fm.Model(
        ["1>2", "2>1"], outcomes=model.outcomes, covariates={"y.prob": "center(year)"}
    )
    assert centred.fit(hidden(data)).converged


def test_levels_come_from_the_data_and_are_saved(tmp_path):
    known, _, data = two_states("categorical")
    fit = fm.Model(["1>2", "2>1"], outcomes={"y": "categorical"}).fit(hidden(data))
    assert fit.loglik == pytest.approx(known.fit(hidden(data)).loglik, abs=1e-6)
    fit.save(tmp_path / "fit.json")
    some = data[data["y"] != "high"].head(12)
    pd.testing.assert_frame_equal(
        fm.load(tmp_path / "fit.json").smoothed_states(hidden(some)),
        fit.smoothed_states(hidden(some)),
    )
