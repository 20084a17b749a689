"""An illness-death model with recovery, as a fastmsm model and as matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import fastmsm as fm

MOVES = ["1>2", "2>1", "1>3", "2>3"]
MODEL = fm.Model(MOVES)
PARAMS = {"1>2.rate": 0.3, "2>1.rate": 0.1, "1>3.rate": 0.05, "2>3.rate": 0.4}
Q = np.array([[-0.35, 0.3, 0.05], [0.1, -0.5, 0.4], [0, 0, 0]])
OFF, STAY = Q - np.diag(Q.diagonal()), np.diag(Q.diagonal())
NO_ILLNESS = np.where(np.arange(3) == 1, STAY, Q)  # nobody enters 2
MISREAD = fm.Model(MOVES, misread=["1>2", "2>1"])
ERRORS = PARAMS | {"1>2.misread": 0.1, "2>1.misread": 0.2}
E = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])


def P(t, q=Q):
    return expm(q * t)


def history(times, states, subject=1, **columns):
    return pd.DataFrame({"subject": subject, "time": times, "state": states, **columns})


def chance(data, model=MODEL, params=PARAMS, **options):
    study = fm.Panel(data.sample(frac=1, random_state=1), **options)
    compiled = model.loglik(study, params)
    assert model.loglik(study, params, engine="reference") == pytest.approx(compiled, abs=1e-9)
    return pytest.approx(np.exp(compiled), rel=1e-10)
