"""Where a history may be cut when clocks restart, and the checks of such fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import objective_of

MODEL = fm.Model({"1>2": "exponential", "1>3": "exponential", "2>3": "weibull"}, reset=["2>3"])
TRUTH = {"1>2.rate": 0.3, "1>3.rate": 0.05, "2>3.rate": 0.25, "2>3.shape": 2}
STAY = stats.weibull_min(2, scale=2)


def chance(times, states, columns=(), **options):
    data = pd.DataFrame({"subject": 1, "time": times, "state": states} | dict(columns))
    return pytest.approx(np.exp(MODEL.loglik(fm.Panel(data, **options), TRUTH)), rel=1e-7)


def over_onsets(low, high, then):
    return integrate.quad(lambda u: 0.3 * np.exp(-0.35 * u) * then(u), low, high, epsrel=1e-11)[0]


def test_an_unseen_entry_is_remembered_through_later_visits():
    found = chance([0, 1, 2, 3, 3.5], [1, 1, 2, 2, 3], exact=[3])
    assert found == over_onsets(1, 2, lambda u: STAY.pdf(3.5 - u))
    late = chance([2, 3], [2, 2], born_in=1)
    assert late == over_onsets(0, 2, lambda u: STAY.sf(3 - u))


@pytest.mark.parametrize("exact", [True, [2, 3]])
def test_a_dated_entry_is_carried_on(exact):
    found = chance([0, 1, 2, 2.5, 4], [1, 2, 2, 2, 3], exact=exact)
    assert found == np.exp(-0.35) * 0.3 * STAY.pdf(3)


@pytest.mark.parametrize("exact", [True, [3]])
def test_the_first_state_was_entered_at_the_first_row_or_as_given(exact):
    history = [5, 6, 7], [2, 2, 3]
    assert chance(*history, exact=exact) == STAY.pdf(2)
    given = chance(*history, {"since": [4, None, None]}, exact=exact, entered="since")
    assert given == STAY.pdf(3) / STAY.sf(1)
    with pytest.raises(fm.DataError, match=r"subject 1 needs a time in 'since'.*no later"):
        chance(*history, {"since": 5.5}, entered="since")


@pytest.mark.parametrize("exact", [True, [2, 3]])
def test_someone_who_is_ill_at_entry_and_is_then_watched(exact):
    found = chance([2, 3, 4], [2, 2, 3], exact=exact, born_in=1, truncated=[3])
    alive = np.exp(-0.7) + over_onsets(0, 2, lambda u: STAY.sf(2 - u))
    assert found == over_onsets(0, 2, lambda u: STAY.pdf(4 - u)) / alive


@pytest.mark.parametrize("exact", [True, [1, 2]])
def test_a_cycle_with_every_entry_dated(exact):
    model = fm.Model({"1>2": "weibull", "2>1": "weibull"}, reset=True)
    params = {
        f"{move}.{name}": v for move in ("1>2", "2>1") for name, v in (("rate", 0.25), ("shape", 2))
    }
    data = pd.DataFrame({"subject": 1, "time": [1, 2, 4, 5, 7], "state": [1, 2, 1, 1, 1]})
    expected = STAY.logpdf([1, 2]).sum() + STAY.logsf(3)
    assert model.loglik(fm.Panel(data, exact=exact), params) == pytest.approx(expected)


def test_what_cannot_be_worked_out_is_refused_by_name():
    data = pd.DataFrame({"subject": 1, "time": [0, 1, 2], "state": [1, 2, 2], "kind": [1, 1, 2]})
    looping = fm.Model({"1>2": "weibull", "2>1": "weibull"}, reset=True)
    for study in fm.Panel(data), fm.CrossSection(data[1:], "time"):
        with pytest.raises(fm.ModelError, match=r"cycle.*phases="):
            looping.fit(study)
    with pytest.raises(fm.DataError, match=r"what is dated changes.*reset="):
        longer = fm.Model(
            {"1>2": "weibull", "2>3": "weibull", "3>4": "weibull", "2>4": "weibull"}, reset=True
        )
        longer.fit(fm.Panel(data.assign(state=[1, 2, 4]), obstype="kind"))
    with pytest.raises(fm.ModelError, match=r"entered=.*phases="):
        fm.Model(["1>2"], phases={1: 2}, misread=["1>2", "2>1"]).fit(
            fm.Panel(data.assign(since=-1), entered="since", initial="estimate")
        )
    with pytest.raises(fm.DataError, match="the time is negative, but the weibull hazard"):
        fm.Model({"1>2": "weibull"}, stayers=[1]).fit(
            fm.Panel(data.assign(since=-1), entered="since")
        )


DESIGNS = {
    "deaths": ({"exact": [3]}, {}),
    "every move": ({"exact": True}, {}),
    "late entry": ({"exact": [3], "truncated": [3], "born_in": 1}, {"ages": (1, 3)}),
    "watched from entry": ({"exact": True, "truncated": [3], "born_in": 1}, {"ages": (1, 3)}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_forecasts_and_replicates_keep_the_clock_running(name):
    options, design = DESIGNS[name]
    data = MODEL.simulate(TRUTH, 700, visits=np.arange(5.0), seed=2, **options, **design)
    study = fm.Panel(data, **options)
    fit = MODEL.fit(study, fixed=TRUTH)
    assert fit.goodness_of_fit(by="time").p_value > 0.01
    assert MODEL.fit(study, fixed=TRUTH | {"2>3.shape": 1.3}).goodness_of_fit().p_value < 0.001
    table = fit.prevalence([3, 4])
    np.testing.assert_allclose(table.observed_share, table.expected_share, atol=0.05)

    objective = objective_of(study.check(MODEL))
    x = objective.parameters.read(TRUTH)
    draw, rng = objective.records.redrawer(objective.parameters, x), np.random.default_rng(0)
    scores = [objective_of(draw(rng)).score(x[None], Order.INFORMATION) for _ in range(4)]
    variance = sum(score.information.diagonal() for score in scores)
    assert (abs(sum(score.gradient[0] for score in scores)) < 3.5 * variance**0.5).all()


def test_knots_go_where_the_moves_were_made():
    times = np.arange(1.0, 10)
    moved = pd.DataFrame(
        {"subject": range(12), "time": [*times, 20, 20, 20], "state": [2] * 9 + [1] * 3}
    )
    data = pd.concat([moved.assign(time=0, state=1), moved])
    model = fm.Model({"1>2": fm.Spline(df=2)})
    fit = model.fit(fm.Panel(data, exact=True))
    np.testing.assert_allclose(fit.model.transitions[0].family.knots, [1, 5, 9])
    found, _ = fm.CrossSection(moved, "time").check(model).move_times(0)
    np.testing.assert_array_equal(found, times)
    between, weight = fm.Panel(data).check(model).move_times(0)
    assert np.average(between, weights=weight) == pytest.approx(2.5)


def test_a_stay_has_its_knots_on_its_own_clock():
    data = pd.DataFrame({"subject": 1, "time": [0, 3, 4, 7], "state": [1, 2, 2, 3]})
    assert fm.Panel(data, exact=True).check(MODEL).move_times(2)[0] == [4]
    assert fm.Panel(data, exact=[3]).check(MODEL).move_times(2)[0] == [5.5]


def test_a_lone_measurement_beside_watched_moves_on_a_cycle():
    model = fm.Model({"1>2": "weibull", "2>1": "constant"}, reset=True, outcomes={"y": "poisson"})
    params = {"1>2.rate": 0.25, "1>2.shape": 2, "2>1.rate": 1, "y[1].mean": 2, "y[2].mean": 5}
    data = pd.DataFrame({"subject": [1, 1, 2], "time": [0, 1, 0], "state": [1, 2, 1]})
    found = model.loglik(fm.Panel(data.assign(y=[None, None, 3]), exact=True), params)
    assert found == pytest.approx(STAY.logpdf(1) + stats.poisson.logpmf(3, 2))


FLARES = fm.Model(["1>2", "2>1"], phases={2: 2})
FLARE = {"1>2.rate": 0.6, "2>1.rate": 1.5, "2>1.rate[phase 2]": 0.2, "2.phase[1].rate": 0.4}


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_phases_are_taken_up_where_a_stay_that_has_lasted_leaves_them(engine):
    """On this cycle, being in 2 at the first row is not the same as never having left it."""
    q = np.array([[-0.6, 0.6, 0], [1.5, -1.9, 0.4], [0.2, 0, -0.2]])
    phases = linalg.expm(3 * q[1:, 1:])[0]
    lasted, fresh, ill = np.r_[0, phases / phases.sum()], np.eye(3), np.diag([0, 1, 1])
    rows = {"subject": np.repeat([1, 2, 3], 3), "time": [1, 2, 4] * 3, "since": -2}
    data = pd.DataFrame(rows | {"state": [2, 2, 1, 1, 2, 1, 2, 2, 1]})
    data.loc[data.subject == 3, "since"] = 1
    later = linalg.expm(q) @ ill @ linalg.expm(2 * q)[:, 0]
    found = FLARES.loglik(fm.Panel(data, entered="since"), FLARE, engine)
    assert found == pytest.approx(np.log([lasted @ later, *fresh[:2] @ later]).sum(), rel=1e-9)
    watched = FLARES.loglik(fm.Panel(data[:3], entered="since", exact=True), FLARE, engine)
    assert watched == pytest.approx(np.log(lasted[1:] @ linalg.expm(3 * q[1:, 1:]) @ q[1:, 0]))


def test_those_who_have_stayed_long_are_more_often_stayers():
    model = fm.Model(
        {"1>2": "exponential", "2>3": "weibull"}, {"1.stayers": "z"}, reset=["2>3"], stayers=[1]
    )
    params = {"1>2.rate": 0.5, "1.stayers": 0.5, "1.stayers:z": 1, "2>3.rate": 0.25, "2>3.shape": 2}
    data = pd.DataFrame({"subject": 1, "time": [3, 4], "state": [1, 2], "since": 1, "z": -1})
    movers = np.e * np.exp(-1) / (1 + np.e * np.exp(-1))
    onset = integrate.quad(lambda u: 0.5 * np.exp(-0.5 * u) * STAY.sf(1 - u), 0, 1)[0]
    found = model.loglik(fm.Panel(data, entered="since"), params)
    assert found == pytest.approx(np.log(movers * onset), rel=1e-8)


def test_forecasts_and_replicates_of_phases_begun_before_the_first_row():
    data = FLARES.simulate(FLARE, 3000, ages=6, visits=[0, 0.5, 1], entered=0, seed=3)
    study = fm.Panel(data, entered="entered")
    fit = FLARES.fit(study, fixed=FLARE)
    assert fit.goodness_of_fit(by="time").p_value > 0.01
    assert FLARES.fit(fm.Panel(data), fixed=FLARE).goodness_of_fit(by="time").p_value < 1e-6
    objective = objective_of(study.check(FLARES))
    x = objective.parameters.read(FLARE)
    drawn = objective.records.redrawer(objective.parameters, x)(np.random.default_rng(0))
    for each in objective, objective_of(drawn):
        score = each.score(x[None], Order.INFORMATION)
        assert (abs(score.gradient[0]) < 3.5 * score.information.diagonal() ** 0.5).all()


def test_a_forecast_is_given_the_visit_before_when_everyone_has_three():
    q = linalg.expm(np.array([[-0.6, 0.6, 0], [1.5, -1.9, 0.4], [0.2, 0, -0.2]]))
    data = pd.DataFrame({"subject": 1, "time": [0, 1, 2], "state": 2, "n": 1000})
    table = FLARES.fit(fm.Panel(data, weight="n"), fixed=FLARE).goodness_of_fit().table
    quiet = q[1, 0] + q[1, 1:] @ q[1:, 0] / q[1, 1:].sum()
    assert table["expected"].iloc[0] == pytest.approx(1000 * quiet)
