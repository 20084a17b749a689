"""The reference problems: each one's model, study and known answers."""

import json
import os
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import fastmsm as fm

PRINTED_FRACTIONS = [205 / 6522, 200 / 1755, 100 / 744]
CIRRHOSIS_MOVES = ["Cirrhosis>HCC", "Cirrhosis>DLD", "Cirrhosis>DCR", "HCC>DLD", "HCC>DCR"]
CAV_MOVES = ["1>2", "1>4", "2>1", "2>3", "2>4", "3>2", "3>4"]


@cache
def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def peer_data(name):
    """A data set of R's msm or nhm. They are under the GPL, so they are not kept here."""
    folder = os.environ.get("FASTMSM_PEER_DATA")
    if not folder:
        pytest.skip("FASTMSM_PEER_DATA is not set to a folder with the data of msm and nhm")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def colorectal(name="weibull, printed fractions", data=None):
    known = reference("colorectal")[name]
    data = fm.datasets.colorectal() if data is None else data
    study = fm.CrossSection(data, "AGE", ["S1", "S2", "S3"], total="XN", sampling=known["sampling"])
    return fm.Model.progressive(3, onset=known["onset"]), study, known


def cirrhosis(name="linear"):
    family = "exponential" if name == "constant" else "linear"
    study = fm.Paths(fm.datasets.cirrhosis(), path="path", count="count", start=0, end=1)
    return fm.Model(dict.fromkeys(CIRRHOSIS_MOVES, family)), study, reference("cirrhosis")[name]


def screening(truncated_at="entry"):
    known = reference("screening")
    rows = [
        (subject, time, state, history["weight"])
        for subject, history in enumerate(known["histories"])
        for time, state in zip(history["times"], history["states"], strict=True)
    ]
    data = pd.DataFrame(rows, columns=["subject", "time", "state", "n"])
    study = fm.Panel(data, born_in=1, truncated=[3], truncated_at=truncated_at, weight="n")
    return fm.Model.progressive(3), study, known[f"truncated_at={truncated_at}"]


def panel(name="cav", data=None):
    known = reference("panel")[name]
    if name == "psor":
        moves = ["1>2", "2>3", "3>4"]
        shared = [[f"{move}:hieffusn" for move in moves], ["1>2:ollwsdrt", "2>3:ollwsdrt"]]
        model = fm.Model(moves, covariates="ollwsdrt + hieffusn", shared=shared)
        return model, fm.Panel(peer_data(name), "ptnum", "months", "state"), known
    if name == "bos":
        model = fm.Model(["1>2", "1>5", "2>3", "2>5", "3>4", "3>5", "4>5"])
        return model, fm.Panel(peer_data(name), "ptnum", "time", "state", exact=True), known
    if name == "nonhomogeneous":
        model = fm.Model(dict.fromkeys(["1>2", "2>3", "3>4"], "gompertz"))
        return (
            model,
            fm.Panel(peer_data(name) if data is None else data, "id", "time", "state"),
            known,
        )
    data = peer_data("cav") if data is None else data
    model, options = fm.Model(CAV_MOVES), {}
    if name == "cav_age":
        model = fm.Model(CAV_MOVES, covariates="age")
    elif name == "cav_piecewise":
        model = fm.Model(dict.fromkeys(CAV_MOVES, fm.Piecewise([5])))
    elif name == "cav_censored":
        data.loc[data.index[data.state == 4][:50], "state"] = 99
        options = {"censored": {99: [1, 2, 3]}}
    elif name == "cav_misclassified":
        model = fm.Model(["1>2", "1>4", "2>3", "2>4", "3>4"], misread=["1>2", "2>1", "2>3", "3>2"])
        options = {"confirmed": "firstobs"}
    return model, fm.Panel(data, "PTNUM", "years", "state", exact=[4], **options), known


# Every fit that has reference values: a builder and its argument.
FITS = [
    *((colorectal, name) for name in reference("colorectal")),
    (cirrhosis, "constant"),
    (cirrhosis, "linear"),
    (screening, "entry"),
    (screening, "every"),
    *((panel, name) for name in reference("panel") if name != "cav_at_given_rates"),
]


def fit_ignoring_dropped_rows(model, study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.DataWarning)
        return model.fit(study, **options)
