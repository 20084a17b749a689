"""Whole studies under clocks that restart, against other people's numbers and Markov twins."""

import numpy as np
import pandas as pd
import pytest
from cases import peer_data, reference

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind

ENGINES = ["compiled", "reference"]
# A gamma stay of shape 2 is two exponential stays of its rate, here in the states 2 and 2b.
GAMMA = {"1>2": "weibull", "1>4": "gompertz", "2>3": "gamma", "2>4": "gompertz", "3>4": "weibull"}
SHARED = {"1>2.rate": 0.05, "1>2.shape": 1.5, "1>4.rate": 0.02, "1>4.shape": 0.1, "1>2:z": 0.4}
SHARED |= {"2>4.rate": 0.05, "2>4.shape": 0.08, "3>4.rate": 0.3, "3>4.shape": 0.8}


def gamma_and_twin():
    model = fm.Model(GAMMA, covariates={"1>2": "z"}, reset=["2>3"])
    moves = {move: family for move, family in GAMMA.items() if move != "2>3"}
    moves |= {"2>2b": "exponential", "2b>3": "exponential", "2b>4": "gompertz"}
    twin = fm.Model(moves, covariates={"1>2": "z"})
    split = {"2>2b.rate": 0.7, "2b>3.rate": 0.7, "2b>4.rate": 0.05, "2b>4.shape": 0.08}
    return (model, SHARED | {"2>3.rate": 0.7, "2>3.shape": 2}), (twin, SHARED | split)


def normal(rng, size):
    return rng.normal(size=size)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", reference("semimarkov")["cav"], ids=["plain", "misread"])
def test_cav_has_the_reference_likelihood(case, engine):
    if engine == "reference" and case["misread"]:
        pytest.skip("nested integrals over every reading take minutes")
    data = peer_data("cav")
    data = data[data.PTNUM.isin(data.PTNUM.unique()[slice(*case["subjects"])])]
    model = fm.Model(case["transitions"], reset=case["reset"], misread=case["misread"])
    study = fm.Panel(data, "PTNUM", "years", case["state"], exact=[4], confirmed="firstobs")
    assert model.loglik(study, case["params"], engine) == pytest.approx(case["loglik"], rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"born_in": 1, "truncated": [3, 4]},
        {"born_in": 1, "truncated": [4], "truncated_at": "entry"},
    ],
)
def test_a_gamma_stay_of_shape_two_is_two_exponential_states_in_a_panel(options):
    (model, params), (twin, twin_params) = gamma_and_twin()
    visits = np.arange(0, 12, 1.5) + (2 if options else 0)
    late = {"truncated": options["truncated"]} if options else {}
    data = model.simulate(params, 150, covariates={"z": normal}, visits=visits, exact=[4], **late)
    data["state"] = data.state.astype(str)
    data["z"] += 0.1 * data.time
    ours = model.loglik(fm.Panel(data, exact=[4], **options), params)
    coded = fm.Panel(
        data.replace({"state": {"2": "either"}}),
        exact=[4],
        censored={"either": ["2", "2b"]},
        **options,
    )
    assert ours == pytest.approx(twin.loglik(coded, twin_params), abs=2e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_sampled_examinations_and_paths_follow_from_occupancy(engine):
    case = reference("semimarkov")["occupancy"][0]
    model = fm.Model(case["transitions"], reset=case["reset"])
    chances, fractions = np.array(case["occupancy"]), np.array([0.1, 0.5, 1])
    counts = pd.DataFrame([[50, 1, 2], [30, 4, 5], [20, 7, 9]], columns=["a", "b", "c"])
    study = fm.CrossSection(
        counts.assign(age=case["ages"]), "age", ["a", "b", "c"], sampling=list(fractions)
    )
    sampled = chances * fractions / (chances @ fractions)[:, None]
    exact = (counts.to_numpy() * np.log(sampled)).sum()
    assert model.loglik(study, case["params"], engine) == pytest.approx(exact, rel=1e-8)
    paths = pd.DataFrame({"path": ["1", "1>2", "1>2>3"], "n": [3, 2, 5]})
    study = fm.Paths(paths, path="path", count="n", start=0, end=case["ages"][2])
    exact = paths.n @ np.log(chances[2])
    assert model.loglik(study, case["params"], engine) == pytest.approx(exact, rel=1e-8)


def test_a_stay_begun_before_the_first_row_is_taken_up_where_it_was():
    model = fm.Model({"1>2": "weibull"}, reset=True)
    rows = {"subject": 1, "time": [5, 6, 8], "state": [1, 1, 2], "since": 3.5}
    params = {"1>2.rate": 0.2, "1>2.shape": 1.7}
    gathered = 0.2 * np.array([1.5, 2.5, 4.5]) ** 1.7
    exact = np.log(np.exp(-gathered[1]) - np.exp(-gathered[2])) + gathered[0]
    study = fm.Panel(pd.DataFrame(rows), entered="since")
    for engine in ENGINES:
        assert model.loglik(study, params, engine) == pytest.approx(exact)


def test_the_engines_agree_on_scores_with_measurements_misreading_and_a_life_table():

    table = pd.DataFrame({"age": [0, 61.5, 63], "rate": [0.02, 0.05, 0.09]})
    model = fm.Model(
        {"1>2": "weibull", "2>3": "weibull"},
        reset=True,
        misread=["2>1"],
        outcomes={"y": "normal"},
        covariates={"2>3.shape": "z", "y.mean": "z", "2>1.misread": "z"},
        background={"2>3": fm.LifeTable(table, rate="rate", age="age", age_at_0="born")},
    )
    rows = {"subject": 1, "time": [0, 1, 2, 3.3], "state": [1, 1, 2, 3], "born": 60}
    data = pd.DataFrame(rows | {"y": [0.1, 1.2, 0.8, np.nan], "z": [0.3, -1, 0.5, 0.2]})
    study = fm.Panel(data.assign(sure=[1, 0, 0, 1]), exact=[3], confirmed="sure")
    ours, theirs = (bind(study, model, engine, 1) for engine in ENGINES)
    x = np.random.default_rng(0).uniform(0.3, 0.9, (1, len(ours.parameters.names)))
    found, exact = ours.score(x, Order.GRADIENT), theirs.score(x, Order.GRADIENT)
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-8)
    np.testing.assert_allclose(found.gradient, exact.gradient, atol=1e-6)
    assert np.count_nonzero(exact.gradient) == x.size


def test_an_unseen_entry_on_a_cycle_is_refused_for_phases():
    model = fm.Model({"1>2": "weibull", "2>1": "weibull"}, reset=True)
    data = pd.DataFrame({"subject": 1, "time": [0, 1, 2], "state": [1, 2, 1]})
    with pytest.raises(fm.ModelError, match="phases"):
        model.fit(fm.Panel(data))
