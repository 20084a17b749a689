"""The bootstrap: the fit repeated on simulated or resampled data, from a warm start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ConvergenceWarning, ModelError, warn
from fastmsm.estimation.search import Search
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.executors import map_tasks, replicate_seeds
from fastmsm.inference.intervals import critical_value, representable
from fastmsm.inference.resampling import Resampler
from fastmsm.likelihood.binding import objective_of
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.studies.base import DataFacts, Redrawer

_RAN_OFF = 5.0  # in a log hazard: an undetermined estimate this far away went to 0 or infinity
Draw = Callable[[np.random.Generator], Objective]


@dataclass(frozen=True, eq=False)
class Replicates:
    """All are replicates x slots, on the scale of x."""

    solution: Solution  # of the data themselves
    kind: str
    x: Floats  # a row of NaN where the fit failed
    ran_off: Flags  # to 0 or infinity
    arbitrary: Flags  # on a flat ridge, and not at either end

    @property
    def failed(self) -> Flags:
        return np.asarray(np.isnan(self.x).any(axis=1))

    @property
    def lacking(self) -> Flags:
        """By slot. The bootstrap is not valid at the edge of a parameter's range."""
        return self.solution.unidentified | self.solution.on_bound | self.failed.all()

    def intervals(self, level: float) -> Floats:
        """2 x slots: percentiles. An arbitrary estimate counts against both ends."""
        critical_value(level)
        x, parameters = self.x[~self.failed], self.solution.parameters
        if not len(x):
            return np.full((2, parameters.size), np.nan)
        ran_off, arbitrary = self.ran_off[~self.failed], self.arbitrary[~self.failed]
        x = np.where(ran_off, np.copysign(1e300, x - self.solution.x), x)
        ends = np.array(
            [
                np.quantile(
                    np.where(arbitrary, s * 1e300, x), 0.5 + s * level / 2, 0, method="weibull"
                )
                for s in (-1, 1)
            ]
        )
        ends = np.where(abs(ends) > 1e100, np.copysign(np.inf, ends), ends)
        least = np.array([p.range[0] for p in parameters.by_slot])
        limits = representable(self.solution, np.maximum(parameters.to_values(ends), least))
        return np.where(self.lacking, np.nan, limits)


def run_bootstrap(
    solution: Solution,
    local: LocalObjective,
    space: Space,
    facts: DataFacts,
    n: int,
    kind: str | None,
    seed: Any,
    executor: Any,
) -> Replicates:
    """See `Fit.bootstrap`."""
    survey = facts.weighting != "counts"
    if kind is None:
        kind = "subject" if survey or facts.errors == "sandwich" else "parametric"
    if kind not in ("parametric", "subject"):
        raise ModelError(f'kind must be "parametric" or "subject", not {kind!r}.')
    if solution.failure:
        raise ModelError("The fit did not converge, so there is no estimate to bootstrap.")
    if survey and kind == "parametric":
        raise ModelError(
            "A parametric bootstrap takes weights as numbers of people, which these are not. "
            'Use kind="subject".'
        )
    seeds = replicate_seeds(seed, n)
    local = local if executor is None else local.using(local.engine, 1)
    draw: Draw
    if kind == "subject":
        draw = Resampler(local, survey).draw
    else:
        draw = partial(_simulated, local, local.records.redrawer(local.parameters, solution.x))
    job = (draw, space, solution.x, Search(information=solution.information(space)), kind)
    x, loose, is_flat = map(
        np.array, zip(*map_tasks(_replicate, job, seeds, executor, "Bootstrap"), strict=True)
    )
    ran_off = loose & (abs(x - solution.x) > _RAN_OFF * np.minimum(space.reach, 1))
    ran_off |= loose & ((x <= space.lower) | (x >= space.upper))
    replicates = Replicates(solution, kind, x, ran_off, loose & is_flat & ~ran_off)
    if failed := replicates.failed.sum():
        message = (
            f"{failed} of {n} bootstrap replicates did not converge and are left out, so the "
            'intervals may be too narrow. Compare them with conf_int(method="profile").'
        )
        warn(message, ConvergenceWarning)
    return replicates


def _simulated(objective: LocalObjective, redraw: Redrawer, rng: np.random.Generator) -> Objective:
    return objective_of(redraw(rng), objective.engine, objective.threads, objective.parameters)


def _replicate(
    job: tuple[Draw, Space, Floats, Search, str], seed: np.random.SeedSequence
) -> tuple[Floats, Flags, Flags]:
    draw, space, x, search, kind = job
    rng = np.random.default_rng(seed)
    found = search.maximum(draw(rng), space.redrawn(rng, x if kind == "parametric" else None), x)
    is_flat = np.asarray((abs(found.flat) > 1e-3 * space.reach[:, None]).any(axis=1))
    return (np.full(len(x), np.nan) if found.failure else found.x), found.unidentified, is_flat
