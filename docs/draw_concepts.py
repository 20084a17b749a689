"""Draws images/concepts.png, the picture on the manual's first page."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import fastmsm as fm

STATES = {"Well": "#cfe0f1", "Ill": "#f0a868", "Dead": "#777777"}
HISTORY = [50, 63, 74, 80]  # the ages at which each state begins, and the end
BLUE, ORANGE = "#14365c", "#d55e00"


def studies(ax):
    ax.set_title("Which study? One person's history, and what each design sees of it", loc="left")
    for state, begins, ends in zip(STATES, HISTORY, HISTORY[1:], strict=False):
        ax.barh(0, ends - begins, 0.7, begins, color=STATES[state])
        ink = "white" if state == "Dead" else "black"
        ax.text((begins + ends) / 2, 0, state, ha="center", va="center", color=ink)
    seen = {
        "One examination: CrossSection": ([67], [], None),
        "Visits: Panel, or Rounds of screening": ([52, 56, 60, 66, 70], [74], None),
        "Dated moves: Episodes, EventTimes": ([52], [63, 74], (52, 74)),
        "The route alone: Paths": ([58, 77], [], None),
    }
    colours = list(STATES.values())
    for row, (looks, dated, watched) in enumerate(seen.values(), 1):
        ax.plot([50, 80], [row, row], ":", color="#bbbbbb", zorder=0)
        if watched:
            ax.plot(watched, [row, row], color="black", zorder=1)
        for ages, marker in ((looks, "o"), (dated, "D")):
            shown = [colours[np.searchsorted(HISTORY, age, "right") - 1] for age in ages]
            ax.scatter(ages, [row] * len(ages), 90, shown, marker=marker, ec="black", zorder=2)
    ax.text(67.5, 4, "Well > Ill > Dead", ha="center", va="center", backgroundcolor="white")
    ax.set_yticks(range(5), ["The truth", *seen])
    ax.set(ylim=(4.6, -0.6), xlim=(50, 80), xlabel="Age.     ○ a state seen     ◇ a move dated")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def hazard(family, times, **values):
    params = {f"1>2.{name}": value for name, value in values.items()}
    return fm.Model({"1>2": family}).hazards(params, times)["estimate"].to_numpy()


def clocks(on_age, on_stay):
    on_age.set_title("Which clock? The hazard of Ill > Dead", loc="left")
    for entry, colour, dash in ((55, BLUE, "-"), (68, ORANGE, "--")):
        ages = np.linspace(entry, 80)
        options = {"color": colour, "ls": dash, "lw": 2, "marker": "o", "markevery": [0]}
        on_age.plot(ages, hazard("gompertz", ages, rate=1e-3, shape=0.07), **options)
        stay = hazard("weibull", ages - entry, rate=0.02, shape=1.6)
        on_stay.plot(ages, stay, label=f"fell ill at {entry}", **options)
    on_age.set(xlabel="Age: the default", ylim=(0, None))
    on_stay.set(xlabel="Age, with reset=")
    on_stay.legend(frameon=False, fontsize="small", borderpad=0, loc="upper left")
    on_stay.margins(y=0.04)
    on_stay.set_ylim(top=0.31)


def families(ax):
    ax.set_title("Which family?", loc="left")
    times = np.linspace(0.01, 10, 300)
    shapes = [
        ("exponential", "-", hazard("exponential", times, rate=0.2)),
        ("weibull", "--", hazard("weibull", times, rate=0.03, shape=1.9)),
        ("gompertz", "-.", hazard("gompertz", times, rate=0.01, shape=0.4)),
        ("loglogistic", ":", hazard("loglogistic", times, rate=0.25, shape=1.3)),
    ]
    for (name, dash, values), colour in zip(
        shapes, [BLUE, ORANGE, "#00806b", "#a84a96"], strict=True
    ):
        ax.plot(times, values, dash, color=colour, lw=2)
        ax.text(10.2, values[-1], name, color=colour, va="center")
    ax.set(xlabel="Time", xlim=(0, 10), ylim=(0, None))


if __name__ == "__main__":
    pyplot.rcParams |= {"axes.spines.top": False, "axes.spines.right": False}
    top, bottom = pyplot.figure(figsize=(9.5, 5.6), layout="constrained").subfigures(2, hspace=0.08)
    studies(top.subplots())
    curves = bottom.subplots(1, 3)
    clocks(*curves[:2])
    families(curves[2])
    for ax in curves:
        ax.set_yticks([])
        ax.title.set_in_layout(False)
    pyplot.savefig(Path(__file__).parent / "images" / "concepts.png", dpi=130)
