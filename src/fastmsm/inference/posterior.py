"""Draws from the posterior, by nutpie's NUTS sampler on our gradient."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats, Order
from fastmsm.errors import ConvergenceWarning, ModelError, listing, warn
from fastmsm.estimation.hessian import information_at
from fastmsm.estimation.restarts import first_point
from fastmsm.estimation.solution import Solution, aliased_slots
from fastmsm.estimation.space import Space
from fastmsm.executors import replicate_seeds
from fastmsm.likelihood.objective import Objective
from fastmsm.progress import Progress
from fastmsm.studies.base import DataFacts

_VAGUE = 5.0  # the sd of a default prior, in the units of `Space`: 95% of it spans 8 powers of ten
_TILTED = 4.0  # in a log hazard, above the estimate. Further up, the tilt would outweigh `_VAGUE`.
_ACCEPTANCE = 0.9  # above nutpie's 0.8, as the posteriors that need sampling have curved ridges
# Vehtari and others (2021) ask for 1.01 and 400 of a final run. Past these, limits are visibly off.
_MOST_RHAT, _LEAST_EFFECTIVE = 1.05, 100
_X = "x on the searched scale"


@dataclass(frozen=True, eq=False)
class Draws:
    """The diagnostics are by slot, with NaN for a fixed one."""

    solution: Solution
    x: Floats  # chains x draws x slots
    trace: Any  # ArviZ's
    divergences: int
    rhat: Floats
    effective: Floats  # the lesser of the bulk's and the tails' sample sizes


class Density:
    """The log posterior, in coordinates z in which it is roughly a standard normal with no bounds.

    A parameter without a prior of the user's gets a vague one, so that the posterior is proper:
    Jeffreys's for a probability, and else very wide around the estimate. A rate's is also tilted to
    Jeffreys's for a count of events, rate ** -0.5. Flat in its log, it would lean towards long
    stays, and cover under 93% in small screening studies.
    """

    def __init__(self, solution: Solution, objective: Objective, space: Space) -> None:
        self.objective, self.space = objective, space
        basis, lacks = space.basis, space.free.copy()
        self.takes_log = np.zeros(len(lacks))
        if priors := space.priors:
            lacks[priors.slots], self.takes_log[priors.slots] = False, priors.takes_log
        self.is_chance = lacks & space.parameters.is_probability
        vague = np.ix_(*[lacks & ~self.is_chance] * 2)
        self.precision = np.zeros((len(lacks), len(lacks)))
        self.precision[vague] = np.linalg.inv((_VAGUE**2 * basis @ basis.T)[vague])
        # By rate: how its move's log hazard, averaged over the data, depends on x.
        self.levels = (space.metric / space.scale[:, None] ** 2)[lacks & space.parameters.is_rate]
        # An estimate that ran off lies where the posterior has no mass.
        self.centre = first_point(
            objective, space, np.where(solution.unidentified, np.nan, solution.x)
        )
        if space.heights(objective, self.centre)[0] == -np.inf:
            self.centre = solution.x
        gradient = space.score(objective, solution.x[None], Order.GRADIENT).gradient[0]
        information = np.nan_to_num(information_at(objective, space, solution.x, gradient))
        information += basis.T @ (self.precision + np.diag(self.is_chance / 4)) @ basis
        curvatures, axes = np.linalg.eigh(information)
        self.spread = basis @ axes / np.sqrt(np.maximum(abs(curvatures), 1 / _VAGUE**2))
        errors = np.sqrt((self.spread**2).sum(axis=1))
        self.softness = np.where(space.free, np.minimum(errors, space.upper - space.lower) / 4, 1)
        self.walls = np.where(space.free, [space.lower, space.upper], [[-np.inf], [np.inf]])

    def _folded(self, z: Floats) -> tuple[Floats, float, Floats, Floats]:
        """x, bent smoothly inside its bounds; the log of that map's Jacobian; its slope by slot,
        and that log's."""
        straight = self.centre + self.spread @ z
        if not self.space.is_bounded:
            return straight, 0.0, np.ones(len(straight)), np.zeros(len(straight))
        past = (self.walls - straight) / self.softness * [[1], [-1]]
        pushes, (low, high) = np.logaddexp(0, past), special.expit(past)
        x = self.space.enter(straight + self.softness * (pushes[0] - pushes[1]))
        return x, -pushes.sum(), 1 - low - high, (low - high) / self.softness

    def x_at(self, z: Floats) -> Floats:
        return self.space.enter(self._folded(z)[0])

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        x, value, slopes, by_straight = self._folded(z)
        score = self.space.score(self.objective, x[None], Order.GRADIENT)
        if score.loglik[0] == -np.inf:
            return -np.inf, np.zeros(len(z))
        pull = self.precision @ (away := self.centre - x)
        value += score.loglik[0] - pull @ away / 2 + self.is_chance @ (x / 2 - np.logaddexp(0, x))
        gradient = score.gradient[0] + pull + self.is_chance * (0.5 - special.expit(x))
        below = _TILTED + self.levels @ away
        value -= np.logaddexp(0, below).sum() / 2
        gradient += special.expit(below) @ self.levels / 2
        if self.space.priors:
            powers = np.where(self.takes_log, x, 1)  # their priors are densities of their logs
            value, gradient = value - np.log(powers).sum(), gradient - self.takes_log / powers
        return float(value), (gradient * slopes + by_straight) @ self.spread


def sample_posterior(
    solution: Solution,
    objective: Objective,
    space: Space,
    facts: DataFacts,
    draws: int,
    chains: int,
    tune: int,
    seed: Any,
) -> Draws:
    """See `Fit.posterior`."""
    _check(
        solution, space, facts, {"draws": (draws, 10), "chains": (chains, 1), "tune": (tune, 50)}
    )
    nutpie, arviz = _samplers()
    parameters, density = solution.parameters, Density(solution, objective, space)
    names = parameters.names_of(space.free)
    size = space.basis.shape[1]

    def expanded(z: Floats) -> dict[str, Any]:
        x = density.x_at(z)
        values = parameters.as_mapping(x)
        return {name: np.array(values[name]) for name in names} | {_X: x}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *_: expanded,
        [np.dtype(float)] * (len(names) + 1),
        [*[()] * len(names), (parameters.size,)],
        [*names, _X],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    sampler = nutpie.sample(
        model,
        draws=int(draws),
        tune=int(tune),
        chains=int(chains),
        cores=1,  # the likelihood has threads of its own
        seed=int(replicate_seeds(seed, 1)[0].generate_state(1)[0]),
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        target_accept=_ACCEPTANCE,
    )
    trace = _awaited(sampler)
    x = np.asarray(trace.posterior[_X])
    for name in (_X, *trace.posterior[_X].dims[2:]):
        if name in trace.posterior.variables:  # a Dataset, or from ArviZ 1 on a DataTree
            del trace.posterior[name]
    rhat, effective = np.full((2, parameters.size), np.nan)
    for slot in np.flatnonzero(space.free):
        own = x[..., slot] if chains > 1 else x[0, : draws // 2 * 2, slot].reshape(2, -1)
        rhat[slot] = arviz.rhat(own)
        effective[slot] = min(arviz.ess(own), arviz.ess(own, method="tail", prob=(0.05, 0.95)))
    found = Draws(solution, x, trace, int(trace.sample_stats["diverging"].sum()), rhat, effective)
    for message in doubts_of(found):
        warn(message, ConvergenceWarning)
    return found


def doubts_of(draws: Draws) -> list[str]:
    """Why the draws may not describe the posterior."""
    doubts, solution = [], draws.solution
    if draws.divergences:
        doubts.append(
            f"{draws.divergences} of {draws.x[..., 0].size} draws ended in a divergence, so the "
            "sampler may have missed part of the posterior. Give priors= to the loosest "
            "parameters, or simplify the model."
        )
    is_mixed = (draws.rhat < _MOST_RHAT) & (draws.effective > _LEAST_EFFECTIVE)
    if (poor := ~is_mixed & ~solution.fixed).any():
        doubts.append(
            f"The chains mixed poorly for {listing(solution.parameters.names_of(poor))} (R-hat up "
            f"to {draws.rhat[poor].max():.2f}, and as few as {draws.effective[poor].min():.0f} "
            "effective draws). Don't rely on the intervals: take more draws, or give priors=."
        )
    return doubts


def _check(
    solution: Solution, space: Space, facts: DataFacts, counts: dict[str, tuple[Any, int]]
) -> None:
    for name, (count, least) in counts.items():
        if not (hasattr(count, "__index__") and count >= least):
            raise ModelError(f"{name} must be a whole number from {least} up, not {count!r}.")
    if facts.errors == "sandwich" or facts.weighting != "counts":
        raise ModelError(
            "A posterior takes weights as numbers of people and the model as right, so it can't go "
            'with survey weights or sandwich errors. Use bootstrap(kind="subject").'
        )
    if not space.free.any():
        raise ModelError("Every parameter is fixed, so there is no posterior.")
    if names := solution.parameters.names_of(aliased_slots(space)):
        raise ModelError(
            f"Constant or collinear covariates leave {listing(names)} without a posterior. "
            "Drop one, or give it a prior."
        )


def _samplers() -> tuple[Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
            import_module("nutpie.compiled_pyfunc")
            return import_module("nutpie"), import_module("arviz")
    except ImportError:
        raise ModelError(
            'A posterior needs nutpie and ArviZ. Install fastmsm with its "posterior" extra.'
        ) from None


def _awaited(sampler: Any) -> Any:
    """nutpie's own wait would answer Ctrl-C with the draws so far, as if they were all."""
    with Progress("Sampling") as progress:
        try:
            while True:
                try:
                    return sampler.wait(timeout=0.2)
                except TimeoutError:
                    progress.advance()
        except BaseException:
            sampler.cancel()
            raise
