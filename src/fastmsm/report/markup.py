"""HTML from text. Whatever is not `Html` already is escaped, so users' labels stay text."""

from __future__ import annotations

import html
import re

import numpy as np
import pandas as pd

from fastmsm.results.display import as_text, p_text

_HEADINGS = {"se": "Standard error", "hazard_ratio": "Hazard ratio", "odds_ratio": "Odds ratio"}
_NOT_IN_HTML = re.compile("[\x00-\x08\x0b\x0e-\x1f\ud800-\udfff]")


class Html(str):
    """Markup that is safe as it stands."""


Parts = list[Html | None]  # of a section


def joined(*parts: object) -> Html:
    """The parts in a row. None stands for nothing."""
    texts = (p if isinstance(p, Html) else html.escape(str(p)) for p in parts if p is not None)
    return Html(_NOT_IN_HTML.sub("\ufffd", "".join(texts)))


def tag(name: str, *parts: object, **attributes: str) -> Html:
    """An element. Write class_ for class, and aria_label for aria-label."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    return Html(f"<{name}{listed}>{joined(*parts)}</{name}>")


def paragraph(*sentences: str, class_: str = "") -> Html | None:
    text = " ".join(filter(None, sentences))
    return tag("p", text, class_=class_) if text else None


def _kind(cell: str, of_column: str) -> str:
    return "interval" if re.search(r"\d \(\S+ to \S+\)", cell) else of_column


def table(frame: pd.DataFrame | None, caption: str = "", **headings: str) -> Html | None:
    """It scrolls sideways on a narrow screen, so that no number is broken."""
    if frame is None:
        return None
    text, n_labels, is_number = as_text(frame, digits=4, formatters={"p_value": p_text})
    text = text.where(~(text.isin(["inf"]) & np.array(is_number)), "∞")
    kinds = ["number" if number else "" for number in is_number]
    names = ((_HEADINGS | headings).get(n, n[:1].upper() + n[1:]) for n in map(str, text.columns))
    head = (tag("th", name, class_=k, scope="col") for name, k in zip(names, kinds, strict=True))
    cells = text.to_numpy(copy=True)
    if n_labels > 1:  # a group's name stands in its first row only
        repeats = np.logical_and.accumulate(cells[1:] == cells[:-1], axis=1)[:, : n_labels - 1]
        cells[1:, : n_labels - 1][repeats] = ""
    rows = (
        tag(
            "tr",
            *(tag("th", cell, scope="row") for cell in row[:n_labels]),
            *(
                tag("td", cell, class_=_kind(cell, kinds[i]))
                for i, cell in enumerate(row)
                if i >= n_labels
            ),
        )
        for row in cells
    )
    body = tag("table", tag("thead", tag("tr", *head)), tag("tbody", *rows))
    return joined(paragraph(caption, class_="caption"), tag("div", body, class_="scroll"))
