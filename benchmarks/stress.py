"""The stress study: random models out to the documented limits, each checked independently.

    python benchmarks/stress.py 10000            # cases 0 to 9999
    python benchmarks/stress.py 1 --first 4711   # one again

A case is right, warned of, refused, or not judged (the independent side has no answer, or the case
took too long). Anything else is a silent error or a crash: it is printed, and the exit code is 1.
"""

import argparse
import signal
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from mpmath.libmp import NoConvergence
from stress_checks import CHECKS, Wrong, fit_seconds

import fastmsm as fm

VERDICTS = ["right", "warned", "refused", "not judged", "too slow", "WRONG", "CRASHED"]
DOUBTS = (fm.ConvergenceWarning, fm.IdentifiabilityWarning)


def run_case(number, only=None):
    """The check's name, the verdict, and words on it."""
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
    return name, verdict, f"{words}\n{case}"


def _give_up(*_):
    raise TimeoutError


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first case's number, its seed")
    parser.add_argument("--check", choices=CHECKS, help="make every case one of these")
    parser.add_argument("--show", nargs="*", default=["WRONG", "CRASHED"], choices=VERDICTS)
    parser.add_argument("--patience", type=float, default=10, help="seconds of CPU for one case")
    options = parser.parse_args()
    signal.signal(signal.SIGPROF, _give_up)
    counts, seconds = defaultdict(Counter), Counter()
    for number in range(options.first, options.first + options.cases):
        began = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, options.patience)
        name, verdict, words = run_case(number, options.check)
        signal.setitimer(signal.ITIMER_PROF, 0)
        counts[name][verdict] += 1
        seconds[name] += time.process_time() - began
        if verdict in options.show:
            print(f"case {number}, {name}: {verdict}. {words}\n", flush=True)
    table = pd.DataFrame(counts, VERDICTS).T.fillna(0).astype(int).sort_index()
    table["seconds"] = pd.Series(seconds).round().astype(int)
    table.loc["all"] = table.sum()
    print(table.to_string())
    if fit_seconds:
        median, worst = np.median(fit_seconds), max(fit_seconds)
        print(f"{len(fit_seconds)} fits: the median took {median:.3f} s, the worst {worst:.2f} s.")
    sys.exit(int(table.loc["all", ["WRONG", "CRASHED"]].any()))


if __name__ == "__main__":
    main()
