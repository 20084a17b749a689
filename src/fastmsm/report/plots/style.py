"""What all plots share. Series differ by dash, marker and lightness, so they read in grey too.

matplotlib is slow to load, so nothing here imports it until a plot is drawn.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, MUTED, FAINT = "#1a1a1a", "#666666", "#e3e3e3"

_COLOURS = ["#14365c", "#d55e00", "#00806b", "#a84a96", "#3d9bd6", "#8a6d00", "#555555"]
_DASHES: list[Any] = ["-", (0, (5, 2)), (0, (1, 1.4)), (0, (6, 1.6, 1, 1.6)), (0, (2.5, 2.5))]
_DASHES += [(0, (5, 1.4, 1, 1.4, 1, 1.4)), (0, (12, 2)), (0, (1, 3.5)), (0, (9, 1.5, 3, 1.5))]
_MARKERS = "os^DvP<X>"
_AREAS = ["#dfe9f3", "#e8934a", "#2b6a70", "#e9c9e2", "#5f8fc4", "#4a3b52", "#f3e5a5", "#8c8c8c"]
_HATCHES = ["", "", "", "..", "//", "", "xx", "\\\\", "--"]
_UNSEEN = {ord(f"{digit:x}"): 0xFE00 + digit for digit in range(16)}  # variation selectors

_is_off_screen = ContextVar("off screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures bypass pyplot, so that no window or notebook shows them."""
    token = _is_off_screen.set(True)
    try:
        yield
    finally:
        _is_off_screen.reset(token)


def axes(ax: Axes | None, size: tuple[float, float] = (7.2, 4.4)) -> Axes:
    """The user's Axes, or that of a new figure of this size in inches."""
    if ax is None and _is_off_screen.get():
        from matplotlib.figure import Figure

        ax = Figure(figsize=size, layout="constrained").subplots()
    elif ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    return ax


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of an Axes."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def plain(label: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return measurable(str(label)).replace("$", r"\$")


def measurable(text: str) -> str:
    """Off screen, a letter that the font lacks becomes a square and its code, which has no width.

    The browser will find a glyph, so matplotlib's warning would be false, and silencing that would
    touch the warning filters of every thread.
    """
    if text.isascii() or not _is_off_screen.get():
        return text
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return "".join(
        c if c == "\n" or font.get_char_index(ord(c)) else f"■{ord(c):06x}".translate(_UNSEEN)
        for c in text
    )


def with_own_letters(svg: str) -> str:
    """Undo `measurable`."""
    return re.sub(
        "■([\ufe00-\ufe0f]{6})",
        lambda code: chr(int("".join(f"{ord(digit) & 15:x}" for digit in code[1]), 16)),
        svg,
    )


def line(i: int) -> dict[str, Any]:
    """Arguments of `plot` for the i-th series."""
    return {"color": _COLOURS[i % len(_COLOURS)], "linestyle": _DASHES[i % len(_DASHES)], "lw": 1.8}


def points(i: int) -> dict[str, Any]:
    """Arguments of `plot` or `errorbar` for the i-th series' observations."""
    marker = _MARKERS[i % len(_MARKERS)]
    return {"color": line(i)["color"], "marker": marker, "linestyle": "", "markersize": 5}


def band(i: int) -> dict[str, Any]:
    """Arguments of `fill_between` for the i-th series' interval."""
    return {"facecolor": line(i)["color"], "alpha": 0.15, "linewidth": 0}


def area(i: int) -> dict[str, Any]:
    """Arguments of `fill_between` for the i-th layer of a stack."""
    colour, hatch = _AREAS[i % len(_AREAS)], _HATCHES[i % len(_HATCHES)]
    return {"facecolor": colour, "hatch": hatch or None, "edgecolor": MUTED, "linewidth": 0.6}


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], title: str = "") -> None:
    """A legend beside the plot, where it hides nothing."""
    # matplotlib drops labels that begin with an underscore, so they are put in afterwards.
    box = ax.legend(
        handles,
        ["-"] * len(labels),
        title=plain(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        handlelength=3.6,
        alignment="left",
        fontsize="small",
        ncols=1 + len(labels) // 23,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(textwrap.fill(str(label), 34)))


def finish(ax: Axes, xlabel: str, ylabel: str, note: str = "", grid: Any = "y") -> Axes:
    """Label the axes. The note goes above them, and says what is shown and for whom."""
    ax.set_xlabel(plain(xlabel))
    ax.set_ylabel(plain(ylabel))
    add_note(ax, note)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def add_note(ax: Axes, note: str) -> None:
    """Small text above the plot, wrapped to its width."""
    text = textwrap.fill(note, max(int(15 * inches(ax)[0]), 20))
    ax.set_title(plain(text), loc="left", fontsize="small", color=MUTED)


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def ratio_axis(axis: Any, low: float, high: float) -> None:
    """A log scale between two limits, marked in plain numbers."""
    from matplotlib import ticker

    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})
    if high / low < 3:
        axis.set_major_locator(ticker.MaxNLocator(6 if high / low > 1.001 else 3))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    axis.set_minor_locator(ticker.NullLocator())
