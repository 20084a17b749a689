"""Whole fits with no peer: small ones, and how time and memory grow. Memory needs Linux."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from speed_cohorts import cohort, nine_states, quickest
from speed_peers import cases, peer_data_folder, whole_panel_fit

import fastmsm as fm


def small_fits():
    """Name and seconds, from the DataFrame to standard errors on one thread."""
    table = fm.datasets.colorectal()

    def colorectal():
        model, study, _ = cases.colorectal(data=table)
        return model.fit(study, threads=1).se

    yield "colorectal, Weibull onset", quickest(colorectal, rounds=50)
    if peer_data_folder():
        visits = cases.peer_data("nonhomogeneous")
        seconds = quickest(lambda: whole_panel_fit("nonhomogeneous", visits), rounds=20)
        yield "nonhomogeneous: three Gompertz hazards, 1,000 subjects", seconds
    model, _, data = nine_states()
    seconds = quickest(lambda: model.fit(fm.Panel(data, exact=[9]), threads=1).se, rounds=1)
    yield "9 states, 20 transitions, 80 parameters, 20,000 subjects", seconds


def _megabytes(field):
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().split(f"{field}:")[1].split()[0]) / 1e3


def _fit_saved(model, folder):
    """Runs in a new process, so that its peak memory is this fit's."""
    columns = {path.stem: np.load(path) for path in Path(folder).iterdir()}
    data = pd.DataFrame(columns, copy=False)
    model.fit(fm.CrossSection(data[:2000]))  # loads what the first fit loads
    before, began = _megabytes("VmRSS"), time.perf_counter()
    fit = model.fit(fm.CrossSection(data), threads=2)
    seconds, peak = time.perf_counter() - began, _megabytes("VmHWM")
    assert fit.converged
    return {"seconds": seconds, "extra MB": peak - before, "process MB": peak}


def _measure(n, k=3, covariates=2):
    model, truth, data = cohort(n, k=k, covariates=covariates)
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, fresh:
        for name, column in data.items():
            np.save(Path(folder) / name, column.to_numpy())
        measured = fresh.submit(_fit_saved, model, folder).result()
    return {
        "subjects": n,
        "states": k,
        "covariates": covariates,
        "parameters": len(truth),
    } | measured


def growth():
    """Weibull fits on two threads. The column `varied` says which size each row is about."""
    sizes = [("subjects", {"n": 10**power}) for power in (4, 5, 7)]  # a million is beside its peer
    sizes += [("states", {"n": 10**5, "k": k}) for k in (3, 5, 8, 12)]
    sizes += [("covariates", {"n": 10**5, "covariates": count}) for count in (1, 4, 16, 32)]
    return pd.DataFrame({"varied": varied} | _measure(**size) for varied, size in sizes)
