"""The one mechanism of prediction: from parameters and a call's arguments to its table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.errors import ConvergenceWarning, ModelError, held_warnings, listing, warn
from fastmsm.estimation.solution import Solution
from fastmsm.likelihood.layouts import Edge, layout_of
from fastmsm.likelihood.threads import check_engine, thread_count
from fastmsm.model.parameters import Parameters, Params
from fastmsm.model.structure import Structure
from fastmsm.prediction import intervals
from fastmsm.prediction.given import Given, Needs
from fastmsm.prediction.intervals import Estimates
from fastmsm.prediction.process import Process
from fastmsm.prediction.profiles import Items
from fastmsm.prediction.quantities import Amounts, Quantity
from fastmsm.studies.base import DataFacts, Records


class PointOptions(TypedDict, total=False):
    """What every prediction takes."""

    entered: Any
    changes: Mapping[float, Mapping[str, Any]] | None
    history: Any
    average: Any
    engine: str
    threads: int | None


class Options(PointOptions, total=False):
    """What every prediction with intervals takes."""

    versus: Any
    level: float | None
    replicates: Any


@dataclass(frozen=True, eq=False)
class Predictor:
    """What predictions are made from: a solution, or else parameters that a user gave."""

    model: Structure
    solution: Solution | None = None
    params: Params = None
    records: Records | None = None  # the data, where a fit still has them
    facts: DataFacts | None = None


class Prediction:
    """One call's arguments, checked, and the steps from a quantity to its table."""

    def __init__(
        self,
        predictor: Predictor,
        times: Any,
        start: Any,
        covariates: Any,
        from_state: Any,
        options: Mapping[str, Any],
        needs: Needs | None = None,
    ) -> None:
        self.model, self.solution, self.options = predictor.model, predictor.solution, options
        self.engine = check_engine(options.get("engine", "compiled"))
        self.threads = thread_count(options.get("threads"))
        if self.solution is not None and self.solution.failure:
            warn("The fit did not converge. Don't rely on its predictions.", ConvergenceWarning)
        given = Given(times, start, covariates, from_state, options, needs or Needs())
        self.parameters, x, self.profiles = given.read(self.model, self.solution, predictor.params)
        self.phi, self.people = self.parameters.to_phi(x), self.profiles.people

    def on(self, layout: Layout, discount: float = 0) -> Process:
        return Process(layout, self.engine, self.threads, discount)

    def process(self, stopped: Flags | None = None, discount: float = 0) -> Process:
        """The model's graph, without the moves out of the `stopped` states."""
        edges = [
            Edge(i, move.source, move.target)
            for i, move in enumerate(self.model.transitions)
            if stopped is None or not stopped[move.source]
        ]
        return self.on(layout_of(self.parameters, len(self.model.states), edges), discount)

    def stay(self, state: int) -> Process:
        """State 0 is the given one, and each move out of it leads to a state of its own."""
        moves = [i for i, move in enumerate(self.model.transitions) if move.source == state]
        edges = [Edge(i, 0, place) for place, i in enumerate(moves, 1)]
        return self.on(layout_of(self.parameters, len(moves) + 1, edges))

    def one_time(self, quantity: Quantity, labels: Sequence[str], name: str) -> pd.DataFrame:
        """Estimates with a row for each label, under each person's name if there are several."""
        if self.profiles.times.shape[1] > 1:
            raise ModelError(
                "t must be one time, or one for each person. For several, use "
                "transition_probabilities or path_probabilities_over_time."
            )
        index, names = pd.Index(labels, name=name), self.profiles.names
        if names is not None:
            index = pd.MultiIndex.from_product([names.to_flat_index().rename("person"), index])
        found = intervals.evaluate(lambda phi: self.profiles.averaged(quantity(phi)), self.phi)
        values = self.profiles.shown(found.value)
        return pd.DataFrame(values.reshape(len(index), -1), index)

    @property
    def replicates(self) -> Floats | None:
        given = self.options.get("replicates")
        if given is not None and self.solution is None:
            raise ModelError("replicates go with a fit. Predict from the fit that they came from.")
        return None if given is None else _replicate_xs(self.parameters, given)

    def intervals(self, quantity: Quantity, quiet: bool = False) -> Estimates:
        if quiet:
            with held_warnings():
                return self.intervals(quantity)
        level, xs = self.options.get("level", 0.95), self.replicates
        if self.solution is None or level is None:
            return Estimates.bare(intervals.evaluate(quantity, self.phi).value)
        endless = bool(np.isinf(self.profiles.times).any())
        is_posterior = hasattr(self.options.get("replicates"), "n_divergent")
        return intervals.estimates(quantity, self.solution, level, xs, endless, is_posterior)

    def table(
        self,
        quantity: Quantity,
        items: Items,
        timed: bool = True,
        averaged: bool = False,
    ) -> pd.DataFrame:
        """Averages and contrasts are taken inside the intervals, which so count the covariance.

        A quantity that is no mere mean of people's own is `averaged` by itself.
        """
        profiles = self.profiles

        def reported(phi: Floats) -> Amounts:
            return profiles.contrasted(
                quantity(phi) if averaged else profiles.averaged(quantity(phi))
            )

        return profiles.tidy(items, self.intervals(reported)._asdict(), timed)


def _replicate_xs(parameters: Parameters, replicates: Any) -> Floats:
    """From a table with a column for each parameter, or an array of x's."""
    if isinstance(replicates, pd.DataFrame):
        rows = replicates.filter(parameters.names).dropna().to_dict("records")
        xs = np.array([parameters.read(row) for row in rows])
    else:
        theirs = getattr(replicates, "_parameters", parameters)
        if (theirs.names, repr(theirs.model)) != (parameters.names, repr(parameters.model)):
            raise ModelError(
                f"These replicates are of {theirs.model}, and the fit is of {parameters.model}. "
                "Give the fit its own."
            )
        xs = np.asarray(replicates, dtype=float)
    if xs.ndim != 2 or len(xs) < 2 or xs.shape[1] != parameters.size or np.isnan(xs).any():
        raise ModelError(
            "replicates must be a table of two or more estimates, with a column for each of "
            f"{listing(parameters.names)}."
        )
    return xs
