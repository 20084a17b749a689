"""Partitioned cohorts, against the same rows in memory, on worker processes and on threads."""

import os
from concurrent.futures import ThreadPoolExecutor

import cases
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import fastmsm as fm
from fastmsm.distributed.objective import DistributedObjective
from fastmsm.studies.fingerprint import are_alike

ONSET = {"1>2.rate": 2e-4, "1>2.shape": 2.0, "2>3.rate": 0.04}
ILLNESS = {"1>2.rate": 0.2, "1>3.rate": 0.05, "2>1.rate": 0.1, "2>3.rate": 0.2}
ILLNESS_MOVES = ["1>2", "1>3", "2>1", "2>3"]


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes. The scheduler's HTTP port, which can't be off, is on loopback too."""
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def in_parts(*frames):
    """A Dask frame with exactly these partitions, whatever their types."""
    with dask.config.set({"dataframe.convert-string": False}):
        parts = [dask.delayed(frame) for frame in frames]
        return dd.from_delayed(parts, meta=frames[0].iloc[:0], verify_meta=False)


def by_subject(data, n=4):
    return in_parts(*(part for _, part in data.groupby(data.subject * n // len(set(data.subject)))))


def examinations(n=3000):
    """Sorted by region, so that no partition has every level."""
    rng = np.random.default_rng(1)
    data = fm.Model.progressive(3, onset="weibull").simulate(ONSET, n, seed=2)
    regions = np.sort(rng.choice(["east", "north", "south"], n))[::-1]
    return data.assign(region=regions, bmi=rng.normal(26, 4, n), site=np.arange(n) * 3 // n)


def visits(n=400):
    data = fm.Model(ILLNESS_MOVES).simulate(ILLNESS, n, visits=[0, 1, 2.5, 4], exact=[3], seed=3)
    subject = pd.factorize(data.subject)[0]
    return data.assign(subject=subject, arm=np.where(subject < n / 2, "treated", "control"))


def assert_same_fit(fit, local):
    assert fit.converged and local.converged
    assert list(fit.params.index) == list(local.params.index)
    assert fit.loglik == pytest.approx(local.loglik, rel=1e-12)
    assert fit.bic == pytest.approx(local.bic, rel=1e-12)
    assert are_alike(fit.facts.fingerprint, local.facts.fingerprint)  # so they can be compared
    np.testing.assert_allclose(fit.params, local.params, rtol=1e-9)
    # These come from differences of gradients, which magnify the rounding of the sums.
    np.testing.assert_allclose(fit.se, local.se, rtol=1e-6)


def cross_section_case():
    model = fm.Model.progressive(3, onset="weibull", covariates={"1>2": "region + bmi"})
    data = examinations()
    return model, fm.CrossSection, data, dd.from_pandas(data, npartitions=5), {}


def counts_case():
    data = fm.datasets.colorectal()
    options = {"age": "AGE", "counts": ["S1", "S2", "S3"], "sampling": cases.PRINTED_FRACTIONS}
    model = fm.Model.progressive(3, onset="gamma")
    return model, fm.CrossSection, data, dd.from_pandas(data, npartitions=3), options


def transform_case():
    model, kind, data, parts, options = counts_case()
    missed = np.array([[1, 0, 0], [0.1, 0.9, 0], [0, 0, 1]])
    return model, kind, data, parts, options | {"transform": lambda p: p @ missed}


def paths_case():
    data = fm.datasets.cirrhosis()
    return cases.cirrhosis()[0], fm.Paths, data, dd.from_pandas(data, npartitions=3), {}


def panel_case():
    data = visits()
    model = fm.Model(ILLNESS_MOVES, covariates={"1>2": "arm"})
    return model, fm.Panel, data, by_subject(data), {"exact": [3]}


def estimated_initial_case():
    """Alone, each partition would choose other initial states. One has only single visits."""
    rng = np.random.default_rng(4)
    truth, rates = fm.Model.progressive(3), {"1>2.rate": 0.2, "2>3.rate": 0.15}
    parts = []
    for i, (ages, times) in enumerate([(9, [0, 1, 2, 3]), (0, [0, 1, 2, 3]), (4, [0])]):
        part = truth.simulate(rates, 300, ages=ages, visits=times, seed=i)
        part["subject"] = pd.factorize(part.subject)[0] + 300 * i
        part.loc[(part.state == 2) & (rng.random(len(part)) < 0.15), "state"] = 1
        parts.append(part.assign(dose=rng.normal(size=len(part))))
    model = fm.Model.progressive(3, covariates={"1>2": "dose"}, misread=["2>1"])
    return model, fm.Panel, pd.concat(parts), in_parts(*parts), {"initial": "estimate"}


CASES = [
    *(cross_section_case, counts_case, transform_case),
    *(paths_case, panel_case, estimated_initial_case),
]


@pytest.mark.parametrize("case", CASES)
def test_default_scheduler_matches_memory(case):
    model, kind, data, parts, options = case()
    assert_same_fit(model.fit(kind(parts, **options)), model.fit(kind(data, **options)))


@pytest.mark.parametrize("formula", ["C(site)", "C(site, Treatment(2))", "C(site > 0)", "site"])
def test_levels_that_a_partition_lacks(formula):
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": formula})
    fit = model.fit(fm.CrossSection(dd.from_pandas(data, npartitions=3)))
    assert_same_fit(fit, model.fit(fm.CrossSection(data)))


@pytest.mark.parametrize("order", [None, ["north", "west", "south", "east"]])
def test_categoricals_keep_their_order(order):
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": "region"})
    types = {"region": "category" if order is None else pd.CategoricalDtype(order)}
    parts = dd.from_pandas(data, npartitions=4).astype(types)
    assert parts.region.cat.known == (order is not None)
    fit = model.fit(fm.CrossSection(parts))
    assert_same_fit(fit, model.fit(fm.CrossSection(data.astype(types))))
    assert ("1>2:region[T.north]" in fit.params) == (order is None)


def test_a_column_that_is_numbers_in_one_partition_and_text_in_another():
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": "site"})
    parts = data[:1500], data[1500:].assign(site=data.site.map({1: "mobile", 2: "clinic"}))
    fit = model.fit(fm.CrossSection(in_parts(*parts)))
    assert_same_fit(fit, model.fit(fm.CrossSection(pd.concat(parts))))


def test_a_slip_that_shows_only_across_partitions_is_named_by_its_row():
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": "site"})
    late = data[2990:].assign(site="1")
    late.loc[2995, "site"] = "2b"
    with pytest.raises(fm.DataError, match=r"partition 1, row 2995: '2b' .* not a number"):
        model.fit(fm.CrossSection(in_parts(data[:2990], late)))


def test_a_slip_among_numbers_is_no_level():
    data, model = examinations(), fm.Model.progressive(3, covariates="bmi")
    data["bmi"] = data.bmi.astype(str)
    data.loc[2999, "bmi"] = "2o.5"
    with pytest.raises(fm.DataError, match=r"partition 1, row 2999: '2o.5' .* not a number"):
        model.fit(fm.CrossSection(in_parts(data[:2997], data[2997:])))


@pytest.mark.parametrize("formula", ["center(bmi)", "bs(bmi, df=4)", "region + scale(bmi)"])
def test_learned_constants_are_refused_unless_a_fit_brings_them(formula):
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": formula})
    study = fm.CrossSection(dd.from_pandas(data, npartitions=3))
    with pytest.raises(fm.ModelError, match="differ between partitions"):
        model.fit(study)
    local = model.fit(fm.CrossSection(data))
    assert model.loglik(study, local.params) == pytest.approx(local.loglik, rel=1e-12)


@pytest.mark.parametrize("case", [cross_section_case, paths_case, panel_case])
def test_empty_and_useless_partitions(case):
    model, kind, data, _, options = case()
    column = "path" if kind is fm.Paths else "state"
    # A level that only dropped rows have is no parameter.
    useless = data[:4].assign(**{column: np.nan}, region="west", arm="other", subject=-1)
    study = kind(in_parts(data[:0], useless, data, data[:0]), **options)
    with pytest.warns(fm.DataWarning, match=r"4 rows are left out .*partition 1, rows 0, 1"):
        fit = model.fit(study)
    assert_same_fit(fit, model.fit(kind(data, **options)))
    assert fit.facts.n_rows == len(data) + 4
    for parts in ([data[:0]], [data[:0], useless]):
        with pytest.raises(fm.DataError, match="no row left"):
            model.fit(kind(in_parts(*parts), **options))


def test_dropped_rows_are_counted_over_all_partitions():
    data = examinations()
    data.loc[::100, "bmi"] = np.nan
    study = fm.CrossSection(dd.from_pandas(data, npartitions=10))
    with pytest.warns(fm.DataWarning, match="10 partitions .* 30 of the 3000 rows") as caught:
        fit = fm.Model.progressive(3, covariates="bmi").fit(study)
    assert len(caught) == 1 and fit.facts.n_people == 2970
    assert "30 of the 3000 rows" in repr(fit)


def test_a_split_subject_is_refused_and_the_advice_works():
    data, model = visits(), fm.Model(ILLNESS_MOVES)
    parts = dd.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    with pytest.raises(fm.DataError, match=r"in partition 0 and in partition .*shuffle\('subject"):
        model.fit(fm.Panel(parts, exact=[3]))
    local = model.fit(fm.Panel(data, exact=[3]))
    for together in (parts.shuffle("subject"), parts.set_index("subject")):
        assert_same_fit(model.fit(fm.Panel(together, exact=[3])), local)


def test_a_split_subject_is_found_across_types():
    data = visits()
    parts = in_parts(data[:1], data[1:].astype({"subject": str}))
    with pytest.raises(fm.DataError, match="Subject 0 has rows in partition 0 and in partition 1"):
        fm.Model(ILLNESS_MOVES).fit(fm.Panel(parts))


def test_dates_in_some_partitions_only_are_refused():
    data = visits()
    first, second = data[data.subject < 200], data[data.subject >= 200]
    second = second.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(second.time, "D"))
    with pytest.raises(fm.DataError, match="read in different ways"), pytest.warns(fm.DataWarning):
        fm.Model(ILLNESS_MOVES).fit(fm.Panel(in_parts(first, second), unit="years"))


@pytest.fixture(params=[0, 2**28], ids=["by Dask", "in memory"])
def either_way(request, monkeypatch):
    monkeypatch.setattr("fastmsm.studies.partitioned._IN_MEMORY", request.param)
    with dask.config.set(scheduler="sync"):
        yield


def test_a_folder_of_parquet_files(tmp_path, either_way):
    data, model = examinations(), fm.Model.progressive(3, covariates={"1>2": "region + bmi"})
    local = model.fit(fm.CrossSection(data))
    for name, keys in (("plain", None), ("by_region", ["region"])):
        dd.from_pandas(data, npartitions=3).to_parquet(tmp_path / name, partition_on=keys)
        fit = model.fit(fm.CrossSection(str(tmp_path / name), "age", state="state"))
        assert_same_fit(fit, local)
        assert f"3000 people in 3000 rows of {name}" in repr(fit)


def test_folders_that_are_no_cohort(tmp_path, either_way):
    with pytest.raises(fm.DataError, match="it is a folder"):
        fm.CrossSection(tmp_path)
    (tmp_path / "part.0.parquet").write_text("age,state\n50,1\n")
    with pytest.raises(fm.DataError, match="can't be read as Parquet"):
        fm.Model.progressive(3).fit(fm.CrossSection(tmp_path))
    examinations().to_parquet(tmp_path / "part.0.parquet")
    (tmp_path / "part.1.parquet").write_text("age,state\n50,1\n")
    with pytest.raises(fm.DataError, match="can't be read as Parquet"):
        fm.Model.progressive(3).fit(fm.CrossSection(tmp_path))


def test_options_are_checked_before_any_row_is_read():
    parts = dd.from_pandas(examinations(), npartitions=2)
    assert repr(fm.Panel(data=parts)) == "<Panel: the partitions of a Dask DataFrame>"
    with pytest.raises(TypeError, match="agee"):
        fm.CrossSection(parts, agee="age")


def test_rows_are_read_once_for_a_model():
    reads, data, model = [], examinations(), fm.Model.progressive(3, covariates="region")
    parts = dd.from_map(lambda i: reads.append(i) or data[i::3], range(3), meta=data[:0])
    study = fm.CrossSection(parts)
    fit = model.fit(study)
    assert model.loglik(study, fit.params) == pytest.approx(fit.loglik, rel=1e-12)
    assert sorted(reads) == [0, 1, 2]


def test_fractional_weights_in_one_partition_are_remarked_on():
    data = examinations().assign(w=1.0)
    data.loc[2999, "w"] = 1.5
    fit = fm.Model.progressive(3).fit(fm.CrossSection(in_parts(data[:9], data[9:]), weight="w"))
    assert "weights are not whole numbers" in repr(fit)


def test_what_needs_no_rows_works(tmp_path):
    model, kind, data, parts, options = panel_case()
    fit, local = (model.fit(kind(rows, **options)) for rows in (parts, data))
    fit.save(tmp_path / "fit.json")
    person = {"arm": "treated"}
    expected = local.transition_matrix(2, covariates=person)
    for same in (fit, fm.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(same.transition_matrix(2, covariates=person), expected, 1e-9)


@pytest.mark.parametrize(
    "method", ["bootstrap", "goodness_of_fit", "prevalence", "smoothed_states", "viterbi"]
)
def test_what_needs_the_rows_says_so(method):
    fit = fm.Model(ILLNESS_MOVES).fit(fm.Panel(by_subject(visits(100), 2), exact=[3]))
    with pytest.raises(fm.ModelError, match="in memory"):
        getattr(fit, method)()


def test_sandwich_errors_need_the_rows_and_say_so():
    with pytest.raises(fm.ModelError, match="in memory"):
        fm.Model(ILLNESS_MOVES).fit(
            fm.Panel(by_subject(visits(100), 2), exact=[3]), errors="sandwich"
        )


def test_e_m_and_its_expected_counts_are_those_in_memory():
    model, data = fm.Model(ILLNESS_MOVES), visits(100)
    fit = model.fit(fm.Panel(by_subject(data, 2), exact=[3]), "em")
    local = model.fit(fm.Panel(data, exact=[3]))
    assert fit.loglik == pytest.approx(local.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.expected_moves(), local.expected_moves(), 1e-4)
    np.testing.assert_allclose(fit.expected_time(), local.expected_time(), 1e-4)


def bootstrap(executor):
    model, study, _ = cases.colorectal()
    return model.fit(study).conf_int(method="bootstrap", n=40, seed=5, executor=executor)


def profiles(executor):
    model, study, _ = cases.cirrhosis()
    return model.fit(study).conf_int(method="profile", executor=executor)


def simulation_study(executor):
    model, design = fm.Model(ILLNESS_MOVES), {"n": 200, "visits": [0, 1, 2]}
    return fm.simulation_study(model, ILLNESS, design, 12, seed=5, executor=executor).table


@pytest.mark.xdist_group("cluster")
class TestOnWorkerProcesses:
    @pytest.mark.parametrize("case", CASES)
    def test_matches_memory(self, client, case):
        model, kind, data, parts, options = case()
        study = kind(parts, **options)
        assert_same_fit(model.fit(study), model.fit(kind(data, **options)))
        assert len(client.who_has()) >= parts.npartitions

    def test_a_study_outlives_its_client_and_gives_the_same_bits(self, cluster):
        model, kind, _, parts, options = counts_case()
        study = kind(parts, **options)
        with Client(cluster):
            fit = model.fit(study)
        assert model.fit(study).params.equals(fit.params)
        with pytest.raises(fm.DataError, match=r"client .* is closed"):
            fit.conf_int(method="profile")

    @pytest.mark.parametrize("work", [bootstrap, profiles, simulation_study])
    def test_seeded_work_is_the_same_on_any_executor(self, client, work):
        expected = work(None)
        with ThreadPoolExecutor(2) as threads:
            for executor in (client, client.get_executor(), threads):
                pd.testing.assert_frame_equal(work(executor), expected, check_exact=True)

    def test_profiles_of_a_partitioned_fit(self, client):
        data, model = examinations(), fm.Model.progressive(3)
        fit = model.fit(fm.CrossSection(dd.from_pandas(data, npartitions=2)))
        options = {"method": "profile", "parameters": "2>3.rate"}
        expected = model.fit(fm.CrossSection(data)).conf_int(**options)
        np.testing.assert_allclose(fit.conf_int(executor=client, **options), expected, 1e-9)

    def test_errors_name_the_first_partition_at_fault(self, client):
        data, model = examinations(), fm.Model.progressive(3)
        data.loc[[1500, 2900], "age"] = -1
        parts = dd.from_pandas(data, npartitions=3)
        with pytest.raises(fm.DataError, match=r"^partition 1, row 1500: the age .* is negative"):
            model.fit(fm.CrossSection(parts))
        with pytest.raises(fm.DataError, match="partition 0 has no column 'agee'"):
            model.fit(fm.CrossSection(parts, "agee"))

    def test_warnings_on_a_worker_reach_the_user(self, client):
        data = visits(100)
        days = pd.Timestamp("2015-01-13") + pd.to_timedelta(np.ceil(data.time * 365), "D")
        parts = by_subject(data.assign(time=days.dt.strftime("%d/%m/%y")))
        study = fm.Panel(parts, exact=[3], unit="years", dayfirst=True)
        with pytest.warns(fm.DataWarning, match="partition 0.* has no century") as caught:
            fm.Model(ILLNESS_MOVES).fit(study)
        assert len(caught) == 1

    def test_a_fit_survives_the_loss_of_a_worker(self, client, monkeypatch):
        model, kind, data, parts, options = cross_section_case()
        calls, lost, sum_scores = [], [], DistributedObjective.sum_scores

        def sum_scores_and_lose_a_worker(objective, *args):
            calls.append(None)
            if len(calls) == 3:
                keys = [task.key for task in objective.parts.tasks]
                holders = client.who_has()
                lost.append(holders[keys[0]][0])
                process = client.run(os.getpid, workers=lost)[lost[0]]
                psutil.Process(process).kill()
            return sum_scores(objective, *args)

        monkeypatch.setattr(DistributedObjective, "sum_scores", sum_scores_and_lose_a_worker)
        fit = model.fit(kind(parts, **options))
        assert len(calls) > 3 and lost[0] not in client.nthreads()
        assert_same_fit(fit, model.fit(kind(data, **options)))


def test_em_and_expected_counts(client):
    data, model = visits(), fm.Model(ILLNESS_MOVES, {"1>2": "arm"})
    local = cases.fit_ignoring_dropped_rows(model, fm.Panel(data, exact=[3]))
    fit = cases.fit_ignoring_dropped_rows(
        model, fm.Panel(by_subject(data, 2), exact=[3]), method="em"
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(local.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.expected_moves(), local.expected_moves(), rtol=1e-5)
    np.testing.assert_allclose(fit.expected_time(), local.expected_time(), rtol=1e-5)
    with pytest.raises(fm.ModelError, match="needs the data in memory"):
        fit.viterbi()
