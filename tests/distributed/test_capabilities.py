"""Other layouts, outcomes and learned knots, in partitions."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fastmsm as fm

MOVES = ["1>2", "1>3", "2>3"]
RATES = {"1>2.rate": 0.3, "1>3.rate": 0.1, "2>3.rate": 0.5}


def assert_same_in_partitions(model, kind, data, **options):
    parts = dd.from_map(lambda k: data[data.subject % 3 == k], range(3), meta=data[:0])
    with dask.config.set(scheduler="sync"):
        found = model.fit(kind(parts, **options))
    np.testing.assert_allclose(found.params, model.fit(kind(data, **options)).params, rtol=1e-5)


def test_episodes_with_ties():
    panel = fm.Model(MOVES).simulate(RATES, 300, visits=[0, 3], exact=True)
    panel["time"] = np.ceil(10 * panel.time) / 10
    ends = panel.groupby("subject").shift(-1).rename(columns={"time": "stop", "state": "to"})
    rows = panel.rename(columns={"time": "start", "state": "from"}).join(ends).dropna()
    assert_same_in_partitions(fm.Model(MOVES), fm.Episodes, rows, status=None)


def test_outcomes():
    model = fm.Model(MOVES, outcomes={"y": "poisson"})
    data = model.simulate(RATES | {"y[1].mean": 2, "y[2].mean": 9}, 200, visits=range(4), exact=[3])
    assert_same_in_partitions(model, fm.Panel, data, exact=[3], born_in=1)


def test_what_each_partition_would_learn_for_itself_is_refused():
    parts = fm.Panel(
        dd.from_pandas(fm.Model(MOVES).simulate(RATES, 9, visits=[0, 1]), npartitions=1)
    )
    with pytest.raises(fm.ModelError, match="knots of 1>2 can't be placed from partitions"):
        fm.Model({"1>2": fm.Spline(df=3), "2>3": "exponential"}).fit(parts)
    with pytest.raises(fm.ModelError, match="levels of 'y' can't be learned from partitions"):
        fm.Model(MOVES, outcomes={"y": "categorical"}).fit(parts)


@pytest.mark.parametrize("columns", [{}, {"age_at_0": "x"}])
def test_life_tables_and_formulas_on_records(columns):
    table = fm.LifeTable(pd.DataFrame({"age": [0, 2], "h": [0.02, 0.06]}), "h", "age", **columns)
    model = fm.Model(MOVES, {"2>1.misread": "x"}, misread=["2>1"], background={"2>3": table})
    truth = RATES | {"2>1.misread": 0.2, "2>1.misread:x": 0.5}
    people = {"x": lambda rng, n: rng.random(n)}
    data = model.simulate(truth, 600, covariates=people, visits=range(5), exact=[3])
    assert_same_in_partitions(model, fm.Panel, data, exact=[3], born_in=1)
