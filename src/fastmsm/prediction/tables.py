"""Predictions as tables. `Fit` inherits them, and `Model` has each with `params` put first."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags
from fastmsm.errors import ModelError, listing
from fastmsm.model.parameters import Params
from fastmsm.model.structure import Structure, one_or_many
from fastmsm.prediction import bands
from fastmsm.prediction.arguments import (
    NO_START,
    chosen_states,
    living_states,
)
from fastmsm.prediction.paths import path_name, paths_from
from fastmsm.prediction.quantities import Quantity
from fastmsm.prediction.request import Basis, Inquiry, Options, replicate_xs
from fastmsm.studies.base import state_mask

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SHARED_HELP = """
start
    The time on the hazards' clock at which the state is known: a number, one for each person, or
    a column of `covariates`. Times are ends on that same clock, and may be inf: a list for
    everyone, or a column with one for each person.
covariates
    One person's mapping, or a table with a row for each. Every covariate needs a value.
from_state
    The state at `start`: one, one for each person, a column, or a mapping to shares. By default,
    the first that can be left.
level, replicates
    Intervals are by the delta method, or from bootstrap `replicates`. level=None leaves them out.
engine, threads
    As in `Model.fit`.
"""


class Predictions:
    """Tidy tables end in the columns estimate, se, lower and upper."""

    @property
    def _basis(self) -> Basis:
        raise NotImplementedError

    def transition_matrix(
        self,
        t: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        engine: str = "compiled",
        threads: int | None = None,
    ) -> pd.DataFrame:
        """The chance of each state at time t (columns), from each at `start` (rows).

        Several people's matrices are stacked. `transition_probabilities` adds intervals.
        """
        options = Options(engine=engine, threads=threads)
        ask = Inquiry(self._basis, _one_each(t), start, covariates, None, options)
        states = list(self._basis.model.states)
        values = ask.estimates(ask.of.matrices()).reshape(-1, len(states))
        return pd.DataFrame(values, ask.index(states, "from"), pd.Index(states, name="to"))

    def transition_probabilities(
        self, times: Any, start: Any = 0, covariates: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The transition matrix with intervals: a row for each `from`, `to` and `time`."""
        ask = Inquiry(self._basis, times, start, covariates, None, options)
        states = self._basis.model.states
        items = {"from": [r for r in states for _ in states], "to": list(states) * len(states)}
        return ask.table(ask.of.matrices(), items)

    def path_probabilities(
        self,
        t: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        max_moves: int | None = None,
        engine: str = "compiled",
        threads: int | None = None,
    ) -> pd.Series[float]:
        """The chance of each path, such as "Well>Ill>Dead", between `start` and t.

        Paths run from every state that can be left, or from those in `from_state`. With recovery
        they have no end: give `max_moves`, and the longer ones are left out.
        """
        options = Options(engine=engine, threads=threads)
        ask = Inquiry(self._basis, _one_each(t), start, covariates, None, options)
        quantity, names = _paths(ask, from_state, max_moves)
        return pd.Series(
            ask.estimates(quantity).ravel(), ask.index(names, "path"), name="probability"
        )

    def path_probabilities_over_time(
        self,
        times: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        max_moves: int | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """`path_probabilities` with intervals: a row for each `path` and `time`."""
        ask = Inquiry(self._basis, times, start, covariates, None, options)
        quantity, names = _paths(ask, from_state, max_moves)
        return ask.table(quantity, {"path": names})

    def occupancy(
        self,
        times: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The chance of being in each `state` at each `time`."""
        ask = Inquiry(self._basis, times, start, covariates, from_state, options)
        return ask.table(ask.of.occupancy(), {"state": list(self._basis.model.states)})

    def survival(
        self,
        times: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        until: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The chance of having entered no absorbing state by each `time`, nor any in `until`."""
        ask = Inquiry(self._basis, times, start, covariates, from_state, options)
        return ask.table(ask.of.survival(_ends(self._basis.model, until)), {})

    def cumulative_incidence(
        self,
        times: Any,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        states: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The chance of having entered each `state` by each `time`, with the other risks acting.

        By default the `states` are the absorbing ones, the causes. For any other, it is the chance
        of ever having been in it.
        """
        model = self._basis.model
        if states is None and not model.absorbing:
            raise ModelError("The model has no absorbing state. Name some others with states=.")
        chosen = chosen_states(model, model.absorbing if states is None else states, "states")
        ask = Inquiry(self._basis, times, start, covariates, from_state, options)
        quantity = ask.of.reached(list(np.eye(len(model.states), dtype=bool)[chosen]))
        return ask.table(quantity, {"state": [model.states[r] for r in chosen]})

    def hazards(
        self, times: Any, covariates: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The hazard of each `transition` at each `time`. At a cut, it is the earlier rate."""
        ask = Inquiry(self._basis, times, NO_START, covariates, None, options)
        if np.isinf(ask.question.times).any():
            raise ModelError("Hazards need finite times.")
        names = [move.name for move in self._basis.model.transitions]
        return ask.table(ask.of.hazards(), {"transition": names})

    def sojourn(
        self,
        start: Any = 0,
        covariates: Any = None,
        *,
        states: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean length of one stay in each `state`, for someone who is in it at `start`.

        Age keeps rising during the stay. By default, the `states` are all that can be left.
        """
        model = self._basis.model
        ask = Inquiry(self._basis, math.inf, start, covariates, None, options)
        chosen = chosen_states(model, states, "states")
        return ask.table(
            ask.of.sojourn(chosen), {"state": [model.states[r] for r in chosen]}, False
        )

    def next_state(
        self, start: Any = 0, covariates: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """For someone in the state `from` at `start`, the chance that the next is `to`.

        A state's chances add up to less than 1 if some people never leave it.
        """
        model = self._basis.model
        ask = Inquiry(self._basis, math.inf, start, covariates, None, options)
        moves = sorted(model.transitions, key=lambda move: move.source)
        items = {
            "from": [model.states[move.source] for move in moves],
            "to": [model.states[move.target] for move in moves],
        }
        return ask.table(ask.of.next_state(living_states(model)), items, False)

    def time_in_states(
        self,
        t: Any = math.inf,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected time in each `state` between `start` and t, over all stays."""
        ask = Inquiry(self._basis, t, start, covariates, from_state, options)
        return ask.table(ask.of.time_in_states(), {"state": list(self._basis.model.states)})

    def life_expectancy(
        self,
        start: Any = 0,
        covariates: Any = None,
        *,
        from_state: Any = None,
        t: Any = math.inf,
        until: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected time left, from `start` until an absorbing state, one in `until`, or t.

        Without `from_state`, there is a row for each `state` that someone could be in at `start`.
        """
        model = self._basis.model
        ask = Inquiry(self._basis, t, start, covariates, from_state, options)
        ends = _ends(model, until)
        if from_state is not None:
            return ask.table(ask.of.time_before(ends, None), {})
        origins = np.flatnonzero(~ends).tolist()
        items = {"state": [model.states[r] for r in origins]}
        return ask.table(ask.of.time_before(ends, origins), items)

    def screening_summary(
        self,
        start: Any = 0,
        covariates: Any = None,
        *,
        state: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean sojourn time in the state that screening looks for, and the test's sensitivity.

        Both rows hold the `correlation` of the two estimates. By default, the `state` is the one
        after the first that can be misread.
        """
        model = self._basis.model
        sought = _screened_state(model, state)
        ask = Inquiry(self._basis, math.inf, start, covariates, None, options)
        quantity = ask.of.screening(sought)
        values = ask.band(quantity)._asdict()
        correlation = np.full(len(ask.question.people), np.nan)
        if ask.solution is not None:
            replicates = options.get("replicates")
            xs = None if replicates is None else replicate_xs(ask.parameters, replicates)
            known = (values["se"] > 0).all(axis=1)
            correlation[known] = bands.correlation(quantity, ask.solution, xs)[known]
        values["correlation"] = np.column_stack([correlation, correlation])
        items = {
            "quantity": ["mean sojourn time", "sensitivity"],
            "state": [model.states[sought]] * 2,
        }
        return ask.question.tidy(items, values, False)


def _explain_shared_arguments() -> None:
    for name, method in vars(Predictions).items():
        if not name.startswith("_") and method.__doc__:
            shared = f"\n\nShared arguments\n----------------{_SHARED_HELP}"
            method.__doc__ = inspect.cleandoc(method.__doc__) + shared


_explain_shared_arguments()


class GivenPredictions(Predictions):
    """From parameters that a user gave, so with no intervals."""

    def __init__(self, model: Structure, params: Params) -> None:
        self._given = Basis(model, params=params)

    @property
    def _basis(self) -> Basis:
        return self._given


def with_params(
    method: Callable[Concatenate[Predictions, Arguments], Result],
) -> Callable[Concatenate[Structure, Params, Arguments], Result]:
    """A prediction as a method of `Model`."""

    @wraps(method)
    def predict(
        self: Structure, params: Params, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return method(GivenPredictions(self, params), *args, **kwargs)

    signature = inspect.signature(method)
    own, *others = signature.parameters.values()
    listed = [own, own.replace(name="params"), *others]
    vars(predict)["__signature__"] = signature.replace(parameters=listed)
    return cast("Callable[Concatenate[Structure, Params, Arguments], Result]", predict)


def _one_each(t: Any) -> Any:
    return pd.Series(t) if np.ndim(t) == 1 and len(t) else t


def _ends(model: Structure, until: Any) -> Flags:
    ends = state_mask(model, [*model.absorbing, *one_or_many(until)], "until")
    if ends.all():
        raise ModelError("until leaves no state to be in. List only those that end the time.")
    return ends


def _paths(ask: Inquiry, from_state: Any, max_moves: int | None) -> tuple[Quantity, list[str]]:
    model = ask.parameters.model
    paths = paths_from(model, chosen_states(model, from_state, "from_state"), max_moves)
    return ask.of.paths(paths), [path_name(model, path) for path in paths]


def _screened_state(model: Structure, given: Any) -> int:
    misread = sorted({true for true, _ in model.misread})
    if given is None:
        choices = [r for r in misread if r > 0] or misread
    else:
        choices = [r for r in misread if r == model.state_index(given, "state")]
    if not choices:
        raise ModelError(
            "The model gives the test no chance to miss the state, so it has no sensitivity. "
            'Add one, as in misread=["2>1"], or use sojourn().'
        )
    if len(choices) > 1:
        names = listing(model.states[r] for r in choices)
        raise ModelError(f"Several states can be misread ({names}). Choose one with state=.")
    return choices[0]
