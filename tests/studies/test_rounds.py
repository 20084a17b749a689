"""Rounds of screening against matrix exponentials, and the published Canadian trial."""

import numpy as np
import pandas as pd
import pytest
from cases import peer_data, reference
from numpy.testing import assert_allclose
from scipy.linalg import expm

import fastmsm as fm

MODEL = fm.Model.progressive(3, misread=["2>1"])
PARAMS = {"1>2.rate": 0.004, "2>3.rate": 0.4, "2>1.misread": 0.2}
# Uneven gaps, one round larger than the last, and a last one whose follow-up is not in.
TABLE = pd.DataFrame(
    {
        "time": [50, 52, 55, 56],
        "screened": [20000, 18000, 18500, 15000],
        "detected": [155, 95, 110, 50],
        "interval": [30, 0, 22, None],
    }
)


def chances(table, params=PARAMS):
    onset, surfacing, missed = params.values()
    q = np.array([[-onset, onset, 0], [0, -surfacing, surfacing], [0, 0, 0]])
    now, mix = 0, np.array([1.0, 0, 0])
    for time, interval in zip(table.time, table.interval, strict=True):
        mix = mix @ expm(q * (time - now)) * [1, 1, 0]
        detected, mix, now = (
            mix[1] / mix.sum() * (1 - missed),
            mix / mix.sum() * [1, missed, 0],
            time,
        )
        surfaced = 0 if np.isnan(interval) else (mix @ expm(q))[2]
        yield detected, surfaced, 1 - detected - surfaced


def counts(table):
    found = table[["detected", "interval"]].fillna(0).to_numpy()
    return np.column_stack([found, table.screened - found.sum(axis=1)])


def loglik(table, params=PARAMS):
    return (counts(table) * np.log(np.maximum(list(chances(table, params)), 1e-300))).sum()


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_each_round_is_one_multinomial(engine):
    assert MODEL.loglik(fm.Rounds(TABLE[::-1]), PARAMS, engine) == pytest.approx(
        loglik(TABLE), 1e-10
    )


def test_the_fit_is_the_maximum_and_chi_squared_is_by_round():
    fit = MODEL.fit(fm.Rounds(TABLE))
    best = dict(fit.params[list(PARAMS)])
    for name, step in zip([*best, *best], [1.001] * 3 + [0.999] * 3, strict=True):
        assert loglik(TABLE, best | {name: best[name] * step}) < fit.loglik
    expected = np.array(list(chances(TABLE, best))) * TABLE[["screened"]].to_numpy()
    test, cells = fit.goodness_of_fit(), expected > 0
    assert test.statistic == pytest.approx(
        ((counts(TABLE) - expected)[cells] ** 2 / expected[cells]).sum()
    )
    assert test.df == pytest.approx(7 - 3)
    assert "Rounds: 20000 people in 4 rows" in repr(fit)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_the_bootstrap_agrees_with_the_standard_error(kind):
    fit = fm.Model.progressive(3).fit(fm.Rounds(TABLE.assign(interval=[20, 15, 14, None])))
    assert_allclose(fit.bootstrap(60, kind=kind, seed=1).se, fit.se, rtol=0.3)


def test_groups():
    older = TABLE.assign(time=TABLE.time + 2)
    both = pd.concat([TABLE.assign(arm="a"), older.assign(arm="b")]).sort_values("time")
    for by in "arm", None:
        found = MODEL.loglik(fm.Rounds(both, by=by), PARAMS)
        assert found == pytest.approx(loglik(TABLE) + loglik(older), 1e-10)
    with pytest.raises(fm.DataError, match="tell the groups apart"):
        MODEL.fit(fm.Rounds(both.drop(columns="arm")))
    with pytest.warns(fm.DataWarning, match="far more were screened"):
        MODEL.loglik(fm.Rounds(pd.concat([TABLE, TABLE.assign(time=TABLE.time + 10)])), PARAMS)


def test_what_cannot_be_rounds_is_refused():
    with pytest.raises(fm.DataError, match="row 0: there are more cases than people"):
        fm.Rounds(TABLE.assign(screened=170))
    with pytest.raises(fm.DataError, match="row 1: this round is within the last one's follow"):
        MODEL.fit(fm.Rounds(TABLE[:2], follow=2.5))
    with pytest.raises(fm.ModelError, match="one absorbing state"):
        fm.Model(["1>2", "2>3", "1>4"]).fit(fm.Rounds(TABLE))


@pytest.mark.parametrize("name", reference("fits-rounds"))
def test_reference_fits(name):
    case = reference("fits-rounds")[name]
    study = fm.Rounds(peer_data("cnbss2"), **case["study"]["Rounds"])
    fit = fm.Model(**case["model"]).fit(study, fixed=case.get("fixed"))
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    for parameter, (estimate, _) in case["estimates"].items():
        assert fit.params[parameter] == pytest.approx(estimate, rel=1e-3)


def test_overdiagnosis_warns_that_it_rests_on_a_share_at_its_edge():
    # These rounds need no stayers, yet allow enough of them to multiply the overdiagnosis.
    with pytest.warns(fm.IdentifiabilityWarning, match="2.stayers goes to 0"):
        fit = fm.Model.progressive(3, misread=["2>1"], stayers=[2]).fit(fm.Rounds(TABLE))
    with pytest.warns(fm.IdentifiabilityWarning, match="take 2.stayers as known"):
        fit.screening_outcomes([50, 52], mortality=0.01)
    fit.survival(50, until=2)  # onset does not depend on them
