"""One call for a prediction: from what it rests on, and its arguments, to its table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ConvergenceWarning, ModelError, listing, suggestion, warn
from fastmsm.estimation.solution import Solution
from fastmsm.io import Table
from fastmsm.likelihood.threads import check_engine, thread_count
from fastmsm.model.parameters import Parameters, Params
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import covariate_table, read_given
from fastmsm.prediction import bands
from fastmsm.prediction.arguments import (
    Coded,
    Question,
    initial_states,
)
from fastmsm.prediction.bands import Band
from fastmsm.prediction.quantities import Quantities, Quantity
from fastmsm.studies.base import DataFacts, Records


class Options(TypedDict, total=False):
    """What every prediction takes."""

    level: float | None
    replicates: Any
    engine: str
    threads: int | None


@dataclass(frozen=True, eq=False)
class Basis:
    """What predictions are made from: a solution, or else parameters that a user gave."""

    model: Structure
    solution: Solution | None = None
    params: Params = None
    records: Records | None = None  # the data, where a fit still has them
    facts: DataFacts | None = None


class Inquiry:
    """One call's arguments, checked, and the steps from a quantity to its table."""

    def __init__(
        self,
        basis: Basis,
        times: Any,
        start: Any,
        covariates: Any,
        from_state: Any,
        options: Options,
    ) -> None:
        known = list(Options.__annotations__)
        for name in options.keys() - set(known):
            raise TypeError(f"Unexpected argument {name!r}. {suggestion(name, known)}")
        self.solution, self.options, model = basis.solution, options, basis.model
        is_coded = isinstance(covariates, Coded)
        table = Table(pd.DataFrame(index=[0])) if is_coded else covariate_table(model, covariates)
        if self.solution is None:
            self.parameters, self.x, z = read_given(model, basis.params, table)
        else:
            self.parameters, self.x = self.solution.parameters, self.solution.x
            z = covariates.z if is_coded else self.parameters.coding.encode(table)
            if self.solution.failure:
                warn("The fit did not converge. Don't rely on its predictions.", ConvergenceWarning)
        self.table_given, self.phi = table, self.parameters.to_phi(self.x)
        initial = initial_states(model, table, from_state)
        self.question = Question.of(model, table, z, start, times, initial)
        self.of = Quantities(
            self.parameters,
            self.question.people,
            check_engine(options.get("engine", "compiled")),
            thread_count(options.get("threads")),
        )

    def estimates(self, quantity: Quantity) -> Floats:
        """people x items, at the one time."""
        if self.question.times.shape[1] > 1:
            raise ModelError(
                "t must be one time, or one for each person. For several, use "
                "transition_probabilities or path_probabilities_over_time."
            )
        return self.question.spread(bands.evaluate(quantity, self.parameters, self.x).value)[..., 0]

    def band(self, quantity: Quantity) -> Band:
        level, replicates = self.options.get("level", 0.95), self.options.get("replicates")
        if self.solution is None and replicates is not None:
            raise ModelError("replicates go with a fit. Predict from the fit that they came from.")
        if self.solution is None or level is None:
            return Band.bare(bands.evaluate(quantity, self.parameters, self.x).value)
        if replicates is not None:
            xs = replicate_xs(self.parameters, replicates)
            return bands.percentile_band(quantity, self.solution, level, xs)
        endless = bool(np.isinf(self.question.times).any())
        return bands.delta_band(quantity, self.solution, level, endless)

    def table(
        self, quantity: Quantity, items: Mapping[str, list[str]], timed: bool = True
    ) -> pd.DataFrame:
        return self.question.tidy(items, self.band(quantity)._asdict(), timed)

    def index(self, labels: list[str], name: str) -> pd.Index[Any]:
        """The labels, under each person's name if there are several."""
        names = self.question.names
        if names is None:
            return pd.Index(labels, name=name)
        return pd.MultiIndex.from_product([names.to_flat_index(), labels], names=["person", name])


def replicate_xs(parameters: Parameters, replicates: Any) -> Floats:
    """From a table with a column for each parameter, or an array of x's."""
    if isinstance(replicates, pd.DataFrame):
        rows = replicates.filter(parameters.names).dropna().to_dict("records")
        xs = np.array([parameters.read(row) for row in rows])
    else:
        xs = np.asarray(replicates, dtype=float)
    if xs.ndim != 2 or len(xs) < 2 or xs.shape[1] != parameters.size or np.isnan(xs).any():
        raise ModelError(
            "replicates must be a table of two or more estimates, with a column for each of "
            f"{listing(parameters.names)}."
        )
    return xs
