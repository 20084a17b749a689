"""Counts of paths against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastmsm as fm

SWITCH = fm.Model(["a>b", "b>a"])


def loglik(model, params, data, **options):
    study = fm.Paths(pd.DataFrame(data), **options)
    compiled = model.loglik(study, params)
    assert model.loglik(study, params, engine="reference") == pytest.approx(compiled, abs=1e-8)
    return pytest.approx(compiled, abs=1e-9)


def test_paths_with_recovery_count_poisson_events():
    moves = np.arange(70)
    paths = [">".join(("ab" * 40)[n % 2 :][: n + 1]) for n in moves]
    found = loglik(SWITCH, {"a>b.rate": 3, "b>a.rate": 3}, {"path": paths, "count": 2}, end=4)
    assert found == 2 * stats.poisson.logpmf(moves, 12).sum()


def test_real_ages_and_covariates():
    model = fm.Model({"a>b": "linear", "a>c": "weibull"}, covariates={"a>b": "z"})
    params = {"a>b.rate": 0.01, "a>b:z": 0.5, "a>c.rate": 0.002, "a>c.shape": 2}
    data = {"path": ["a", "a > b", "A>c"], "count": [7, 3, 2], "z": [0, 1, 2]}
    data |= {"from": [10, 20, 0], "to": [11, 23, 5]}
    to_b, to_c = 0.005 * np.exp(0.5 * np.array(data["z"])), 0.002
    stay = np.exp(-(to_b + to_c) * (np.square(data["to"]) - np.square(data["from"])))
    chances = np.diag([stay, (1 - stay) * to_b / (to_b + to_c), (1 - stay) * to_c / (to_b + to_c)])
    assert loglik(model, params, data, start="from", end="to") == data["count"] @ np.log(chances)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"path": ["a", "a>b>c"]}, {}, "row 1: .*no state 'c'"),
        ({"path": ["a", "a>a"]}, {}, "row 1: .*no transition a>a"),
        ({"path": ["a", "a>b"], "count": [1, -2]}, {}, "row 1: .*negative"),
        ({"path": ["a", "a>b"], "e": [1, 0]}, {"end": "e"}, "row 1: .*end after"),
        ({"path": ["a", "a>b"], "count": 0}, {}, "no row left"),
        ({"path": [">".join("ab" * 150)]}, {}, "under 200 states"),
        ({"path": [f"a>{n}" for n in range(6000)]}, {}, "limit is 5000"),
    ],
)
def test_bad_paths_are_named(data, options, message):
    with pytest.raises(fm.DataError, match=message):
        SWITCH.fit(fm.Paths(pd.DataFrame({"count": 1} | data), **options))


def test_a_forbidden_path_is_refused_even_if_nobody_took_it():
    data = pd.DataFrame({"path": ["1", "1>2", "1>3"], "count": [5, 2, 0]})
    with pytest.raises(fm.DataError, match=r"row 2: .*no transition 1>3"):
        fm.Model.progressive(3).fit(fm.Paths(data))
