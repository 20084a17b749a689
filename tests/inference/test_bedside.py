"""New people under a fit: their states, their likeliest histories, and residuals."""

from itertools import product

import matplotlib
import numpy as np
import pandas as pd
import pytest
from outcome_cases import (
    DISTRIBUTIONS,
    generator,
    hidden,
    joint_by_hand,
    log_factor_of,
    two_states,
)
from scipy import stats
from scipy.special import softmax

import fastmsm as fm
from fastmsm.likelihood.binding import bind

PATIENTS = pd.DataFrame(
    {"subject": list("aaaab"), "time": [0, 1, 1.5, 4, 2], "y": [11, 13.5, None, 12, 14]},
    index=[5, 3, 8, 1, 0],
)


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    model, _, data = two_states("normal")
    path = tmp_path_factory.mktemp("fits") / "fit.json"
    model.fit(hidden(data, initial=[0.9, 0.1])).save(path)
    return fm.load(path)


def test_a_loaded_fit_decodes_new_people_even_from_one_row(loaded):
    params, study = loaded.params.to_dict(), hidden(PATIENTS, initial=[0.9, 0.1])
    chances, factor = loaded.smoothed_states(study), log_factor_of("normal", params)
    assert list(chances.index) == list(PATIENTS.index)
    for last, rows in ((1, PATIENTS[:4]), (0, PATIENTS[4:])):
        now = softmax(joint_by_hand(generator(params, 2), rows, [0.9, 0.1], factor)[-1])
        np.testing.assert_allclose(chances.loc[last, ["1", "2"]].astype(float), now, 1e-9)

    def chance_of(route):
        only = dict(
            zip(PATIENTS["time"], np.where(np.eye(2), 0, -np.inf)[list(route)], strict=False)
        )
        joint = joint_by_hand(
            generator(params, 2), PATIENTS[:4], [0.9, 0.1], lambda r: factor(r) + only[r["time"]]
        )
        return joint[-1].max()

    best = max(product([0, 1], repeat=4), key=chance_of)
    assert list(loaded.viterbi(study)["state"][:4]) == [str(r + 1) for r in best]


def test_a_residual_is_the_normal_quantile_of_the_forecast(loaded):
    params, rows = loaded.params.to_dict(), PATIENTS[:4]
    found = loaded.residuals(hidden(rows, initial=[0.9, 0.1]))
    unmeasured, factor = rows.assign(y=[11, 13.5, None, None]), log_factor_of("normal", params)
    chances = softmax(joint_by_hand(generator(params, 2), unmeasured, [0.9, 0.1], factor)[-1])
    means, sds = ([params[f"y[{r}].{p}"] for r in (1, 2)] for p in ("mean", "sd"))
    assert list(found.index) == [5, 3, 1]
    assert found.loc[1, "expected"] == pytest.approx(chances @ means)
    below = chances @ stats.norm(means, sds).cdf(12)
    assert found.loc[1, "residual"] == pytest.approx(stats.norm.ppf(below))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_residuals_are_standard_normal_only_under_the_truth(name):
    model, truth, data = two_states(name, n=500)
    swapped = {
        p.replace("[1]", "[0]").replace("[2]", "[1]").replace("[0]", "[2]"): v
        for p, v in truth.items()
    }
    right, wrong = (model.fit(hidden(data), fixed=p).residuals() for p in (truth, swapped))
    assert stats.kstest(right["residual"], "norm").pvalue > 0.002
    assert stats.kstest(wrong["residual"], "norm").pvalue < 1e-6


@pytest.mark.parametrize("options", [{}, {"reset": ["2>3"]}, {"phases": {2: 2}}])
def test_decoding_where_the_time_in_a_state_matters(options):
    family = "exponential" if "phases" in options else "weibull"
    moves = {"1>2": "exponential", "2>3": family, "3>4": "exponential"}
    model = fm.Model(moves, outcomes={"y": "normal"}, **options)
    rows = pd.DataFrame({"subject": 1, "time": [0, 1, 2, 3.5, 4], "y": [0, 0.6, 1.6, 1.2, 1.9]})
    study = hidden(rows, exact=[4])
    names = bind(study, model, "compiled", 1).parameters.names
    params = {name: 2.5 if "shape" in name else 0.3 + 0.1 * i for i, name in enumerate(names)}
    params |= {f"y[{r}].mean": r - 1 for r in (1, 2, 3)}
    routes = np.array(
        [r for r in product([1, 2, 3], repeat=5) if list(r) == sorted(r) and r[0] == 1]
    )
    logs = [model.loglik(fm.Panel(rows.assign(state=r), exact=[4]), params) for r in routes]
    fit = model.fit(study, fixed=params)
    expected = np.einsum("r,rts->ts", softmax(logs), np.eye(3)[routes - 1])
    np.testing.assert_allclose(fit.smoothed_states()[["1", "2", "3"]], expected, atol=1e-7)
    assert list(fit.viterbi()["state"]) == list(map(str, routes[np.argmax(logs)]))
    cut = model.fit(hidden(rows.assign(y=[0, 0.6, 1.6, None, None])[:4], exact=[4]), fixed=params)
    foreseen = cut.smoothed_states()[["1", "2", "3"]].iloc[-1] @ np.arange(3)
    assert fit.residuals()["expected"].iloc[3] == pytest.approx(foreseen, 1e-6)


@pytest.mark.parametrize("name", ["normal", "poisson", "categorical"])
def test_the_states_distributions_add_up_to_the_data(name):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    model, _, data = two_states(name)
    fit = model.fit(hidden(data))
    x, total = fit.plot("outcomes").lines[-1].get_data()
    assert total.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
    drawn = np.concatenate([line.get_xdata() for line in fit.plot("history", subject=7).lines[1:3]])
    assert set(drawn) == set(range(6))
    assert abs(np.subtract(*fit.plot("residuals").lines[0].get_data())).mean() < 0.15
    pyplot.close("all")


def test_first_states_that_the_fit_never_estimated_are_not_made_up(loaded):
    with pytest.raises(fm.ModelError, match="estimated no first states"):
        loaded.smoothed_states(hidden(PATIENTS, initial="estimate"))
