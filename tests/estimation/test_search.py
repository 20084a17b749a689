"""The one search: its limit, its remedies and the starts that others propose."""

import cases
import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm.estimation import search
from fastmsm.estimation.newton import Climb, Iteration
from fastmsm.model.families import family_named


@pytest.mark.parametrize("most", [499, 500, 501])
def test_a_climb_that_uses_up_its_iterations_ends_the_search(monkeypatch, most):
    climbs = []

    def endless(objective, space, x, most_iterations, *_, **__):
        climbs.append(most_iterations)
        history = [Iteration("newton", -1e3, x)] * (most_iterations + 1)
        return Climb(x, -1e3, np.zeros(len(x), bool), history, None, "it was still climbing")

    monkeypatch.setattr(search, "maximise_with_halts", endless)
    model, study, _ = cases.colorectal()
    with pytest.warns(fm.ConvergenceWarning):
        model.fit(study, start={"1>2.shape": 3}, max_iter=most)
    assert climbs == [most]


def test_a_family_proposes_starts(monkeypatch):
    model, study, known = cases.colorectal()
    told, starts, maximise = [], [], search.maximise_with_halts

    def restarts(self, values):
        told.append(values["shape"])
        return [{"shape": 7, "rate": np.nan}]

    def watched(objective, space, x, *args, **options):
        starts.append(objective.parameters.as_mapping(x))
        return maximise(objective, space, x, *args, **options)

    monkeypatch.setattr(type(family_named("weibull")), "restarts", restarts, raising=False)
    monkeypatch.setattr(search, "maximise_with_halts", watched)
    fit = model.fit(study)
    assert told == [pytest.approx(known["params"]["1>2.shape"], 1e-5)]
    assert (starts[1]["1>2.shape"], starts[1]["2>3.rate"]) == (7, fit.params["2>3.rate"])
    assert 1e-3 < starts[1]["1>2.rate"] * 60**7 < 1e3


def test_the_higher_of_cavs_two_maxima_under_restarting_clocks():
    known = cases.reference("fits-reset")["cav.weibull"]
    study = fm.Panel(cases.peer_data("cav_smms"), **known["study"]["Panel"])
    with pytest.warns(fm.IdentifiabilityWarning, match="second maximum .mode., lower by 2.81"):
        fit = fm.Model(**known["model"]).fit(study)
    assert fit.loglik == pytest.approx(-1402.9514, abs=1e-3)


def test_a_stay_whose_shape_single_examinations_cannot_tell_is_named():
    model = fm.Model({"1>2": "exponential", "2>3": "weibull"}, reset=True)
    truth = {"1>2.rate": 0.01, "2>3.rate": 0.1, "2>3.shape": 1.5}
    with pytest.warns(fm.IdentifiabilityWarning, match="barely determine 2>3.shape"):
        model.fit(fm.CrossSection(model.simulate(truth, 500, seed=1)))
    watched = model.simulate(truth, 500, visits=[0, 60], exact=True, seed=1)
    assert model.fit(fm.Panel(watched, exact=True)).warnings == []


def test_a_third_parameter_that_runs_off_is_named():
    times = np.random.default_rng(0).uniform(size=200) ** 0.5  # the limit of q going to infinity
    ends = pd.DataFrame({"time": np.minimum(times, 0.8), "state": 1 + (times < 0.8)})
    rows = pd.concat([ends.assign(time=0.0, state=1), ends]).rename_axis("subject").reset_index()
    with pytest.warns(fm.IdentifiabilityWarning, match="1>2.q runs off towards infinity"):
        fit = fm.Model({"1>2": "gengamma"}).fit(fm.Panel(rows, exact=True))
    assert fit.converged
    assert fit.unidentified == ["1>2.mu", "1>2.sigma", "1>2.q"]


def test_a_barely_determined_share_of_stayers_points_to_its_profile():
    model = fm.Model(["1>2"], stayers=[1])
    truth = {"1>2.rate": 0.3, "1.stayers": 0.3}
    with pytest.warns(fm.IdentifiabilityWarning, match=r'fit.profile\("1.stayers"\)'):
        model.fit(fm.Panel(model.simulate(truth, 300, visits=[0, 0.5, 1, 1.5], seed=1)))
    assert model.fit(fm.Panel(model.simulate(truth, 300, visits=[0, 2, 20], seed=1))).warnings == []
