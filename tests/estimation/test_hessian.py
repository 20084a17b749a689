"""The Hessian is right whether it is differenced along predictors or along every direction."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.estimation.hessian import Hessian, information_at
from fastmsm.likelihood import predictors
from fastmsm.likelihood.separable import separate_parts
from fastmsm.likelihood.threads import kernel_for

MOVES = ["1>2", "2>1", "2>3"]


@pytest.fixture(autouse=True)
def _always_spread(monkeypatch):
    monkeypatch.setattr(predictors, "_WORTHWHILE", 1)


@pytest.fixture(scope="module")
def visits():
    rng, truth = np.random.default_rng(0), dict.fromkeys([f"{move}.rate" for move in MOVES], 0.3)
    truth["2>1.misread"] = 0.1
    data = fm.Model(MOVES, misread=["2>1"]).simulate(truth, 400, 0, visits=range(5), seed=0)
    own = {name: rng.normal(size=401)[data.subject] for name in "ab"}
    return data.assign(
        time=data.time + 1,
        sure=data.time == 0,
        **own,
        year=2010 + data.subject % 3,
        changing=rng.normal(size=len(data)),
    )


@pytest.mark.parametrize("by_parts", [True, False])
def test_the_information_of_dated_moves_by_algebra(monkeypatch, by_parts):
    if not by_parts:
        monkeypatch.setattr("fastmsm.estimation.hessian.separate_parts", lambda _: None)
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(300), rng.normal(size=(300, 3)) + np.array([0, 5, 100])])
    time = rng.exponential(size=300)
    rows = pd.DataFrame(z[:, 1:], columns=list("abc")).rename_axis("subject").reset_index()
    data = pd.concat(
        [rows.assign(time=0.0, state=1), rows.assign(time=time, state=2)], ignore_index=True
    )
    solution = fm.Model(["1>2"], "a + b + c").fit(fm.Panel(data, exact=True)).solution
    expected = np.linalg.inv(z.T * (time * np.exp(z @ solution.x)) @ z)
    np.testing.assert_allclose(solution.covariance.diagonal(), expected.diagonal(), 1e-4)


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
@pytest.mark.parametrize(
    ("family", "formula", "model_options", "fit_options", "n_spread"),
    [
        ("exponential", "a + b + year", {}, {}, 12),
        ("weibull", "a + b", {}, {}, 9),
        (fm.Piecewise([3]), "a + b", {}, {}, 9),
        ("gamma", "a + b", {"effect": "scale"}, {}, 9),
        ("gamma", "a + b", {}, {}, 6),
        ("exponential", "a + changing", {}, {}, 9),
        ("exponential", "a + changing", {"misread": ["2>1"]}, {}, 6),
        ("exponential", "a + b", {"shared": [["1>2:a", "2>3:a"]]}, {}, 8),
        ("exponential", "a + b", {"shared": [["1>2.rate", "2>3.rate"]]}, {}, 3),
        ("exponential", "a + b", {}, {"fixed": {"1>2.rate": 0.3, "2>3:b": 0.1}}, 7),
        ("exponential", "a + b", {}, {"priors": {"1>2.rate": (0.2, 0.3), "2>3:b": (0, 0.1)}}, 9),
    ],
)
def test_spread_rows_agree_with_central_differences(
    visits, family, formula, model_options, fit_options, n_spread
):
    model = fm.Model(
        {"1>2": family, "2>1": "exponential", "2>3": "exponential"}, formula, **model_options
    )
    fit = model.fit(fm.Panel(visits, confirmed="sure"), **fit_options)
    objective, space = fit._problem.objective, fit._problem.space
    x = fit.solution.x + 0.1 * space.basis.sum(axis=1)

    def gradients(points):
        return space.score(objective, np.atleast_2d(points), Order.GRADIENT).gradient

    steps = 1e-4 * space.basis.T
    expected = (gradients(x - steps) - gradients(x + steps)) @ space.basis / 2e-4
    found = Hessian.forward(objective, space, x, gradients(x)[0]).information
    assert len(predictors.spread_rows(objective, x, space.free, 1e-6)[0]) == n_spread
    np.testing.assert_allclose(found, expected, atol=2e-5 * abs(expected).max())


@pytest.mark.filterwarnings("ignore::fastmsm.DataWarning")
@pytest.mark.parametrize(
    ("model_options", "study_options", "n_parts"),
    [
        ({}, {}, 4),
        ({"reset": True}, {}, 4),
        ({"shared": [["1>2:a", "2>3:a"], ["2>1.shape", "2>3.shape"]]}, {}, 2),
        ({}, {"exact": [3]}, None),
        ({}, {"censored": {9: [1, 3]}}, None),
    ],
)
def test_moves_that_are_all_seen_are_differenced_together(model_options, study_options, n_parts):
    moves = [*MOVES, "1>3"]
    truth = dict.fromkeys([f"{move}.rate" for move in moves], 0.3)
    data = fm.Model(moves).simulate(
        truth, 300, visits=range(5), exact=study_options.get("exact", True)
    )
    if "censored" in study_options:
        data = data.assign(state=data.state.mask((data.state == 3) & (data.subject < 99), 9))
    model = fm.Model(dict.fromkeys(moves, "weibull"), "a", **model_options)
    study = fm.Panel(data.assign(a=data.subject % 3), **{"exact": True} | study_options)
    fit = model.fit(study, fixed={"1>3:a": 0})
    objective, space, x = fit._problem.objective, fit._problem.space, fit.solution.x
    parts = separate_parts(objective)
    assert (None if parts is None else len(set(parts))) == n_parts
    points = x + 1e-4 * np.vstack([-space.basis.T, space.basis.T])
    behind, ahead = np.split(objective.score(points, Order.GRADIENT).gradient @ space.basis, 2)
    np.testing.assert_allclose(fit.solution.information(space), (behind - ahead) / 2e-4, atol=0.02)


@pytest.mark.parametrize("family", ["exponential", "gompertz"])
def test_the_kernels_weighted_scores_are_sums_of_each_chains_own(visits, family):
    model = fm.Model(dict.fromkeys(MOVES, family), "a")
    fit = model.fit(fm.Panel(visits))
    (block,), phi = fit._problem.objective.blocks, fit.solution.x
    chunk, rng = block.chunks[0], np.random.default_rng(0)
    chunk = replace(chunk, weight=rng.integers(0, 3, len(chunk.first)).astype(float))
    factors = rng.normal(size=(3, len(chunk.first)))
    with kernel_for(block.layout) as kernel:
        scores = kernel.contributions(chunk, phi, Order.GRADIENT).scores
        found = kernel.weighted_scores(chunk, np.array([phi, phi - 1e4]), factors)
        outer = kernel.score(chunk, phi[None], Order.INFORMATION).information
    np.testing.assert_allclose(found[0], factors * chunk.weight @ scores, atol=1e-10)
    np.testing.assert_allclose(outer, scores.T * chunk.weight @ scores, atol=1e-9)
    assert np.isnan(found[1]).all()


def test_a_weak_direction_is_refined():
    """With one age, only rate * 50^shape is known, and the other curvature is exactly 0."""
    counts = pd.DataFrame({"age": [50], "a": [6e6], "b": [4e6]})
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = fm.Model.progressive(2, "weibull").fit(fm.CrossSection(counts, counts=["a", "b"]))
    objective, space, x = fit._problem.objective, fit._problem.space, fit.solution.x
    gradient = objective.score(x[None], Order.GRADIENT).gradient[0]
    weak, strong = np.linalg.eigvalsh(information_at(objective, space, x, gradient))
    assert abs(weak) < 1e-9 * strong
