"""The table of estimates, which prints with the facts of the fit around it."""

from __future__ import annotations

import html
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

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self).rename_axis(None)
        return table if "note" not in table or table["note"].any() else table.drop(columns="note")

    def __repr__(self) -> str:
        above, below = (
            "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
            for lines in (self.heading, self.remarks)
        )
        table = self._shown().to_string(col_space=11, **self._formats())
        return "\n\n".join(filter(None, [above, table, below]))

    def _repr_html_(self) -> str:
        above, below = (
            "<br>".join(map(html.escape, lines)) for lines in (self.heading, self.remarks)
        )
        table = self._shown().to_html(**self._formats())
        # Without these classes, a notebook reads the text between two $ signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{table}<p>{below}</p></div>'
        )
