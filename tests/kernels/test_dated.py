"""The closed form for stays whose every move is seen, against the general route."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_tools import BUILDS, laid_out, one_step, random_model
from numpy.testing import assert_allclose

import fastmsm as fm
from fastmsm._kernels.interface import Chains, Ending, Order, Propagator


def with_movers_lost(layout):
    lost = np.full_like(layout.target, layout.n_states)
    return replace(layout, n_states=layout.n_states + 1, target=lost, propagator=Propagator.CLOCK)


@pytest.mark.parametrize("build", BUILDS)
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(seed=st.integers(0, 2**32 - 1), n=st.integers(1, 40), is_sorted=st.booleans())
def test_it_matches_the_matrix_exponential(build, seed, n, is_sorted):
    rng = np.random.default_rng(seed)
    layout, phi = laid_out(*random_model(rng, "general"))
    layout, edge = with_movers_lost(layout), rng.integers(len(layout.source), size=n)
    edge, k = np.sort(edge) if is_sorted else edge, layout.n_states
    ending = rng.choice(list(Ending), n).astype(np.int32)
    start = rng.uniform(0, 1, n) * rng.integers(0, 2, n)
    table = np.vstack([np.eye(k), np.append(rng.uniform(0.1, 1, k - 1), 0), np.ones(k)])
    chains = Chains(
        table=table,
        entries=np.empty((0, 3), np.int32),
        offsets=np.arange(n + 1, dtype=np.int32),
        first=layout.source[edge],
        weight=rng.uniform(0.5, 2, n),
        start=start,
        end=start + rng.uniform(0.01, 1, n),
        outcome=np.where(ending == Ending.MOVE, layout.landing[edge], k).astype(np.int32),
        given=np.full(n, -1, np.int32),
        ending=ending,
        z=rng.normal(size=(1, n)),
    )
    # Being in the data is certain, but the closed form is not asked to know that.
    kernel, long_way = BUILDS[build](layout), replace(chains, given=np.full(n, k + 1, np.int32))
    found, expected = (kernel.contributions(c, phi, Order.GRADIENT) for c in (chains, long_way))
    possible = expected.loglik > -500
    assert_allclose(found.loglik[possible], expected.loglik[possible], 1e-10, 1e-10)
    assert_allclose(found.scores[possible], expected.scores[possible], 1e-8, 1e-9)
    weight, scores = chains.weight * possible, np.where(possible[:, None], found.scores, 0)
    score = kernel.score(replace(chains, weight=weight), phi[None], Order.INFORMATION)
    assert_allclose(score.gradient[0], weight @ scores, 1e-10, 1e-10)
    assert_allclose(score.information, (scores.T * weight) @ scores, 1e-10, 1e-10)


@pytest.mark.parametrize("build", BUILDS)
def test_a_stay_too_unlikely_for_a_float_has_its_log(build):
    layout, phi = laid_out(fm.Model({"1>2": "weibull"}), {"1>2.rate": 3, "1>2.shape": 4})
    chains = one_step(3, 0, 1, 1, 10, Ending.MOVE)
    found = BUILDS[build](with_movers_lost(layout)).score(chains, phi[None], Order.VALUE)
    assert_allclose(found.loglik, np.log(12e3) - 3 * (1e4 - 1), 1e-14)
