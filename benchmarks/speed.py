"""Measures speed and memory. Run it while the machine does nothing else.

python benchmarks/speed.py                 everything: rewrites the figures in docs/performance.md
python benchmarks/speed.py engines msm     prints those parts; --write rewrites their figures too
"""

import os

# Before NumPy loads, and inherited by R: one thread unless a row says otherwise.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import platform
import re
from functools import partial
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy
import speed_growth
import speed_peers
from matplotlib.ticker import LogLocator

from fastmsm._kernels.compiled import INSTRUCTION_SET

DOCS = Path(__file__).parents[1] / "docs"
WITH_PEERS = {
    "engines": speed_peers.against_reference,
    "loops": speed_peers.against_plain_loops,
    "expm": speed_peers.against_expm,
    "million": speed_peers.a_million_subjects,
    "msm": speed_peers.against_msm,
} | {
    name: import_module(f"speed_{name}").rows
    for name in ("hazards", "semi_markov", "outcomes", "screening", "hard_cases", "files")
}


def duration(seconds):
    unit, size = next(
        (unit, size)
        for unit, size in [("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)]
        if seconds >= size
    )
    return f"{float(f'{seconds / (size or 1e-9):.3g}'):g} {unit}"


def table(header, rows):
    """Markdown, printed as it grows."""
    lines = []
    for cells in [header, ["---"] * len(header)]:
        lines.append(f"| {' | '.join(cells)} |")
    print(*lines, sep="\n")
    for cells in rows:
        lines.append(f"| {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    print()
    return "\n".join(lines)


def ratio_cells(row):
    ratio = f"{row.ratio:.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
    how = ("as long" if row.unit == "s" else "as much") if row.at_most else "faster"
    sides = (
        duration(side) if row.unit == "s" else row.unit and f"{side:.3g} {row.unit}"
        for side in (row.ours, row.peer)
    )
    return [row.what, *sides, f"**{ratio}×** {how}"]


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {named[1] if named else platform.processor()}, {os.cpu_count()} cores, "
        f"{platform.system()}, the `{INSTRUCTION_SET}` build, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}."
    )


def plot_growth(sizes):
    _, axes = plt.subplots(2, 3, figsize=(9, 5), sharex="col", layout="constrained")
    for column, (varied, part) in enumerate(sizes.groupby("varied", sort=False)):
        for ax, measure in zip(axes[:, column], ["seconds", "extra MB"], strict=True):
            ax.loglog(part[varied], part[measure], "ko-", label="measured")
            linear = part[measure].iloc[-1] * part[varied] / part[varied].iloc[-1]
            ax.loglog(part[varied], linear, ":", color="0.5", label="in proportion")
            ax.set_ylabel(measure)
            if varied != "subjects":
                ax.set_xticks(part[varied], part[varied])
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.yaxis.set_major_formatter("{x:,g}")
            ax.minorticks_off()
        axes[1, column].set_xlabel(varied)
    axes[0, 0].legend()
    plt.savefig(DOCS / "images" / "growth.png", dpi=110)


def ratios(rows):
    return table(["same run, equal accuracy", "ours", "peer", "ratio"], map(ratio_cells, rows()))


def small():
    fits = ([name, duration(seconds)] for name, seconds in speed_growth.small_fits())
    return table(["whole fit, one thread", "time"], fits)


def growth(writes):
    sizes = speed_growth.growth()
    if writes:
        plot_growth(sizes)
    shown = sizes.drop(columns="varied")
    cells = (
        [duration(v) if name == "seconds" else f"{v:,.0f}" for name, v in size.items()]
        for _, size in shown.iterrows()
    )
    return table([name.replace("seconds", "time") for name in shown], cells)


def rewrite(name, text):
    """A part that was skipped has a table of no rows, and keeps its figures."""
    if text.endswith("--- |"):
        return
    path = DOCS / "performance.md"
    before, opening, rest = path.read_text("utf-8").partition(f"<!-- {name} -->\n")
    path.write_text(before + opening + text + rest[rest.index("\n<!-- end -->") :], "utf-8")


def main():
    every = [*WITH_PEERS, "small", "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(every)}")
    parser.add_argument("--write", action="store_true", help="rewrite their figures in the manual")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(every):
        parser.error(f"there is no part {unknown.pop()}")
    writes = asked.write or not asked.parts
    parts = {name: partial(ratios, rows) for name, rows in WITH_PEERS.items()}
    parts |= {"small": small, "growth": partial(growth, writes)}
    print(machine(), end="\n\n")
    for name in asked.parts or every:
        text = parts[name]()
        if writes:
            rewrite(name, text)
            rewrite("machine", machine())


if __name__ == "__main__":
    main()
