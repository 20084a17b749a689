"""Panels with measurements, formulas on records, and spells, against sums over true histories."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from panel_algebra import (
    ERRORS,
    MISREAD,
    MOVES,
    OFF,
    PARAMS,
    STAY,
    E,
    Q,
)
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit, logit

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import objective_of

MARKER = fm.Model(MOVES, outcomes={"y": "normal"})
MEANS = PARAMS | {"y[1].mean": 0, "y[1].sd": 1, "y[2].mean": 2, "y[2].sd": 0.8}


def density(y, shift=0):
    return np.append(stats.norm.pdf(y - shift, [0, 2], [1, 0.8]), 0)


def link(gap, kind):
    return {1: expm(Q * gap), 2: expm(STAY * gap) @ (np.eye(3) + OFF), 3: expm(Q * gap) @ OFF}[kind]


def listed(first, factors, links):
    total = 0
    for states in product(range(3), repeat=len(factors)):
        term = first[states[0]] * np.prod([f[s] for f, s in zip(factors, states, strict=True)])
        total += term * np.prod([m[states[i], states[i + 1]] for i, m in enumerate(links)])
    return pytest.approx(np.log(total), abs=1e-8)


def rows(**columns):
    return pd.DataFrame({"subject": 1} | columns)


def test_a_known_first_state_keeps_its_measurement_and_a_death_has_none():
    data = rows(time=[0, 1, 1, 2], state=[2, None, None, 3], y=[1.5, 0.3, 0.7, 99])
    factors = [density(1.5), density(0.3) * density(0.7), [0, 0, 1]]
    expected = listed([0, 1, 0], factors, [link(1, 1), link(1, 3)])
    assert MARKER.loglik(fm.Panel(data, exact=[3]), MEANS) == expected
    assert MARKER.loglik(fm.Panel(data[:1], exact=[3]), MEANS) == listed([0, 1, 0], factors[:1], [])


def test_a_covariate_is_needed_only_where_it_acts():
    on = {"y.mean": "u", "1>3": "v"}
    model = fm.Model(MOVES, on, outcomes={"y": "normal"})
    params = MEANS | {"y[1].mean:u": 0.5, "y[2].mean:u": 0.5, "1>3:v": 0}
    data = rows(time=[0, 1, 3], y=[1, None, 2.5], u=[1, None, 3], v=[1, 2, None])
    factors = [density(1, 0.5), [1, 1, 0], density(2.5, 1.5)]
    study = fm.Panel(data, state=None, exact=[3], initial=[0.5, 0.5, 0])
    assert model.loglik(study, params) == listed([0.5, 0.5, 0], factors, [link(1, 1), link(2, 1)])


def test_misreading_takes_the_covariates_of_its_own_row():
    model = fm.Model(MOVES, {"2>1.misread": "u"}, misread=["2>1"])
    params = PARAMS | {"2>1.misread": 0.2, "2>1.misread:u": 0.7}
    data = rows(time=[0, 1, 2], state=[2, 1, 3], u=[None, 2, None], sure=[1, 0, 0])
    factors = [[0, 1, 0], [1, expit(logit(0.2) + 1.4), 0], [0, 0, 1]]
    found = model.loglik(fm.Panel(data, exact=[3], confirmed="sure"), params)
    assert found == listed([0, 1, 0], factors, [link(1, 1), link(1, 3)])


@pytest.mark.parametrize(
    ("model", "study", "message"),
    [
        (MARKER, fm.CrossSection(rows(age=[1], state=1, y=0)), "outcomes=.*Use a Panel"),
        (MARKER, fm.Paths(rows(path=["1"], count=1, y=0)), "outcomes=.*Use a Panel"),
        (MISREAD, fm.Panel(rows(time=[0, 1]), state=None), "state=None needs"),
        (MISREAD, fm.Panel(rows(time=[0, 1])), "no column 'state'"),
        (fm.Model(MOVES, {"initial": "u"}), fm.Panel(rows(time=[0, 1], state=1, u=1)), "estimate"),
    ],
)
def test_what_would_be_ignored_is_refused(model, study, message):
    with pytest.raises((fm.ModelError, fm.DataError), match=message):
        model.fit(study)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("kinds", [[1, 2, 2, 1], [2, 1, 3, 2], [2, 2, 1, 3]])
def test_spells_within_a_hidden_history(kinds, engine):
    times, states, ys = [0, 1, 1.5, 3, 4], [1, 2, 1, 2, 2], [0.1, 2, -1, 400, 1]
    links = [link(gap, kind) for gap, kind in zip(np.diff(times), kinds, strict=True)]
    data, mix = rows(time=times, state=states, y=ys, kind=[1, *kinds]), [0.7, 0.3, 0]
    study = fm.Panel(data, obstype="kind", initial="estimate")
    params = ERRORS | {"2.initial": 0.3}
    assert MISREAD.loglik(study, params, engine) == listed(mix, E.T[np.array(states) - 1], links)
    blank = fm.Panel(
        data.assign(y=data.y.clip(upper=9)), state=None, obstype="kind", exact=[3], initial=mix
    )
    assert MARKER.loglik(blank, MEANS, engine) == listed(
        mix, [density(min(y, 9)) for y in ys], links
    )

    objective = objective_of(study.check(MISREAD), engine)
    x, steps = objective.parameters.read(params), 1e-5 * np.eye(len(params))
    slopes = [(objective.loglik(x + h) - objective.loglik(x - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(
        objective.score(x[None], Order.GRADIENT).gradient[0], slopes, atol=1e-6
    )
    np.testing.assert_allclose(objective.unit_scores(x)[0], slopes, atol=1e-6)


def test_dated_illness_after_late_entry_with_misreading():
    moves = ["1>2", "2>3", "2>4", "3>4"]
    model = fm.Model(moves, misread=["2>1"])
    truth = dict(zip([f"{m}.rate" for m in moves], [0.2, 0.3, 0.1, 0.4], strict=True))
    truth["2>1.misread"] = 0.2
    options = {"exact": [3, 4], "truncated": [4]}
    data = model.simulate(truth, 1500, ages=(1, 4), visits=[0, 1, 2, 3], seed=1, **options)
    fit = model.fit(fm.Panel(data, born_in=1, **options))
    assert (abs(fit.params - pd.Series(truth)) < 3 * fit.se).all()
    assert fit.goodness_of_fit(by="time").p_value > 0.01
    for kind in "parametric", "subject":
        spread = fit.bootstrap(12, kind=kind, seed=1).params.std()
        np.testing.assert_allclose(spread, fit.se, rtol=0.6)


def with_marker(n, seed):
    rng = np.random.default_rng(seed)
    data = fm.Model(MOVES).simulate(PARAMS, n, visits=np.arange(6.0), exact=[3], seed=seed)
    alive, ill = data.state < 3, data.state == 2
    y = rng.normal(2 * ill, 1 - 0.2 * ill)
    return data.assign(
        y=np.where(alive & (rng.random(len(y)) < 0.8), y, np.nan), state=data.state.mask(alive)
    )


def test_forecasts_and_replicates_follow_the_measurements():
    study = fm.Panel(with_marker(2000, 0), exact=[3], initial={1: 1})
    fit = MARKER.fit(study, fixed=MEANS)
    test, table = fit.goodness_of_fit(by="time"), fit.prevalence([2, 5])
    assert test.p_value > 0.01
    np.testing.assert_allclose(table.observed_share, table.expected_share, atol=0.03)
    assert MARKER.fit(study, fixed=MEANS | {"1>2.rate": 0.2}).goodness_of_fit().p_value < 1e-4

    objective = objective_of(study.check(MARKER))
    parameters, x = objective.parameters, objective.parameters.read(MEANS)
    again = objective.records.redrawer(parameters, x)(np.random.default_rng(0))
    assert again.is_measured.sum() == pytest.approx(objective.records.is_measured.sum(), rel=0.04)
    score = objective_of(again).score(x[None], Order.INFORMATION)
    assert (abs(score.gradient[0]) < 3.5 * score.information.diagonal() ** 0.5).all()
