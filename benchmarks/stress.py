"""The stress study: random models out to the documented limits, each checked independently.

    python benchmarks/stress.py 10000            # cases 0 to 9999
    python benchmarks/stress.py 1 --first 4711   # one again
    python benchmarks/stress.py 10000 --log cases.csv   # can be stopped, and goes on from there

A case is right, warned of, refused, or not judged (the independent side has no answer, or the case
took too long). Anything else is a silent error or a crash: it is printed, and the exit code is 1.
"""

import argparse
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from mpmath.libmp import NoConvergence
from stress_checks import CHECKS, Wrong, noted

import fastmsm as fm

FAILURES = ["WRONG", "CRASHED"]
VERDICTS = ["right", "warned", "refused", "not judged", "too slow", *FAILURES]
DOUBTS = (fm.ConvergenceWarning, fm.IdentifiabilityWarning)


class Result(NamedTuple):
    case: int
    check: str
    verdict: str
    features: str
    seconds: float  # of CPU
    fit_seconds: float
    words: str


def run_case(number, only=None):
    began = time.process_time()
    noted.clear()
    rng = np.random.default_rng(number)
    shares = np.array([share for share, *_ in CHECKS.values()], float)
    name = str(rng.choice(list(CHECKS), p=shares / shares.sum()))
    _, draw, check = CHECKS[name := only or name]
    case = draw(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            check(case, rng)
            verdict, words = "right", ""
        except Wrong as error:
            verdict, words = "WRONG", str(error)
        except (fm.DataError, fm.ModelError) as error:
            verdict, words = "refused", str(error)
        except (NotImplementedError, NoConvergence):
            verdict, words = "not judged", ""
        except TimeoutError:
            verdict, words = "too slow", ""
        except Exception:
            verdict, words = "CRASHED", traceback.format_exc(-3)
    doubts = [str(w.message) for w in caught if issubclass(w.category, DOUBTS)]
    if verdict == "WRONG" and doubts:
        verdict, words = "warned", doubts[0]
    case, seconds = noted.get("case", case), time.process_time() - began
    features, fit = ";".join(sorted(case.features)), noted.get("fit", np.nan)
    if verdict == "too slow" and "fit began" in noted and np.isnan(fit):
        fit = time.process_time() - noted["fit began"]
    return Result(number, name, verdict, features, seconds, fit, f"{words}\n{case}")


def _give_up(*_):
    raise TimeoutError


def summary(results):
    table = pd.crosstab(results.check, results.verdict).reindex(columns=VERDICTS, fill_value=0)
    table["seconds"] = results.groupby("check").seconds.sum().round().astype(int)
    table.loc["all"] = table.sum()
    right = Counter(";".join(results.features[results.verdict == "right"]).split(";"))
    lines = [
        table.to_string(),
        "Right, with: " + ", ".join(f"{f} {right[f]}" for f in sorted(right)),
    ]
    if len(fits := results.set_index("case").fit_seconds.dropna()):
        lines.append(
            f"{len(fits)} fits: the median took {fits.median():.3f} s, nine in ten under "
            f"{fits.quantile(0.9):.2f} s, and the worst {fits.max():.2f} s (case {fits.idxmax()})."
        )
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first case's number, its seed")
    parser.add_argument("--check", choices=CHECKS, help="make every case one of these")
    parser.add_argument("--show", nargs="*", default=FAILURES, choices=VERDICTS)
    parser.add_argument("--patience", type=float, default=5, help="seconds of CPU for one case")
    parser.add_argument("--log", type=Path, help="a CSV file of results; those in it are kept")
    options = parser.parse_args()
    signal.signal(signal.SIGPROF, _give_up)
    log, results = options.log, {}
    if log and log.exists():
        results = {row[0]: Result(*row) for row in pd.read_csv(log).itertuples(index=False)}
    numbers = range(options.first, options.first + options.cases)
    for number in (number for number in numbers if number not in results):
        signal.setitimer(signal.ITIMER_PROF, options.patience)
        result = results[number] = run_case(number, options.check)
        signal.setitimer(signal.ITIMER_PROF, 0)
        if result.verdict in options.show:
            print(f"case {number}, {result.check}: {result.verdict}. {result.words}\n", flush=True)
        if log:
            pd.DataFrame([result]).to_csv(log, mode="a", header=not log.exists(), index=False)
    table = pd.DataFrame([results[number] for number in numbers])
    print(summary(table))
    sys.exit(int(table.verdict.isin(FAILURES).any()))


if __name__ == "__main__":
    main()
