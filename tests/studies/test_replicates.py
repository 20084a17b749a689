"""Redrawn data follow the model and keep the design.

Data from the model have a score of mean 0, whose variance is the information of the design.
"""

import cases
import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import objective_of
from fastmsm.studies.panel.history_checks import check_histories

N = 1500
RATES = {"1>2.rate": 0.25, "2>3.rate": 0.4, "1>3.rate": 0.08}
PLAIN = fm.Model(["1>2", "2>3", "1>3"])
MISREAD = fm.Model(["1>2", "2>3", "1>3"], misread=["1>2", "2>1"])
ERRORS = RATES | {"1>2.misread": 0.1, "2>1.misread": 0.2}


def ragged(rng, n):
    return np.cumsum(rng.uniform(0.5, 1.5, (n, 5)), axis=1)


def panel(model=PLAIN, truth=RATES, edit=lambda d: d, design=(), **options):
    data = model.simulate(truth, N, visits=ragged, exact=options.get("exact", ()), **dict(design))
    data = edit(data)
    return model, truth, fm.Panel(data, **options)


def examined(model=PLAIN, truth=RATES, edit=lambda d: d, transform=None, censored=None, **design):
    data = edit(model.simulate(truth, N, ages=(1, 6), **design))
    return model, truth, fm.CrossSection(data, transform=transform, censored=censored, **design)


def last_alive_censored(d):
    return d.assign(state=d.state.mask(~d.subject.duplicated(keep="last") & (d.state < 3), 9))


def by_obstype():
    data = PLAIN.simulate(RATES, N, visits=ragged, exact=[3])
    return data.assign(kind=np.where(data.state == 3, 3, 1))


def read_twice(d):
    alive = d[d.state < 3]
    return pd.concat([d, alive.assign(state=np.random.default_rng(0).integers(1, 3, len(alive)))])


def until_found(d):
    return d[d.state.eq(2).groupby(d.subject).transform(lambda s: s.cumsum() - s) == 0]


DESIGNS = {
    "sampled": lambda: examined(sampling=[0.3, 1, 0.6]),
    "truncated and misread": lambda: examined(MISREAD, ERRORS, truncated=[3]),
    "never staged": lambda: examined(
        edit=lambda d: d.replace({"state": {2: 9, 3: 9}}), censored={9: [2, 3]}
    ),
    "transformed": lambda: examined(transform=lambda p: p @ (0.7 * np.eye(3) + 0.1)),
    "paths": lambda: (*cases.cirrhosis()[:1], cases.cirrhosis()[2]["params"], cases.cirrhosis()[1]),
    "visits": panel,
    "deaths": lambda: panel(exact=[3]),
    "all exact": lambda: panel(exact=True),
    "dated illness": lambda: panel(exact=[2, 3]),
    "dated illness and alive": lambda: panel(
        edit=last_alive_censored, exact=[2, 3], censored={9: [1, 2]}
    ),
    "dated illness after entry": lambda: panel(
        design={"truncated": [3]}, born_in=1, truncated=[3], exact=[2, 3]
    ),
    "deaths by obstype": lambda: (PLAIN, RATES, fm.Panel(by_obstype(), obstype="kind")),
    "two readers": lambda: panel(MISREAD, ERRORS, read_twice, exact=[3], born_in=1),
    "deaths from birth": lambda: panel(exact=[3], born_in=1),
    "alive at the end": lambda: panel(
        edit=last_alive_censored, exact=[3], censored={9: [1, 2]}, born_in=1
    ),
    "entry": lambda: panel(design={"truncated": [3]}, born_in=1, truncated=[3], exact=[3]),
    "every": lambda: panel(
        MISREAD, ERRORS, lambda d: d[d.state < 3], born_in=1, truncated=[3], truncated_at="every"
    ),
    "confirmed": lambda: panel(
        MISREAD, ERRORS, lambda d: d.assign(c=~d.subject.duplicated()), confirmed="c"
    ),
    "initial": lambda: panel(
        MISREAD, ERRORS | {"2.initial": 0.2, "3.initial": 0.1}, initial="estimate"
    ),
    "changing covariate": lambda: panel(
        fm.Model(["1>2", "2>3", "1>3"], covariates={"1>2": "z"}),
        RATES | {"1>2:z": 0.7},
        lambda d: d.assign(z=np.arange(len(d)) % 2),
        {"covariates": {"z": 0}},
        exact=[3],
    ),
}


def prepared(model, truth, study):
    objective = objective_of(study.check(model))
    return objective, objective.parameters, objective.parameters.read(truth)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_score_of_redrawn_data_has_mean_zero(name):
    objective, parameters, x = prepared(*DESIGNS[name]())
    draw, rng = objective.records.redrawer(parameters, x), np.random.default_rng(0)
    gradient = variance = 0
    for _ in range(25):
        records = draw(rng)
        score = objective_of(records, parameters=parameters).score(x[None], Order.INFORMATION)
        assert np.isfinite(score.loglik[0])
        gradient, variance = gradient + score.gradient[0], variance + score.information.diagonal()
    assert records.weight.sum() == objective.n_people
    assert (abs(gradient) <= 3.5 * variance**0.5 + 1e-6).all()
    if records.kind == "Panel":
        check_histories(records)


@pytest.mark.parametrize("exact", [(), [3], True])
@pytest.mark.parametrize("visits", [ragged, [0, 1, 2, 4, 7]])
def test_those_who_died_get_the_follow_up_they_would_have_had(exact, visits):
    def study(seed):
        data = PLAIN.simulate(RATES, 6000, visits=visits, exact=exact, seed=seed)
        return fm.Panel(data, exact=exact)

    def sizes(records):
        return [len(records.time), np.diff(records.time)[~records.is_first[1:]].sum()]

    objective, parameters, x = prepared(PLAIN, RATES, study(0))
    again = [objective.records.redrawer(parameters, x)(np.random.default_rng(i)) for i in range(3)]
    fresh = [study(i).check(PLAIN) for i in range(3)]
    means = (np.mean([sizes(records) for records in some], axis=0) for some in (again, fresh))
    np.testing.assert_allclose(*means, rtol=0.02)


def test_what_the_design_never_shows_is_not_shown():
    objective, parameters, x = prepared(*DESIGNS["never staged"]())
    assert set(objective.records.redrawer(parameters, x)(np.random.default_rng(0)).code) == {0, 3}
    objective, parameters, x = prepared(*panel(edit=until_found, born_in=1))
    again = objective.records.redrawer(parameters, x)(np.random.default_rng(0))
    assert (again.code[~np.roll(again.is_first, -1)] == 0).all()
    assert len(again.code) == pytest.approx(len(objective.records.code), rel=0.06)


def test_what_cannot_be_redrawn_is_refused():
    weighted = fm.CrossSection(pd.DataFrame({"age": [1], "state": 1, "w": 0.5}), weight="w")
    objective, parameters, x = prepared(PLAIN, RATES, weighted)
    with pytest.raises(fm.ModelError, match="not whole numbers"):
        objective.records.redrawer(parameters, x)
