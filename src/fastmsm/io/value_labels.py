"""Stata's and SPSS's value labels, where they stand for a column's values and not for a few."""

from __future__ import annotations

import pandas as pd

from fastmsm.errors import DataWarning, listing, warn
from fastmsm.io import cells
from fastmsm.io.columns import missing_marks
from fastmsm.io.source import Options
from fastmsm.labels import as_label


def with_labels(
    codes: pd.DataFrame, labelled: pd.DataFrame, name: str, options: Options
) -> pd.DataFrame:
    """`labelled`, but for its columns of numbers, such as an age of which 99 is "unknown"."""
    marks = missing_marks(options)
    for column in labelled.columns[labelled.dtypes == "category"]:
        pairs = pd.DataFrame({"code": codes[column], "label": labelled[column]}).drop_duplicates()
        labels = {code: as_label(label) for code, label in pairs.dropna().to_numpy(dtype=object)}
        gone = [code for code, label in labels.items() if marks & {as_label(code), label}]
        kept = [label for code, label in labels.items() if code not in gone]
        words = [label for label in kept if cells.as_number(label) is None]
        missing = codes[column].isin(gone)
        if 2 * len(words) > len(kept) or codes[column].dtype.kind not in "iuf":
            labelled[column] = labelled[column].mask(missing)
            continue
        if not words:
            labelled[column] = labelled[column].astype(object).mask(missing)
            continue
        labelled[column] = codes[column].mask(missing)
        shown = (
            f"{as_label(code)} is {label!r}" for code, label in labels.items() if label in words
        )
        warn(
            f"{name}: value_labels leaves column {column!r} as numbers, since only {len(words)} of "
            f"its {len(kept)} values have a label ({listing(shown, 5)}). If a label means that the "
            "value is missing, give it in missing= (--missing).",
            DataWarning,
        )
    return labelled
