"""Two published tables, for examples and for checking."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

__all__ = ["cirrhosis", "colorectal"]


def colorectal() -> pd.DataFrame:
    """399 first colonoscopies in Kaohsiung, counted by age: Table 1 of Wu, Yen and Chen (2004).

    S1 is normal, S2 adenoma, S3 cancer and XN their total. The paper's sampling fractions are
    205/6522, 200/1755 and 100/744.
    """
    return _read("colorectal.csv")


def cirrhosis() -> pd.DataFrame:
    """Paths taken in a year from cirrhosis or liver cancer (HCC): Table 3 of Grover et al. (2013).

    DLD is death from liver disease, and DCR death from a competing risk. The source is Grover,
    Sreenivas, Khanna and Seth, Statistics in Transition 14(3), 429–442.
    """
    return _read("cirrhosis.csv")


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as stream:
        return pd.read_csv(stream)
