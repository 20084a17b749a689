"""What rests on a few people, or on a likelihood that is no parabola, is said to."""

import cases
import numpy as np
import pandas as pd
import pytest

import fastmsm as fm


def with_recoveries(people, times_each=1, weight=1):
    truth = {"1>2.rate": 0.2, "2>3.rate": 0.3}
    data = fm.Model.progressive(3).simulate(truth, 300, visits=[0, 1, 2, 4], seed=1).assign(n=1)
    states = [1, 2] * times_each + [1]
    own = pd.DataFrame({"time": range(len(states)), "state": states, "n": weight})
    data = pd.concat([data, *(own.assign(subject=-i) for i in range(people))], ignore_index=True)
    return fm.Panel(data, weight="n")


@pytest.mark.parametrize(
    ("design", "words"),
    [((1,), "one person"), ((2,), "two people"), ((1, 3), "one person"), ((1, 1, 2), "two people")],
)
def test_a_move_that_rests_on_one_or_two_people(design, words):
    with pytest.warns(fm.IdentifiabilityWarning, match=f"The move 2>1 rests on {words}. Check"):
        fm.Model(["1>2", "2>1", "2>3"]).fit(with_recoveries(*design))


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ((3,), {}),
        ((1, 1, 3), {}),
        ((1,), {"fixed": {"2>1.rate": 0.01}}),
        ((1,), {"priors": {"2>1.rate": (1e-4, 0.1)}}),
    ],
)
def test_three_people_or_outside_knowledge_are_enough(design, options):
    fit = fm.Model(["1>2", "2>1", "2>3"]).fit(with_recoveries(*design), **options)
    assert "rests on" not in " ".join(fit.warnings)


def test_three_people_who_all_move_are_not_taken_for_two():
    rows = {"subject": [1, 1, 2, 2, 3, 3], "time": [0, 0.01, 0, 1, 0, 2], "state": [1, 2] * 3}
    assert fm.Model(["1>2"]).fit(fm.Panel(pd.DataFrame(rows), exact=True)).warnings == []


def screened(n, seed):
    model = fm.Model.progressive(3, misread=["2>1"])
    truth = {"1>2.rate": 0.012, "2>3.rate": 0.3, "2>1.misread": 0.2}
    data = model.simulate(truth, n, 60, seed=seed, visits=[0, 2, 4], exact=[3], truncated=[3])
    found = data["state"] == 2
    data = data[found.groupby(data["subject"]).cumsum() == found]
    return model.fit(fm.Panel(data, exact=[3], born_in=1, truncated=[3]))


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
def test_a_small_screening_study_is_told_which_intervals_to_trust():
    told = [" ".join(str(screened(3000, seed).summary()).split()) for seed in range(12)]
    assert sum("far from quadratic" in text and "posterior()" in text for text in told) >= 10
    assert screened(80_000, 0).warnings == []


def test_the_colorectal_fits_are_quadratic_enough():
    for name in cases.reference("colorectal"):
        model, study, _ = cases.colorectal(name)
        assert "quadratic" not in str(model.fit(study).summary())


@pytest.mark.parametrize("scale", [4000, 1 / 4000])
def test_a_rate_outside_the_range_of_a_float(scale):
    days = scale * np.random.default_rng(0).weibull(95, 500)
    rows = {"subject": np.tile(range(500), 2), "time": np.r_[0 * days, days]}
    rows = pd.DataFrame(rows).assign(state=np.repeat([1, 2], 500))
    model = fm.Model({"1>2": "weibull"})
    plain = model.fit(fm.Panel(rows.assign(time=rows.time / scale), exact=True))
    power = np.log10(plain.params["1>2.rate"]) - plain.params["1>2.shape"] * np.log10(scale)
    with pytest.warns(fm.DataWarning, match=rf"1>2.rate is 10\^{power:.2f}"):
        fit = model.fit(fm.Panel(rows, exact=True))
    assert np.isnan(fit.se["1>2.rate"]) and fit.cov["1>2.rate"].isna().all()
    assert fit.se["1>2.shape"] == pytest.approx(plain.se["1>2.shape"], 1e-3)
    for method in ("log", "wald", "profile"):
        lower, upper = fit.conf_int(method=method).loc["1>2.rate"]
        assert lower != np.inf and upper != 0
