"""Fits of dated moves and of event times, against flexsurv and the previous release.

python benchmarks/speed_hazards.py
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import pandas as pd
from speed_peers import Row, agree, peer_data_folder

import fastmsm as fm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import hazard_cases
from cases import reference

DISTRIBUTIONS = {"weibull": "weibullPH", "lognormal": "lnorm"}  # flexsurv's names, if not ours
# Run by each side's own package. Prints the least seconds and the log-likelihood.
REGISTRY_FIT = """
import sys, time, pandas, fastmsm as fm
data, moves, times = pandas.read_pickle(sys.argv[1]), sys.argv[2].split(), []
while len(times) < 5 and sum(times) < 5:
    began = time.perf_counter()
    fit = fm.Model(moves, "a + b + c").fit(fm.Panel(data, exact=True))
    fit.se
    times.append(time.perf_counter() - began)
print(min(times), fit.loglik)
"""


def whole_fit(name, rounds=15):
    """The least CPU seconds from the DataFrame to standard errors, and the fit."""
    model, data, times = hazard_cases.model_of(name), hazard_cases.data_of(name), []
    for _ in range(rounds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fm.IdentifiabilityWarning)  # a q without an estimate
            began = time.process_time()
            fit = model.fit(hazard_cases.study_of(name, data), threads=1)
            fit.se  # noqa: B018
            times.append(time.process_time() - began)
    return min(times), fit


def flexsurv_jobs(name, folder):
    """A row for each move. Its data, and a life table's hazard at each exit, are not timed."""
    case, data = hazard_cases.CASES[name], hazard_cases.data_of(name)
    columns, formulas = case["study"]["Episodes"], case["model"].get("covariates", {})
    model = hazard_cases.model_of(name)
    for move in model.transitions:
        rows = data.query(f"`from` == {move.source + 1} and to == {move.target + 1}")
        if (table := move.background) is not None:
            people = (table.by_age(person) for person in rows[table.variables].to_dict("records"))
            exits = zip(people, rows[columns["stop"]], strict=True)
            rows = rows.assign(known=[h[np.searchsorted(t, at + 1e-10)] for (t, h), at in exits])
        rows.to_csv(path := folder / f"{name}-{move.source}-{move.target}.csv", index=False)
        level = formulas.get(move.name) or formulas.get(f"{move.name}.{move.family.level.name}")
        # Where all start at 0, saying so would only slow flexsurv down.
        times = [columns["start"]] * bool(rows[columns["start"]].any()) + [columns["stop"]]
        shape = formulas.get(f"{move.name}.shape")
        yield {
            "case": name,
            "rows": path,
            "formula": f"Surv({', '.join(times)}, status) ~ {level or 1}",
            "shape": f"~ {shape}" if shape else "",
            "dist": DISTRIBUTIONS.get(move.family.name, move.family.name),
            "knots": " ".join(map(str, getattr(move.family, "knots", ()))),
        }


def against_flexsurv():
    has_r = shutil.which("Rscript")
    loads = [has_r, "-e", "library(flexsurv)"]
    if not has_r or subprocess.run(loads, capture_output=True).returncode:
        print("Skipped flexsurv: it needs R and its package (r-flexsurv).", file=sys.stderr)
        return
    names = [name for name, case in reference("fits-hazards").items() if "flexsurv" in case["peer"]]
    with TemporaryDirectory() as folder:
        jobs = [job for name in names for job in flexsurv_jobs(name, Path(folder))]
        pd.DataFrame(jobs).to_csv(path := Path(folder) / "jobs.csv", index=False)
        command = [has_r, Path(__file__).with_name("flexsurv_fits.R"), path]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    found = []
    for name, seconds, loglik in map(str.split, printed.splitlines()):
        ours, fit = whole_fit(name)
        if "background" in hazard_cases.CASES[name]["model"]:  # flexsurv leaves out a constant
            for parameter, (value, error) in hazard_cases.CASES[name]["estimates"].items():
                agree(fit.params[parameter], value, 0.02 * error)
        else:  # its search may stop short of the maximum, which counts against us
            agree(min(fit.loglik, float(loglik)), float(loglik), 1e-3)
        found.append(Row(f"fit of {name} against flexsurv", ours, float(seconds)))
    yield from found
    middle = statistics.median_low(row.ratio for row in found)
    row = next(row for row in found if row.ratio == middle)
    yield Row(f"the median of those {len(found)} fits against flexsurv", row.ours, row.peer)


def against_recorded_smoothhazard():
    (ours, fit), case = whole_fit("paq1000"), hazard_cases.CASES["paq1000"]
    agree(fit.loglik, case["loglik"], 1e-3)
    what = "fit of paq1000 against SmoothHazard (its time recorded earlier, not in this run)"
    yield Row(what, ours, case["peer_seconds"])


def registry(n=100_000):
    """Nine states, 19 moves with three covariates each, and every move dated for ten years."""
    moves = [f"{r}>{r + 1}" for r in range(1, 8)] + [f"{r + 1}>{r}" for r in range(1, 5)]
    moves += [f"{r}>9" for r in range(1, 9)]
    rng = np.random.default_rng(0)
    truth = {f"{m}.rate": 0.04 if m.endswith("9") else rng.uniform(0.2, 0.5) for m in moves}
    truth |= {f"{move}:{z}": rng.normal(0, 0.2) for move in moves for z in "abc"}
    people = {"a": rng.normal(size=n), "b": rng.integers(0, 2, n), "c": rng.uniform(-1, 1, n)}
    model = fm.Model(moves, "a + b + c")
    return moves, model.simulate(truth, n, covariates=people, visits=[0, 10], exact=True)


def against_release():
    """Seconds on the clock, with each side's default threads."""
    if not (release := os.environ.get("FASTMSM_RELEASE")):
        print("Skipped the registry: FASTMSM_RELEASE names no built release.", file=sys.stderr)
        return
    moves, data = registry()
    with TemporaryDirectory() as folder:
        data.to_pickle(path := Path(folder) / "registry.pickle")
        command = [sys.executable, "-c", REGISTRY_FIT, path, " ".join(moves)]
        (ours, loglik), (peer, reached) = (
            map(float, subprocess.check_output(command, env=os.environ | own, text=True).split())
            for own in ({}, {"PYTHONPATH": release})
        )
    agree(loglik, reached, 1e-3)
    what = f"fit of 100,000 people in {len(data):,} dated rows, 9 states, 76 parameters"
    yield Row(f"{what}, against the previous release", ours, peer)


def rows():
    if peer_data_folder():
        yield from against_flexsurv()
        yield from against_recorded_smoothhazard()
    yield from against_release()


if __name__ == "__main__":
    for row in rows():
        print(
            f"{row.what}: {row.ours:.3g} s against {row.peer:.3g} s, {row.ratio:.3g}×", flush=True
        )
