"""Makes a prediction, a function of a `Predictor`, into a method of a fit or of a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from fastmsm.errors import suggestion
from fastmsm.model.parameters import Params
from fastmsm.prediction.predictor import Options, PointOptions, Predictor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HEADING = "\n\nParameters\n----------\n"
_DEFAULTS = {"level": 0.95, "engine": "compiled", "average": False}
_TIMES = "On the hazards' clock: one, a list for everyone, or a column with one for each person."
_HELP = {
    "params": "A value for every parameter, by name.",
    "t": _TIMES,
    "times": _TIMES,
    "start": "When the state is known: a time, one for each person, or a column of `covariates`.",
    "covariates": "One person's mapping, or a table with a row for each. Each needs a value.",
    "from_state": "The state at `start`: one, one for each person, a column, or a mapping to "
    "shares.",
    "entered": "When the state at `start` was entered, given as `start` is. By default,\n"
    "    just then. It matters only with `reset`, `phases` or `stayers`.",
    "changes": 'A path of covariates: new values from each time on, as in `{55: {"smoker": 0}}`.',
    "history": "A `Panel` of people's rows, in place of `start`, `covariates` and `from_state`.\n"
    "    Each then starts at their last visit, and times count from there.",
    "average": "True for the mean over the people given; or their weights, or a column of them.",
    "versus": 'Other values, as in `{"smoker": 0}`, or a table. Rows are then by `contrast`:\n'
    "    the difference from such people, and the ratio to them. The mapping may also give\n"
    "    another `from_state`, `start`, `entered` or `changes`.",
    "discount": "A rate r, so that what happens at time u weighs exp(-r (u - start)).",
    "until": "States that end the time, besides the absorbing ones.",
    "level": "Of the intervals, which are by the delta method. None leaves them out.",
    "replicates": "A bootstrap or a posterior, whose percentiles are then the intervals.",
    "engine": "As in `Model.fit`.",
    "threads": "As in `Model.fit`.",
}
_WITHOUT_A_FIT = {
    "level": "Has no effect: without a fit, `se`, `lower` and `upper` are NaN.",
    "replicates": "Must be None: replicates go with a fit.",
}


def of_fit(
    prediction: Callable[Concatenate[Predictor, Arguments], Result],
) -> Callable[Concatenate[Any, Arguments], Result]:
    def method(self: Any, *args: Any, **kwargs: Any) -> Result:
        return call(self._predictor, *args, **kwargs)

    call = _described(method, prediction, "Fit", _HELP)
    return cast("Any", method)  # type: ignore[no-any-return]


def with_params(
    prediction: Callable[Concatenate[Predictor, Arguments], Result],
) -> Callable[Concatenate[Any, Params, Arguments], Result]:
    def method(self: Any, params: Params, *args: Any, **kwargs: Any) -> Result:
        return call(Predictor(self, params=params), *args, **kwargs)

    call = _described(method, prediction, "Model", _HELP | _WITHOUT_A_FIT)
    return cast("Any", method)  # type: ignore[no-any-return]


def _described(
    method: Any, prediction: Callable[..., Result], owner: str, texts: dict[str, str]
) -> Callable[..., Result]:
    """Give the method its true arguments and their help. Returns a call that checks their names."""
    signature, name = inspect.signature(prediction), prediction.__name__
    _, *own, options = signature.parameters.values()
    shared = (PointOptions if "Point" in options.annotation else Options).__annotations__
    listed = [*list(inspect.signature(method).parameters.values())[:-2], *own]
    listed += [Parameter(n, Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(n)) for n in shared]
    listed = [p.replace(annotation=p.empty) for p in listed]
    known = [p.name for p in listed]
    text, heading, special = inspect.cleandoc(prediction.__doc__ or "").partition(_HEADING)
    explained = [
        f"{n}\n    {texts[n]}" for n in known if n in texts and f"\n{n}\n" not in f"\n{special}"
    ]
    method.__doc__ = text + _HEADING + "\n".join([special] * bool(heading) + explained)
    method.__name__, method.__qualname__ = name, f"{owner}.{name}"
    method.__signature__ = signature.replace(parameters=listed)

    def call(*args: Any, **kwargs: Any) -> Result:
        for unknown in kwargs.keys() - set(known):
            raise TypeError(f"Unexpected argument {unknown!r}. {suggestion(unknown, known[1:])}")
        return prediction(*args, **kwargs)

    method.prediction = call
    call.__signature__ = signature.replace(parameters=listed[-len(own) - len(shared) - 1 :])  # type: ignore[attr-defined]
    return call
