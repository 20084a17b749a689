"""A fit's plots as SVG inside a page."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from typing import Any

from fastmsm.report.markup import Html, joined, paragraph, tag
from fastmsm.report.plots.style import off_screen, plain, with_own_letters
from fastmsm.report.standard_tables import StandardTables

_SMALLEST = 0.48  # of a plot's own size. The usual ones then fit a phone; wider ones scroll.


def figure(standard: StandardTables, kind: str, caption: str, **options: Any) -> Html:
    """One of the fit's plots under its caption, or else why there is none."""
    return drawing(standard, kind, caption, lambda: standard.fit.plot(kind, **options))


def drawing(standard: StandardTables, kind: str, caption: str, draw: Callable[[], Any]) -> Html:
    """The same for any function that returns an Axes."""
    drawn = standard.attempt(kind, lambda: _svg(caption, lambda: _in_unit(draw(), standard)))
    if drawn is None:
        why = standard.reworded(standard.lacking[kind])
        return joined(paragraph(f"{caption} Not shown: {why}", class_="note"))
    svg, inches = drawn
    size = f"max-width:{1.1 * inches:.2f}in;min-width:{_SMALLEST * inches:.2f}in"
    picture = tag("div", svg, style=size, role="img", aria_label=caption)
    return tag("figure", tag("figcaption", caption), tag("div", picture, class_="scroll"))


def _in_unit(ax: Any, standard: StandardTables) -> Any:
    if unit := plain(standard.time_unit or ""):
        if ax.get_xlabel().startswith(("Time", "Age")):
            ax.set_xlabel(f"{ax.get_xlabel()} ({unit})")
        ax.set_ylabel(ax.get_ylabel().replace("unit of time", unit.removesuffix("s")))
    return ax


def _svg(salt: str, draw: Callable[[], Any]) -> tuple[Html, float]:
    import matplotlib.style

    # Text stays text, so the browser finds glyphs for any script. The salt makes ids repeatable.
    settings = {"svg.fonttype": "none", "svg.hashsalt": salt}
    stream = io.StringIO()
    with matplotlib.style.context(["default", settings]), off_screen():
        draw().figure.savefig(stream, format="svg", bbox_inches="tight")
    whole = re.sub(
        r"(?s)<metadata>.*?</metadata>", "", with_own_letters(stream.getvalue()), count=1
    )
    opening = re.search(r'<svg [^>]*(viewBox="0 0 ([\d.]+) [\d.]+")[^>]*>', whole)
    assert opening is not None
    body = re.sub(r'<g id="[^"]*"', "<g", whole[opening.end() :])  # they repeat from plot to plot
    return Html(f"<svg {opening[1]}>{body}"), float(opening[2]) / 72
