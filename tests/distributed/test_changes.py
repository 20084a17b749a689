"""Data and clusters that change while they are in use."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import fastmsm as fm
from fastmsm.executors import map_tasks

MODEL = fm.Model.progressive(2)
PEOPLE = MODEL.simulate({"1>2.rate": 0.01}, 300)


def test_a_dask_frame_that_is_changed_later_does_not_change_the_study():
    frame, fractions = dd.from_pandas(PEOPLE, npartitions=2), [0.5, 1.0]
    study = fm.CrossSection(frame, sampling=fractions)
    frame["age"], fractions[0] = frame.age * 2, 0.1
    with dask.config.set(scheduler="sync"):
        found = MODEL.fit(study).params
    expected = MODEL.fit(fm.CrossSection(PEOPLE, sampling=[0.5, 1.0])).params
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_files_that_change_between_two_fits_are_refused(tmp_path):
    PEOPLE.to_parquet(tmp_path / "a.parquet")
    parts = dd.from_map(lambda path: fm.read_table(path), [tmp_path / "a.parquet"], meta=PEOPLE[:0])
    study = fm.CrossSection(parts)
    with dask.config.set(scheduler="sync"):
        MODEL.fit(study)
        PEOPLE[::-1].to_parquet(tmp_path / "a.parquet")
        fm.Model.progressive(2, "weibull").fit(study)
        PEOPLE.assign(age=PEOPLE.age + 1).to_parquet(tmp_path / "a.parquet")
        with pytest.raises(fm.DataError, match="not those that the study first read"):
            fm.Model.progressive(2).fit(study)


def test_tasks_outlive_every_worker_of_an_adaptive_cluster():
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50 ms")
        submit, sent = client.submit, []

        def submit_and_lose_the_worker(*arguments, **keywords):
            sent.append(submit(*arguments, **keywords))
            if len(sent) == 12:
                sent[-1].result()
                for worker in list(cluster.workers.values()):
                    cluster.sync(worker.close)
                cluster.scale(0)
            return sent[-1]

        client.submit = submit_and_lose_the_worker
        shared = np.arange(1_500_000.0)  # more than Dask lets one task carry in silence
        assert map_tasks(np.take, shared, range(30), client) == list(range(30))
