"""Each measurement that has a peer. A ratio is given only once both sides are seen to agree."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm
from speed_cohorts import cohort, quickest

import fastmsm as fm
from fastmsm._kernels import compiled
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.threads import in_order
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases

SUBJECTS = 200_000
# The reference engine's cost is in proportion to the subjects, so it gets fewer.
REFERENCE_SUBJECTS = 10_000


@dataclass
class Row:
    """`ratio` is the peer's time over ours or, with `at_most`, ours over the peer's."""

    what: str
    ours: float
    peer: float
    at_most: bool = False
    unit: str = "s"  # or another, or "" where only the ratio has a meaning

    @property
    def ratio(self):
        return self.ours / self.peer if self.at_most else self.peer / self.ours


def agree(ours, theirs, tolerance):
    if not np.all(abs(ours - theirs) <= tolerance):
        raise SystemExit(f"The two sides differ: {ours} against {theirs}.")


def against_reference():
    """Seconds a subject."""
    onsets = [("weibull", 3), ("gamma", 3), ("loglogistic", 3), ("weibull", 5), ("exponential", 3)]
    for onset, k in onsets:
        ours, peer = _both_engines(*cohort(SUBJECTS, onset, k))
        yield Row(f"{onset} log-likelihood, k = {k}, against the reference", ours, peer)


def _both_engines(model, truth, data):
    many, few = fm.CrossSection(data), fm.CrossSection(data[:REFERENCE_SUBJECTS])
    expected = model.loglik(few, truth, "reference")
    agree(model.loglik(few, truth), expected, 1e-9 * abs(expected))
    ours, peer = quickest(
        lambda: model.loglik(many, truth, threads=1), lambda: model.loglik(few, truth, "reference")
    )
    return ours / SUBJECTS, peer / REFERENCE_SUBJECTS


def _plain_rule_loglik(age, state, z, truth, nodes, weights):
    """Three states in NumPy, as one would first write it: an array of subjects by nodes."""
    shape = truth["1>2.shape"]
    gathered = truth["1>2.rate"] * np.exp(truth["1>2:z0"] * z) * age**shape
    later = truth["2>3.rate"] * np.exp(truth["2>3:z0"] * z) * age
    exponents = -gathered[:, None] * nodes**shape - later[:, None] * (1 - nodes)
    hidden = gathered * (np.exp(exponents) @ (shape * weights * nodes ** (shape - 1)))
    chances = [np.exp(-gathered), hidden, -np.expm1(-gathered) - hidden]
    return np.log(np.choose(state - 1, chances)).sum()


def _tuned_rule_loglik(age, state, z, truth, nodes, weights):
    """The same by matrix products, in blocks that fit the cache, and for the ill alone."""
    shape = truth["1>2.shape"]
    gathered = truth["1>2.rate"] * np.exp(truth["1>2:z0"] * z) * age**shape
    later = truth["2>3.rate"] * np.exp(truth["2>3:z0"] * z) * age
    exponents, scaled = -np.stack([nodes**shape, 1 - nodes]), shape * weights * nodes ** (shape - 1)
    total, ill = -gathered[state == 1].sum(), np.flatnonzero(state > 1)
    for rows in np.array_split(ill, len(ill) // 1000):
        terms = np.column_stack([gathered[rows], later[rows]]) @ exponents
        hidden = gathered[rows] * (np.exp(terms, out=terms) @ scaled)
        total += np.log(
            np.where(state[rows] == 2, hidden, -np.expm1(-gathered[rows]) - hidden)
        ).sum()
    return total


def against_plain_loops():
    """Seconds a subject."""
    model, truth, data = cohort(SUBJECTS)
    study, columns = (
        fm.CrossSection(data),
        [data[name].to_numpy() for name in ("age", "state", "z0")],
    )
    nodes, weights = np.polynomial.legendre.leggauss(60)
    rule = ((nodes + 1) / 2, weights / 2)
    for peer in (_plain_rule_loglik, _tuned_rule_loglik):
        agree(model.loglik(study, truth), peer(*columns, truth, *rule), 1e-7 * SUBJECTS)
    bare_exps = compiled.build_for(compiled.INSTRUCTION_SET).bare_exps
    ours, plain, tuned, bare = np.divide(
        quickest(
            lambda: model.loglik(study, truth, threads=1),
            lambda: _plain_rule_loglik(*columns, truth, *rule),
            lambda: _tuned_rule_loglik(*columns, truth, *rule),
            lambda: bare_exps(columns[0]),
            rounds=15,
        ),
        SUBJECTS,
    )
    yield Row("weibull log-likelihood against NumPy with 60 fixed nodes", ours, plain)
    yield Row("the same against that NumPy, tuned for the cache", ours, tuned)
    yield Row("weibull log-likelihood over a bare loop of 32 exps", ours, bare, at_most=True)

    model, truth, data = cohort(SUBJECTS, covariates=9)
    objective = bind(fm.CrossSection(data), model, "compiled", 1)
    x = objective.parameters.read(truth)[None]
    both, alone = quickest(
        lambda: objective.score(x, Order.GRADIENT),
        lambda: objective.score(x, Order.VALUE),
        rounds=15,
    )
    what = f"with its gradient over without, {len(truth)} parameters"
    yield Row(what, both / SUBJECTS, alone / SUBJECTS, at_most=True)


def against_expm(count=20_000):
    """Seconds a matrix: every move allowed, rates from 0.05 to 0.5, times from 0.1 to 3."""
    for k in (3, 5, 10):
        ours, peer = _both_expms(k, count)
        yield Row(f"{k}-state matrix exponential against scipy.linalg.expm", ours, peer)


def _both_expms(k, count):
    rng = np.random.default_rng(k)
    generator = rng.uniform(0.05, 0.5, (k, k)) * (1 - np.eye(k))
    rates = {f"{r}>{s}": generator[r, s] for r in range(k) for s in range(k) if r != s}
    model = fm.Model(list(rates))
    parameters = Parameters(model, Coding(model.formulas))
    phi = parameters.read({f"{move}.rate": rate for move, rate in rates.items()})
    kernel, times = compiled.Kernel(state_layout(parameters)), rng.uniform(0.1, 3, count)
    stack = (generator - np.diag(generator.sum(axis=1))) * times[:, None, None]
    arguments = (phi, np.zeros(count), times, np.empty((0, count)))
    agree(kernel.matrices(*arguments).values, expm(stack), 1e-12)
    return np.divide(quickest(lambda: kernel.matrices(*arguments), lambda: expm(stack)), count)


def a_million_subjects():
    """Seconds, from the DataFrame to standard errors."""
    model, truth, data = cohort(1_000_000, covariates=2)
    fits, few = {}, fm.CrossSection(data[:50_000])

    def fit(threads):
        fits[threads] = model.fit(fm.CrossSection(data), threads=threads)

    def loop(threads):
        bare_exps = compiled.build_for(compiled.INSTRUCTION_SET).bare_exps
        in_order(bare_exps, [data["age"].to_numpy()] * 30, threads)

    one, two, *loops = quickest(*(partial(f, n) for f in (fit, loop) for n in (1, 2)), rounds=12)
    agree(fits[1].cov.to_numpy(), fits[2].cov.to_numpy(), 0)
    agree(fits[1].params, fits[2].params, 0)
    peer = quickest(lambda: model.loglik(few, truth, "reference"), rounds=2)
    what = "fit of a million, 7 parameters, two threads, against one reference evaluation of 50,000"
    yield Row(what, two, peer)
    what = "that fit on two threads against one, with identical bits"
    yield Row(f"{what} (a bare loop gains {loops[0] / loops[1]:.2f}×)", two, one)


def peer_data_folder():
    folder = os.environ.get("FASTMSM_PEER_DATA")
    if not folder:
        print("Skipped the data of msm and nhm: FASTMSM_PEER_DATA is not set.", file=sys.stderr)
    return folder


def whole_panel_fit(name, data):
    """From the DataFrame to standard errors, on one thread."""
    model, study, _ = cases.panel(name, data)
    fit = model.fit(study, threads=1)
    return fit.loglik, fit.se


def against_msm():
    """Seconds a fit."""
    folder, has_r = peer_data_folder(), shutil.which("Rscript")
    if not has_r or subprocess.run([has_r, "-e", "library(msm)"], capture_output=True).returncode:
        print("Skipped msm: it needs R and its package (Debian: r-cran-msm).", file=sys.stderr)
        return
    for name in ("cav", "cav_age", "cav_misclassified") if folder else ():
        path = Path(folder) / "cav.csv"
        data = pd.read_csv(path)
        best = -2 * whole_panel_fit(name, data)[0]
        command = [has_r, Path(__file__).with_name("msm_fits.R"), path, name, repr(best)]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        seconds, reached, settings = printed.strip().splitlines()
        agree(best, float(reached), 1e-3)
        # In runs of 30, or ours would be short enough to find quiet spells that msm's can't.
        run = quickest(lambda n=name, d=data: [whole_panel_fit(n, d) for _ in range(30)])
        yield Row(f"fit of {name} against msm ({settings})", run / 30, float(seconds))
