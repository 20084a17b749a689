"""`Model`: a structure, with one thin method for each thing that can be done with it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from fastmsm._kernels.interface import Order
from fastmsm.errors import ConvergenceWarning, ModelError, warn
from fastmsm.estimation.newton import MOST_ITERATIONS
from fastmsm.estimation.search import Search
from fastmsm.estimation.space import Space
from fastmsm.inference.analysis import analyse
from fastmsm.io.source import FilePath
from fastmsm.likelihood.given_values import bind_fixed, bind_given
from fastmsm.likelihood.threads import check_engine, thread_count
from fastmsm.model.families import Family
from fastmsm.model.limits import MOST_STATES
from fastmsm.model.parameters import Params
from fastmsm.prediction.methods import PredictingModel
from fastmsm.progress import Progress
from fastmsm.report.plots import draw_given
from fastmsm.results.fit import Fit, Problem
from fastmsm.results.model_description import describe
from fastmsm.results.saved.reading import read_fit
from fastmsm.simulation.cohorts import Cohort
from fastmsm.studies.base import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model(PredictingModel):
    """Which moves exist between states, and how their hazards depend on time and covariates.

    Parameters
    ----------
    transitions
        Moves such as "1>2" or "Well>Ill": a list, for constant hazards, or a mapping to each one's
        family: a name or an object from the manual's table of them.
    covariates
        A formula such as "sex + C(region)" for every transition, or a mapping to formulas. One
        keyed by a move multiplies its hazard. One keyed by a parameter, as "1>2.shape" is, acts on
        its log if it is positive, on its logit if it is a probability, and else is added to it.
    shared
        Groups of parameter names that take one value.
    misread
        "2>1" means that the true state 2 may be recorded as 1.
    states
        Their order. By default it is numerical if all are numbers, else by first appearance.
    effect
        "hazard": covariates multiply the hazard. "scale": they multiply the family's rate.
    background
        By move, a `LifeTable` of known hazards. The move's family is then the excess over it.
    reset
        The moves that run on the time since their state was entered, or True for all.
    phases
        By state, how many unseen phases a stay has, one after another (a Coxian stay).
    stayers
        States that a share of their entrants, such as "2.stayers", never leave.
    outcomes
        By column, the distribution of a measurement given the true state, as in {"fev": "normal"}.
    """

    @classmethod
    def progressive(
        cls,
        k: int,
        onset: str | Family = "exponential",
        covariates: str | Mapping[str, str | None] | None = None,
        *,
        shared: Iterable[Iterable[str]] = (),
        misread: Iterable[str] = (),
        effect: str = "hazard",
        **options: Any,
    ) -> Self:
        """The model 1 > 2 > … > k, with any family for the onset and constant rates after it.

        Other arguments, such as `stayers`, are as in `Model`.
        """
        if not (hasattr(k, "__index__") and 2 <= k <= MOST_STATES):
            raise ModelError(f"A progressive model has from 2 to {MOST_STATES} states, not {k!r}.")
        moves = {f"{r}>{r + 1}": onset if r == 1 else Family() for r in range(1, k)}
        return cls(moves, covariates, shared, misread, effect=effect, **options)

    def fit(
        self,
        study: Study,
        method: str = "newton",
        start: Params = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        fixed: Params = None,
        engine: str = "compiled",
        threads: int | None = None,
        *,
        max_iter: int = MOST_ITERATIONS,
        errors: str = "model",
        weights: str | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
    ) -> Fit:
        """Fit the model to a study by maximum likelihood.

        Parameters
        ----------
        method
            "newton" or "em".
        start, bounds, fixed
            By parameter name, on the reported scale. A start is seldom needed, and keeps the fit to
            the maximum that it leads to.
        engine
            "compiled", or "reference" for the same sums in plain SciPy.
        threads
            By default, one for each core. Results don't depend on it.
        max_iter
            The most iterations of one climb.
        errors, weights
            "sandwich" gives robust errors, and takes the study's `weight=` as survey weights
            unless `weights="frequency"` says that they are numbers of people.
        priors
            By parameter name, a 95% range on the reported scale, as in
            `{"2>1.misread": (0.05, 0.4)}`. The fit is then the posterior mode.
        """
        progress = Progress("Fitting")
        search = Search(method, max_iter, lambda at: progress.advance(1, f"loglik {at.loglik:.3f}"))
        objective = bind_fixed(study, self, fixed, check_engine(engine), thread_count(threads))
        parameters = objective.parameters
        first = parameters.read_x(start, "start")
        space = Space.of(parameters, objective.moments, bounds, fixed, priors)
        with progress:
            solution, facts, findings = analyse(objective, space, first, search, errors, weights)
        for message, category in findings:
            if category:
                warn(message, category)
        return Fit(solution, facts, [text for text, _ in findings], Problem(objective, space))

    def loglik(
        self, study: Study, params: Params, engine: str = "compiled", threads: int | None = None
    ) -> float:
        """The log-likelihood at given parameters, without multinomial coefficients."""
        objective, x = bind_given(study, self, params, check_engine(engine), thread_count(threads))
        score = objective.score(x[None], Order.VALUE)
        if score.missed[0]:
            message = "An integral missed its tolerance, so there is no value. Try milder rates."
            warn(message, ConvergenceWarning)
            return math.nan
        if score.loglik[0] == -math.inf:
            warn(
                "Some of the data are impossible at these parameters, or too unlikely to work out, "
                "so the log-likelihood is given as -inf. Check the rates and their unit of time.",
                ConvergenceWarning,
            )
        return float(score.loglik[0])

    def plot(
        self, params: Params = None, kind: str = "diagram", ax: Axes | None = None, **options: Any
    ) -> Axes:
        """Draw the states and moves. With `params`, `kind` may be any plot that needs no data."""
        return draw_given(self, params, kind, ax, options)

    def simulate(
        self,
        params: Params,
        n: int,
        ages: Any = None,
        covariates: Any = None,
        seed: Any = 0,
        *,
        visits: Any = None,
        exact: Iterable[object] | bool = (),
        sampling: Any = None,
        truncated: Iterable[object] = (),
        born_in: object = None,
        entered: Any = None,
    ) -> pd.DataFrame:
        """Simulate n people: `age` and `state`, or with `visits`, `subject`, `time` and `state`.

        Ages, visits and each covariate may also be a function of `(rng, n)` that draws them.

        Parameters
        ----------
        ages
            A range to draw from evenly (by default 20 to 85), one age, or an age for each person.
            With `visits`, these are the ages that visits count from (by default 0).
        covariates
            A table with a row for each person, or a mapping to values or columns.
        visits
            The times of the visits: one list for all, or an array with a row for each person.
        exact
            With `visits`: states whose entry is recorded when it happens, or True for all.
        sampling, truncated
            Each state's chance of being kept, and states that never are, at the first row.
            Fewer than n people then remain.
        born_in
            Everyone's state at time 0. By default, the first.
        entered
            When people entered that state, if not at time 0: one time, or one for each person.
            With `visits`, the column `entered` says when each entered the state of their first row.
        """
        cohort = Cohort(self, params, n, covariates, seed, born_in, entered)
        if visits is None and exact:
            raise ModelError("exact= needs visits=, the times that people are followed over.")
        if visits is None:
            return cohort.examined(ages, sampling, truncated)
        return cohort.followed(visits, ages, exact, sampling, truncated)

    def _repr_html_(self) -> str:
        return describe(self)._repr_html_()


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is ever run as code."""
    return Fit._loaded(read_fit(path, Model))
