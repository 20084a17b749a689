"""The one search: its limit, its remedies and the starts that others propose."""

import cases
import numpy as np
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

    monkeypatch.setattr(search, "maximise", endless)
    model, study, _ = cases.colorectal()
    with pytest.warns(fm.ConvergenceWarning):
        model.fit(study, start={"1>2.shape": 3}, max_iter=most)
    assert climbs == [most]


def test_a_family_proposes_starts(monkeypatch):
    model, study, known = cases.colorectal()
    told, starts, maximise = [], [], search.maximise

    def restarts(self, values):
        told.append(values["shape"])
        return [{"shape": 7, "rate": np.nan}]

    def watched(objective, space, x, *args, **options):
        starts.append(objective.parameters.as_mapping(x))
        return maximise(objective, space, x, *args, **options)

    monkeypatch.setattr(type(family_named("weibull")), "restarts", restarts, raising=False)
    monkeypatch.setattr(search, "maximise", watched)
    fit = model.fit(study)
    assert told == [pytest.approx(known["params"]["1>2.shape"], 1e-5)]
    assert (starts[1]["1>2.shape"], starts[1]["2>3.rate"]) == (7, fit.params["2>3.rate"])
    assert 1e-3 < starts[1]["1>2.rate"] * 60**7 < 1e3
