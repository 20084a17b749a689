"""The adjoint gradients against extrapolated differences, and the chains against the reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_tools import BUILDS, ENGINES, laid_out, random_model

import fastmsm as fm
from fastmsm._kernels.interface import Chains, Ending, Order

STRUCTURES = ["constant", "clock", "onset", "general"]
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)
seeds = st.integers(0, 2**32 - 1)


def random_chains(rng, layout, n=11, longest=4):
    """Chains with every kind of step. The table is above 0, so none is impossible."""
    k, lengths = layout.n_states, rng.integers(1, longest + 1, n)
    chain = np.repeat(np.arange(n), lengths)
    times = [np.sort(rng.uniform(0, 2.5, length + 1)) for length in lengths]
    for own in times[::2]:
        own[0] = 0
    steps = len(chain)
    endings = [Ending.VISIT, Ending.VISIT, Ending.EITHER] if longest > 1 else [Ending.VISIT]
    return Chains(
        table=np.vstack([rng.uniform(0.01, 1, (4, k)) ** 3, np.eye(k)[:1]]),
        entries=np.empty((0, 3), np.int32),
        offsets=np.append(0, lengths.cumsum()).astype(np.int32),
        first=rng.integers(3, 5, n, np.int32),
        weight=rng.uniform(0.5, 2, n),
        start=np.concatenate([own[:-1] for own in times]),
        end=np.concatenate([own[1:] for own in times]),
        outcome=rng.integers(0, 4, steps, np.int32),
        given=rng.choice([-1, -1, 0], steps).astype(np.int32),
        ending=rng.choice(endings, steps).astype(np.int32),
        z=rng.normal(size=(1, steps)),
    )


def extrapolated_gradient(kernel, chains, phi, step=2e-3):
    def difference(h):
        ahead, behind = (
            kernel.score(chains, phi + sign * h * np.eye(len(phi)), Order.VALUE).loglik
            for sign in (1, -1)
        )
        return (ahead - behind) / (2 * h)

    wide, middle, narrow = (difference(step * share) for share in (2, 1, 0.5))
    return (wide - 20 * middle + 64 * narrow) / 45


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("structure", STRUCTURES)
@seeded
@given(seed=seeds, stiff=st.booleans(), longest=st.sampled_from([1, 3]))
def test_gradients_match_differences(build, structure, seed, stiff, longest):
    rng = np.random.default_rng(seed)
    layout, phi = laid_out(*random_model(rng, structure, stiff))
    kernel, chains = BUILDS[build](layout), random_chains(rng, layout, 5, longest)
    score = kernel.score(chains, phi[None], Order.GRADIENT)
    expected = extrapolated_gradient(kernel, chains, phi)
    assert np.isfinite(score.loglik[0])
    # The second term is the differences' own noise, for where everyone is absorbed at once.
    assert np.linalg.norm(score.gradient[0] - expected) < 1e-6 * np.linalg.norm(expected) + 1e-8


@pytest.mark.parametrize("structure", STRUCTURES)
@settings(seeded, max_examples=6)
@given(seed=seeds)
def test_chains_match_the_reference_engine(structure, seed):
    rng = np.random.default_rng(seed)
    layout, phi = laid_out(*random_model(rng, structure))
    chains = random_chains(rng, layout, 9, 3)
    expected = ENGINES["reference"](layout).contributions(chains, phi, Order.VALUE).loglik
    for kernel in BUILDS.values():
        found = kernel(layout).contributions(chains, phi, Order.VALUE).loglik
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("build", BUILDS)
def test_sums_are_those_of_the_contributions(build):
    rng = np.random.default_rng(5)
    layout, phi = laid_out(*random_model(rng, "onset"))
    kernel, chains = BUILDS[build](layout), random_chains(rng, layout)
    score = kernel.score(chains, phi[None], Order.INFORMATION)
    loglik, scores, _ = kernel.contributions(chains, phi, Order.GRADIENT)
    assert score.loglik[0] == pytest.approx(chains.weight @ loglik)
    np.testing.assert_allclose(score.gradient[0], chains.weight @ scores, atol=1e-12)
    np.testing.assert_allclose(score.information, (scores.T * chains.weight) @ scores, atol=1e-12)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(("shape", "rate"), [(0.3, 30.0), (2.5, 8.0), (200.0, 150.0)])
def test_the_gamma_gradient_holds_in_the_tail(build, shape, rate):
    model = fm.Model({"1>2": "gamma", "2>3": "exponential"}, covariates="z")
    params = {"1>2.rate": rate, "1>2.shape": shape, "2>3.rate": 1, "1>2:z": 0.2, "2>3:z": 0}
    layout, phi = laid_out(model, params)
    kernel, chains = BUILDS[build](layout), random_chains(np.random.default_rng(1), layout, 20, 1)
    expected = extrapolated_gradient(kernel, chains, phi, 5e-4)
    np.testing.assert_allclose(
        kernel.score(chains, phi[None], Order.GRADIENT)[1][0], expected, 1e-6
    )


@pytest.mark.parametrize("build", BUILDS)
def test_an_error_from_the_poll_ends_long_work(build):
    def poll():
        raise KeyboardInterrupt

    rng = np.random.default_rng(2)
    layout, phi = laid_out(*random_model(rng, "general"))
    kernel, chains = BUILDS[build](layout, poll), random_chains(rng, layout, 200)
    with pytest.raises(KeyboardInterrupt):
        kernel.score(chains, np.tile(phi, (100_000, 1)), Order.GRADIENT)


def test_steps_that_skip_a_fast_decay_do_not_pass_by_chance():
    rng = np.random.default_rng(25569)
    layout, phi = laid_out(*random_model(rng, "general", stiff=True))
    chains = random_chains(rng, layout, 5, 3)
    expected = ENGINES["reference"](layout).contributions(chains, phi, Order.VALUE).loglik
    for kernel in BUILDS.values():
        found = kernel(layout).contributions(chains, phi, Order.VALUE).loglik
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(("rate", "shape"), [(1e-12, 0.3), (1e-9, 5.0), (0.3, 0.2)])
def test_expected_times_add_up_to_the_time_followed(build, rate, shape):
    params = {"1>2.rate": rate, "1>2.shape": shape, "2>3.rate": 1e-9}
    layout, phi = laid_out(fm.Model.progressive(3, "weibull"), params)
    chains = random_chains(np.random.default_rng(0), layout, longest=1)
    chains.given[:] = -1
    time = BUILDS[build](layout).expect(chains, phi, False).time.sum(axis=1)
    np.testing.assert_allclose(time, chains.weight * (chains.end - chains.start), 1e-8)
