"""Hidden states against R's msm, and the memory that a fit with outcomes takes.

Both sides start from a data frame and end with standard errors. msm is given a start near the
truth, as it needs one; fastmsm is given none. Times are of the CPU, the least of several.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from speed_peers import Row, agree

import fastmsm as fm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from outcome_cases import reference_case

_TWO = "subject=subject, qmatrix=rbind(c(0, .3), c(.2, 0))"
_CAV = (
    "state ~ years, subject=PTNUM, deathexact=4, "
    "qmatrix=rbind(c(0, .1, 0, .04), c(0, 0, .25, .05), c(0, 0, 0, .3), 0), "
    "ematrix=rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)"
)
# Each case of fits-outcomes.json: what to do to the data, and the arguments of msm().
MSM = {
    "normal": (
        "d$fev[d$state == 'dead'] <- 999",
        "fev ~ days, subject=ptnum, deathexact=3, "
        "qmatrix=rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0), "
        "hmodel=list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)), "
        "hcovariates=list(~acute, ~acute, NULL), hconstraint=list(acute=c(1, 1))",
    ),
    "binomial": ("", f"score ~ time, {_TWO}, hmodel=list(hmmBinom(10, .3), hmmBinom(10, .6))"),
    "poisson": ("", f"count ~ time, {_TWO}, hmodel=list(hmmPois(2), hmmPois(5))"),
    "two_outcomes": (
        "d$y <- cbind(d$marker, d$count)",
        f"y ~ time, {_TWO}, "
        "hmodel=list(hmmMV(hmmNorm(10, 2), hmmPois(1)), hmmMV(hmmNorm(15, 3), hmmPois(4)))",
    ),
    "misread_covariates": ("", f"{_CAV}, obstrue=firstobs, misccovariates=~dage10"),
    "initial_covariates": (
        "",
        f"{_CAV}, initprobs=c(.8, .1, .1, 0), est.initprobs=TRUE, initcovariates=~dage10",
    ),
    "obstype": (
        "",
        "state ~ time, subject=subject, obstype=obstype, "
        "qmatrix=rbind(c(0, .2, .05), c(.2, 0, .2), 0)",
    ),
    "two_phase": (
        "",
        "state ~ time, subject=subject, deathexact=4, phase.states=1, "  # it counts the phases
        "qmatrix=rbind(c(0, .2, .05), c(0, 0, .2), 0)",
    ),
}
_SCRIPT = """
suppressMessages(library(msm)); d <- read.csv("{path}"); {prepare}
control <- list(fnscale={scale}, maxit=10000)
invisible(msm({arguments}, data=d, fixedpars=TRUE))  # loads what it needs
seconds <- c()
while (length(seconds) < 3 && sum(seconds) < 5) {{
  taken <- system.time(
    fit <- msm({arguments}, data=d, center=FALSE, method="BFGS", control=control))
  seconds <- c(seconds, taken[["user.self"]] + taken[["sys.self"]])
}}
cat(min(seconds), format(-fit$minus2loglik / 2, digits=12))
"""


def msm(name, data, loglik):
    """Its seconds and its log-likelihood."""
    prepare, arguments = MSM[name]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "rows.csv"), index=False)
        script = _SCRIPT.format(path=path, prepare=prepare, arguments=arguments, scale=-2 * loglik)
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return map(float, done.stdout.split())


def our_fit(options, data, known):
    return fm.Model(**options).fit(fm.Panel(data, **known["study"]["Panel"]), threads=1)


def our_seconds(case):
    def once():
        began = time.process_time()
        our_fit(*case)
        return time.process_time() - began

    return min(once() for _ in range(40))


def peak_bytes(copies):
    options, data, known = reference_case("normal")
    data = pd.concat([data.assign(ptnum=data["ptnum"] + 1000 * i) for i in range(copies)])
    # Equal histories would be worked out once.
    data["fev"] += np.random.default_rng(1).normal(0, 0.01, len(data))
    our_fit(options, data, known)  # what a first fit imports is not counted
    tracemalloc.start()
    our_fit(options, data, known)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows(names=MSM):
    if not (shutil.which("Rscript") and os.environ.get("FASTMSM_PEER_DATA")):
        print("Outcomes are skipped: they need R and FASTMSM_PEER_DATA.", file=sys.stderr)
        return
    found = []
    for name in names:
        case = reference_case(name)
        ours = our_fit(*case).loglik
        seconds, theirs = msm(name, case[1], ours)
        agree(min(ours, theirs), theirs, 1e-3)  # we may be higher
        found.append(Row(f"fit of {name} against msm", our_seconds(case), seconds))
        yield found[-1]
    yield Row("the median of those ratios", 1.0, np.median([row.ratio for row in found]), unit="")
    what = "a tenth of the peak memory at ten times fev, over that at fev"
    yield Row(what, peak_bytes(10) / 1e7, peak_bytes(1) / 1e6, at_most=True, unit="MB")


if __name__ == "__main__":
    for row in rows(sys.argv[1:] or MSM):
        print(f"{row.what}: {row.ours:.4g} against {row.peer:.4g}, a ratio of {row.ratio:.3g}")
