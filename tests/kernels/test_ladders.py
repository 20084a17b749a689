"""Graphs whose moves are all to a neighbour or to the last state have a series of their own."""

import numpy as np
import pytest
from kernel_tools import BUILDS, laid_out
from scipy.linalg import expm, expm_frechet

import fastmsm as fm
from fastmsm._kernels.interface import Chains, Ending, Order


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("scale", [0.5, 500])
@pytest.mark.parametrize(
    ("k", "extra"), [(2, [(1, 0)]), (6, []), (9, [(8, 7)]), (7, [(0, 2)]), (7, [(6, 0)])]
)
def test_chances_and_gradients_are_those_of_scipys_exponential(build, scale, k, extra):
    pairs = {(r, s) for r in range(k - 1) for s in (max(r - 1, 0), r + 1, k - 1) if r != s}
    pairs, rng = sorted(pairs | set(extra)), np.random.default_rng(k)
    rates = rng.uniform(0.1, 1, len(pairs)) * [0.5 if s == k - 1 else scale for _, s in pairs]
    moves = [f"{r + 1}>{s + 1}" for r, s in pairs]
    values = {f"{move}.rate": rate for move, rate in zip(moves, rates, strict=True)}
    layout, phi = laid_out(fm.Model(moves), values)
    parts = np.zeros((len(pairs), k, k))
    for part, (r, s), rate in zip(parts, pairs, rates, strict=True):
        part[r, s], part[r, r] = rate, -rate
    row, column = table = rng.uniform(0.01, 1, (2, k))
    chains = Chains(
        table=table,
        entries=np.empty((0, 3), np.int32),
        offsets=np.array([0, 1], np.int32),
        first=np.zeros(1, np.int32),
        weight=np.ones(1),
        start=np.zeros(1),
        end=np.ones(1),
        outcome=np.ones(1, np.int32),
        given=np.full(1, -1, np.int32),
        ending=np.full(1, Ending.VISIT, np.int32),
        z=np.empty((0, 1)),
    )
    score = BUILDS[build](layout).score(chains, phi[None], Order.GRADIENT)
    chance = row @ expm(parts.sum(axis=0)) @ column
    slopes = [row @ expm_frechet(parts.sum(axis=0), part)[1] @ column / chance for part in parts]
    assert score.loglik[0] == pytest.approx(np.log(chance), abs=1e-10)
    np.testing.assert_allclose(score.gradient[0, : len(pairs)], slopes, atol=1e-9)
