"""Outcomes of screening, against reference values, closed forms and a plain simulation."""

import math
from itertools import pairwise

import cases
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import fastmsm as fm

SCREENS = [50, 52, 55, 56, 60]
THREE = fm.Model.progressive(3, misread=["2>1"])
TRUTH = {"1>2.rate": 0.02, "2>3.rate": 0.4, "2>1.misread": 0.2}
AGES = np.arange(0, 100, 5)
DEATHS = pd.DataFrame({"age": AGES, "hazard": 1e-3 * np.exp(0.06 * AGES)})
TABLE = fm.LifeTable(DEATHS, rate="hazard", age="age")


def values(table):
    return table["estimate"].tolist()


@pytest.mark.parametrize("case", cases.reference("policy"))
def test_reference_values(case):
    rows = cases.peer_data("minnesota").query(case["mortality_rows"])
    table = fm.Model(**case["model"]).screening_outcomes(
        case["params"], case["screens"], fm.LifeTable(rows, rate="hazard", age="age")
    )
    assert dict(zip(table.quantity, table.estimate, strict=True)) == approx(
        case["outcomes"], rel=1e-7
    )


@pytest.mark.parametrize("deaths", [0, 0.03, 5])
@pytest.mark.parametrize("leaving", [1e-3, 0.4, 40])
def test_constant_rates_by_algebra(leaving, deaths):
    def later(well, hidden, t):
        onset = well * 0.02 * (math.exp(-0.02 * t) - math.exp(-leaving * t)) / (leaving - 0.02)
        return np.array([well * math.exp(-0.02 * t), hidden * math.exp(-leaving * t) + onset])

    first = later(1, 0, 50) / later(1, 0, 50).sum()
    missed = first * [1, 0.2]
    second = later(*missed, 2) * math.exp(-2 * deaths)
    found = 0.8 * (first[1] + second[1])
    between = integrate.quad(
        lambda t: leaving * later(*missed, t)[1] * math.exp(-deaths * t), 0, 2, epsabs=1e-15
    )[0]
    over = found * deaths / (leaving + deaths)
    expected = [1 + second.sum(), found, between, over, 1 / (leaving + deaths)]
    table = THREE.screening_outcomes(TRUTH | {"2>3.rate": leaving}, [50, 52], deaths)
    assert values(table) == approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(("onset", "stay"), [(0.3, 0.2), (1, 0.5), (25, 1.5), (3, 30)])
def test_one_screen_under_poles_and_peaks(onset, stay):
    """With no deaths, the lead time is the mean of what is left of the stay."""
    model = fm.Model({"1>2": "weibull", "2>3": "weibull"}, reset=["2>3"])
    params = {
        "1>2.rate": 55.0**-onset,
        "1>2.shape": onset,
        "2>3.rate": 3.0**-stay,
        "2>3.shape": stay,
    }
    law = stats.weibull_min(onset, scale=55)

    def over_onsets(of_spent):
        def at(share):
            return of_spent(max(50 - law.ppf(share), 0))

        cuts = law.cdf([0, 25, 44, 46.5, 47.5, 49, 49.99, 50])
        return sum(
            integrate.quad(at, *ends, epsabs=1e-13, epsrel=1e-11)[0] for ends in pairwise(cuts)
        )

    hidden = over_onsets(lambda t: math.exp(-((t / 3) ** stay)))
    left = (
        3
        * special.gamma(1 + 1 / stay)
        * over_onsets(lambda t: special.gammaincc(1 / stay, (t / 3) ** stay))
    )
    expected = [1, hidden / (hidden + law.sf(50)), 0, 0, left / hidden]
    assert values(model.screening_outcomes(params, 50)) == approx(expected, rel=2e-8, abs=1e-12)


def test_a_gamma_stay_of_shape_2_is_two_states_and_two_phases():
    gamma = fm.Model({"1>2": "exponential", "2>3": "gamma"}, misread=["2>1"], reset=["2>3"])
    one = gamma.screening_outcomes(TRUTH | {"2>3.shape": 2}, SCREENS, TABLE)
    row = fm.Model.progressive(4, misread=["2>1", "3>1"])
    two = row.screening_outcomes(TRUTH | {"3>4.rate": 0.4, "3>1.misread": 0.2}, SCREENS, TABLE)
    phased = fm.Model(["1>2", "2>3"], misread=["2>1"], phases={2: 2})
    params = TRUTH | {"2>3.rate": 0, "2.phase[1].rate": 0.4, "2>3.rate[phase 2]": 0.4}
    assert values(one) == approx(values(two), rel=1e-8)
    assert values(phased.screening_outcomes(params, SCREENS, TABLE)) == approx(
        values(two), rel=1e-8
    )


def test_everything_at_once_against_a_simulation():
    """Two restarting stays, stayers, a death in the model and a sensitivity that rises with age."""
    moves = {"1>2": "gompertz", "2>3": "weibull", "3>4": "lognormal", "3>5": "exponential"}
    model = fm.Model(
        moves,
        {"2>1.misread": "I(age - 55)"},
        misread=["2>1", "3>1"],
        reset=["2>3", "3>4"],
        stayers=[2],
    )
    params = {"1>2.rate": 2e-3, "1>2.shape": 0.05, "2>3.rate": 0.5, "2>3.shape": 0.7}
    params |= {"3>4.meanlog": 1, "3>4.sdlog": 0.5, "3>5.rate": 0.05, "2.stayers": 0.15}
    params |= {"2>1.misread": 0.5, "2>1.misread:I(age - 55)": -0.3, "3>1.misread": 0.1}
    rng, n = np.random.default_rng(0), 1_000_000
    onset = np.log1p(rng.exponential(size=n) * 0.05 / 2e-3) / 0.05
    late = onset + np.where(
        rng.random(n) < 0.15, np.inf, (rng.exponential(size=n) / 0.5) ** (1 / 0.7)
    )
    surfaces, killed = late + rng.lognormal(1, 0.5, n), late + rng.exponential(20, n)
    gathered = np.cumsum([0, *5 * DEATHS.hazard[10:], 1e3 * DEATHS.hazard.iloc[-1]])
    death = np.minimum(
        killed, np.interp(rng.exponential(size=n), gathered, [*AGES[10:], 100, 1100])
    )
    attended, found = np.zeros(n), np.full(n, np.inf)
    for age in SCREENS:
        comes = (np.minimum(surfaces, death) > age) & np.isinf(found)
        chance = np.where(late < age, 0.9, (onset < age) * special.expit(0.3 * (age - 55)))
        attended += comes
        found[comes & (rng.random(n) < chance)] = age
    is_found, lives = np.isfinite(found), surfaces < death
    draws = [attended, is_found, ~is_found & lives & (surfaces < 60), is_found & ~lives]
    draws = [
        *(d[attended > 0] for d in draws),
        surfaces[is_found & lives] - found[is_found & lives],
    ]
    table = model.screening_outcomes(params, SCREENS, TABLE, clinical=4)
    for value, draw in zip(table.estimate, draws, strict=True):
        assert value == approx(draw.mean(), abs=4 * stats.sem(draw))


@pytest.fixture(scope="module")
def fit():
    rows = THREE.simulate(TRUTH, 3000, ages=50, visits=[0, 2, 4], exact=[3], truncated=[3])
    return THREE.fit(fm.Panel(rows, born_in=1, truncated=[3], exact=[3]))


def test_schedules_together_are_as_each_alone_and_differ_with_their_covariance(fit):
    schedules = {"yearly": range(50, 61), "late": [53.5, 58, 66]}
    table = fit.screening_outcomes(schedules, TABLE).set_index(["schedule", "quantity"])
    for name, screens in schedules.items():
        alone = fit.screening_outcomes(screens, TABLE).iloc[:, 1:]
        assert table.loc[name].iloc[:, :4].to_numpy() == approx(alone.to_numpy(), rel=1e-6)

    def gap(params):
        one, other = (
            THREE.screening_outcomes(params, s, TABLE).estimate for s in schedules.values()
        )
        return (other - one).to_numpy()

    slopes = np.array(
        [gap(fit.params + step) - gap(fit.params - step) for step in 1e-6 * np.eye(3)]
    )
    errors = np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)) / 2e-6
    assert list(table.loc["late", "difference"]) == approx(gap(fit.params), rel=1e-7)
    assert list(table.loc["late", "difference_se"]) == approx(errors, rel=1e-4)
    assert (table.loc["yearly"].filter(like="difference") == 0).all(axis=None)


def test_each_person_has_their_own_mortality_and_an_average_pools_the_detected():
    both = pd.concat([DEATHS.assign(sex="f"), DEATHS.assign(sex="m", hazard=3 * DEATHS.hazard)])
    table = fm.LifeTable(both, rate="hazard", age="age", by=["sex"])
    each = THREE.screening_outcomes(TRUTH, SCREENS, table, {"sex": ["f", "m"]}).estimate.to_numpy()
    women, men = each.reshape(2, 5)
    assert women == approx(values(THREE.screening_outcomes(TRUTH, SCREENS, TABLE)))
    mean = THREE.screening_outcomes(TRUTH, SCREENS, table, {"sex": ["f", "m"]}, average=True)
    lead = np.average([women[4], men[4]], weights=[women[1] - women[3], men[1] - men[3]])
    assert values(mean) == approx([*(women + men)[:4] / 2, lead])
    gaps = THREE.screening_outcomes(TRUTH, SCREENS, table, {"sex": "m"}, versus={"sex": "f"})
    assert values(gaps)[::2] == approx(men - women)
    with pytest.raises(fm.ModelError, match="No value is given for the covariate sex"):
        THREE.screening_outcomes(TRUTH, SCREENS, table)


def test_an_infinite_lead_time_is_warned_of():
    model = fm.Model({"1>2": "exponential", "2>3": "loglogistic"}, reset=["2>3"])
    with pytest.warns(fm.ConvergenceWarning, match="no finite mean"):
        model.screening_outcomes({"1>2.rate": 0.02, "2>3.rate": 1, "2>3.shape": 0.8}, 50)


def test_the_plot_shows_each_schedule(fit):
    from fastmsm.report.plots import screening, style

    schedules = [range(50, 71), range(50, 71, 3)]
    with style.off_screen():
        ax = screening.plot_screening(fit._predictor, screens=schedules, mortality=TABLE)
    table = fit.screening_outcomes(schedules, TABLE).estimate.to_numpy().reshape(2, 5)
    assert ax.lines[2].get_xydata() == approx(table[:, [0, 3]] * [1, 1000])
    assert [text.get_text() for text in ax.texts] == ["50 to 70 every 1", "50 to 68 every 3"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"screens": [52, 50]}, "increasing order"),
        ({"screens": []}, "increasing order"),
        ({"screens": {"a": [50, math.inf]}}, "increasing order"),
        ({"screens": [50], "start": 60}, "before the start"),
        ({"screens": [50], "mortality": DEATHS}, "must be a table"),
        ({"screens": [50], "clinical": 2}, "a detectable one"),
        ({"screens": [50], "age": "age"}, "no misreading depends"),
        ({"screens": [50], "changes": {5: {}}}, "takes no changes="),
    ],
)
def test_bad_programmes_are_refused(arguments, message):
    with pytest.raises(fm.ModelError, match=message):
        THREE.screening_outcomes(TRUTH, **arguments)
