"""Do fits converge, do intervals cover, and does the χ² test keep its level?

    python benchmarks/calibration.py                      # all designs; rewrites the results file
    python benchmarks/calibration.py --replicates 100 paths deaths
    python benchmarks/calibration.py paths deaths         # merges these into the results file

Replicate i of a design is `design.study(generator(design, i))`, whatever else is run.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from calibration_designs import DESIGNS, Design

import fastmsm as fm

RESULTS = Path(__file__).parent / "results" / "calibration.json"
REPLICATES = 1000
WRONG_EVERY = 10  # the wrong model is fitted to every tenth replicate
SAMPLED_EVERY = 2  # and the posterior is sampled for every second
LEVEL = 0.05
SHORT_RUN = {"draws": 500, "chains": 1, "tune": 100}  # its noise can only lower the coverage


def generator(design: Design, replicate: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(design.name.encode()), replicate])


def outcome_of(design: Design, study: Any, fit: fm.Fit) -> str:
    """A maximum is at least as likely as the truth. A flag is right if a climb from the truth
    gets no higher."""
    if not fit.converged or fit.loglik < design.model.loglik(study, design.truth, threads=1):
        return "failed"
    if not (fit.unidentified or fit.on_bound):
        return "converged"
    again = design.model.fit(study, start=design.truth, threads=1, **design.fit_options)
    return "flagged" if again.loglik < fit.loglik + 1e-4 else "failed"


def covered(limits: Any, truth: dict[str, float]) -> list[str]:
    """A missing interval covers nothing."""
    bounds = zip(limits.index, limits["lower"], limits["upper"], strict=True)
    return [name for name, lower, upper in bounds if lower <= truth[name] <= upper]


def run(design: Design, replicates: int) -> dict[str, Any]:
    began, options = time.process_time(), {"threads": 1, **design.fit_options}
    outcomes, default, profile, posterior, methods = (Counter[str]() for _ in range(5))
    true_p, wrong_p, failures = [], [], []
    for i in range(replicates):
        study = design.study(generator(design, i))
        fit = design.model.fit(study, **options)
        outcomes[outcome := outcome_of(design, study, fit)] += 1
        failures += [i] * (outcome == "failed")
        default.update(covered(fit.conf_int(), design.truth))
        if design.profiled:
            limits = fit.conf_int(method="profile", parameters=list(design.profiled))
            profile.update(covered(limits, design.truth))
        outcomes["told"] += any("far from quadratic" in text for text in fit.warnings)
        if design.sampled and i % SAMPLED_EVERY == 0:
            outcomes["sampled"] += 1
            posterior.update(covered(fit.posterior(seed=i, **SHORT_RUN).conf_int(), design.truth))
        test = fit.goodness_of_fit(design.by, seed=i)
        methods[test.method] += 1
        true_p.append(test.p_value)
        if i % WRONG_EVERY == 0:
            wrong = design.wrong.fit(study, **options)
            wrong_p.append(wrong.goodness_of_fit(design.by, seed=i).p_value)
    return {
        "replicates": replicates,
        "converged": outcomes["converged"],
        "flagged": outcomes["flagged"],
        "failed": failures,
        "covered": {name: default[name] for name in design.truth},
        "covered_by_profile": {name: profile[name] for name in design.profiled},
        "posteriors": outcomes["sampled"],
        "covered_by_posterior": {name: posterior[name] for name in design.truth if design.sampled},
        "far_from_quadratic": outcomes["told"],
        "by": design.by,
        "p_value_methods": dict(methods),
        "rejected": {str(a): sum(p <= a for p in true_p) for a in (0.01, LEVEL, 0.5)},
        "wrong_fits": len(wrong_p),
        "wrong_rejected": sum(p <= LEVEL for p in wrong_p),
        "cpu_seconds": round(time.process_time() - began),
    }


def tables(results: dict[str, dict[str, Any]]) -> str:
    """The two tables of docs/validation.md."""
    tests = [
        "| design | converged | flagged | failed | χ² cells by | rejects at 5% | at 1% | power |",
        "|---|--:|--:|--:|---|--:|--:|--:|",
    ]
    coverage = ["| design | coverage of 95% intervals, % (profile in brackets) |", "|---|---|"]
    for name, found in results.items():
        percent, by = 100 / found["replicates"], ", ".join(np.atleast_1d(found["by"]))
        size, strict = (percent * found["rejected"][a] for a in (str(LEVEL), "0.01"))
        tests.append(
            f"| {name} | {found['converged']} | {found['flagged']} | {len(found['failed'])} | {by} "
            f"| {size:.1f}% | {strict:.1f}% | {found['wrong_rejected'] / found['wrong_fits']:.0%} |"
        )
        profile = {p: f" ({percent * n:.1f})" for p, n in found["covered_by_profile"].items()}
        each = (f"`{p}` {percent * n:.1f}{profile.get(p, '')}" for p, n in found["covered"].items())
        coverage.append(f"| {name} | {', '.join(each)} |")
        if sampled := found.get("covered_by_posterior"):
            count = found["posteriors"]
            each = (f"`{p}` {100 * n / count:.1f}" for p, n in sampled.items())
            coverage.append(f"| {name}, {count} posteriors | {', '.join(each)} |")
    return "\n".join([*tests, "", *coverage])


def main() -> None:
    designs = {design.name: design for design in DESIGNS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help=f"by default all: {', '.join(designs)}")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    asked = parser.parse_args()
    if unknown := set(asked.designs) - set(designs):
        parser.error(f"there is no design {unknown.pop()}")
    # Flags and failures are counted, so their warnings would only repeat the table.
    for category in (fm.ConvergenceWarning, fm.IdentifiabilityWarning, fm.DataWarning):
        warnings.simplefilter("ignore", category)
    results = {}
    for name in asked.designs or designs:
        results[name] = found = run(designs[name], asked.replicates)
        print(f"{name}: {found['cpu_seconds']} s; failed replicates {found['failed']}", flush=True)
        if asked.replicates == REPLICATES:
            kept = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
            kept[name] = found
            RESULTS.parent.mkdir(exist_ok=True)
            RESULTS.write_text(json.dumps({n: kept[n] for n in designs if n in kept}, indent=1))
    print("", tables(results), sep="\n")


if __name__ == "__main__":
    main()
