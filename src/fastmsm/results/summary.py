"""The table of estimates, which prints with the facts of the fit around it."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd


class Summary(pd.DataFrame):
    """A DataFrame with lines of text above and below. Anything made from it is a plain one."""

    _metadata: ClassVar[list[str]] = ["heading", "remarks"]
    heading: Sequence[str] = ()
    remarks: Sequence[str] = ()

    def _formats(self) -> dict[str, Any]:
        return {"float_format": "{:.5g}".format, "na_rep": "–"}

    def _view(self) -> Summary:
        """What a reader is shown, where that is not the table itself."""
        return self

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self).rename_axis(None)
        return table if "note" not in table or table["note"].any() else table.drop(columns="note")

    def __repr__(self) -> str:
        view = self._view()
        above, below = (
            "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
            for lines in (view.heading, view.remarks)
        )
        table = view._shown()
        # pandas sets text to the right, and cuts it short.
        notes = list(table.pop("note")) if "note" in table and len(table.columns) > 1 else []
        lines = table.to_string(col_space=11, **view._formats()).split("\n")
        for i, note in enumerate(notes[: len(lines)], len(lines) - len(notes)):
            lines[i] = f"{lines[i]}  {note}".rstrip()
        return "\n\n".join(filter(None, [above, "\n".join(lines), below]))

    def _repr_html_(self) -> str:
        view = self._view()
        above, below = (
            "<br>".join(map(html.escape, lines)) for lines in (view.heading, view.remarks)
        )
        table = view._shown().to_html(**view._formats())
        # Without these classes, a notebook reads the text between two $ signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{table}<p>{below}</p></div>'
        )


def interval_text(estimate: float, lower: float, upper: float) -> str:
    """As in "1.97 (1.56 to 2.50)", with as many digits as it takes to tell the limits apart."""
    width = (upper - lower) / abs(estimate) if 0 < abs(estimate) < math.inf else 1
    digits = min(max(3, int(3 - math.log10(width))), 10) if 0 < width < 0.1 else 3
    shown = [
        f"{number:.0f}" if 10**digits <= abs(number) < 1e6 else f"{number:#.{digits}g}".rstrip(".")
        for number in (estimate, lower, upper)
    ]
    return "{} ({} to {})".format(*shown) if lower < upper else shown[0]
