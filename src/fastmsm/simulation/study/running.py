"""Simulation studies: what a design would find, before anyone is recruited."""

from __future__ import annotations

import inspect
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.api import Model
from fastmsm.errors import DataError, ModelError, held_warnings, suggestion
from fastmsm.executors import map_tasks, replicate_seeds
from fastmsm.inference.intervals import critical_value
from fastmsm.likelihood.binding import bind
from fastmsm.model.declarations import Parameter
from fastmsm.model.families import Family
from fastmsm.model.parameters import Parameters, Params
from fastmsm.simulation.study.performance import Outcome, SimulationStudy
from fastmsm.studies.base import Study
from fastmsm.studies.cross_section.study import CrossSection
from fastmsm.studies.panel.study import Panel

Design = Callable[[np.random.Generator], Study]

_FIT_OPTIONS = ("start", "bounds", "fixed", "errors", "weights", "priors")
_ABSENT_IS_0 = ("effect", "misread", "stayers")
_METHODS = ("log", "wald", "profile")


def simulation_study(
    model: Model,
    truth: Params,
    design: Mapping[str, Any] | Design,
    replicates: int = 1000,
    seed: Any = 0,
    executor: Any = None,
    *,
    fit_model: Model | None = None,
    fit_options: Mapping[str, Any] | None = None,
    level: float = 0.95,
    method: str = "log",
    null: Mapping[str, float] | None = None,
) -> SimulationStudy:
    """Simulate and fit a study many times: bias, errors, coverage and power, by parameter.

    Parameters
    ----------
    model, truth
        What the data are drawn from, and its parameters by name.
    design
        The arguments of `Model.simulate`, as in `{"n": 500, "visits": [0, 1, 2]}`, or a function
        from a NumPy generator to a `CrossSection`, `Paths` or `Panel`.
    executor
        A `concurrent.futures.Executor` or a Dask client. Results don't depend on it.
    fit_model, fit_options
        Another model to fit, and `start`, `bounds`, `fixed`, `errors`, `weights` or `priors` for
        `Model.fit`.
    level, method
        Of the intervals: "log", "wald" or "profile".
    null
        Power is the chance that an interval leaves out this value. By default it is 0 for an
        effect, and for a shape the value that makes the hazard constant.
    """
    fitted, options = fit_model or model, dict(fit_options or {})
    if not (isinstance(model, Model) and isinstance(fitted, Model) and hasattr(truth, "items")):
        raise ModelError("simulation_study takes a Model and then its true parameters, by name.")
    critical_value(level)
    _check_choices([method], _METHODS, "interval method")
    _check_choices(options, _FIT_OPTIONS, "fit option")
    draw = _as_function(model, truth, design)
    job = partial(_replicate, draw, fitted, options, level, method)
    seeds = replicate_seeds(seed, replicates)
    # Faults in the arguments show at once, and not from inside a worker.
    outcomes = [job(seeds[0])]
    outcomes += map_tasks(call, job, seeds[1:], executor, "Simulation study")
    kinds = Counter(tuple(outcome.names) for outcome in outcomes if outcome.names)
    if not kinds:
        raise DataError(f"No replicate could be fitted. The first: {outcomes[0].failure}")
    names = max(kinds, key=len)
    usual = next(seed for seed, o in zip(seeds, outcomes, strict=True) if tuple(o.names) == names)
    with held_warnings():
        parameters = bind(draw(np.random.default_rng(usual)), fitted, "compiled", 1).parameters
    return SimulationStudy(
        outcomes,
        _true_values(model, truth, parameters),
        _null_values(parameters, null),
        f"{100 * level:g}% intervals ({method})",
    )


def _check_choices(given: Any, choices: Any, what: str) -> None:
    for name in given:
        if name not in choices:
            raise ModelError(f"There is no {what} {name!r} here. {suggestion(name, choices)}")


def _as_function(model: Model, truth: Params, design: Any) -> Design:
    if callable(design):
        return design  # type: ignore[no-any-return]
    if not (isinstance(design, Mapping) and "n" in design):
        raise ModelError(
            'design must be the arguments of Model.simulate, as in {"n": 500, "ages": (20, 85)}, '
            "or a function from a random generator to a study."
        )
    known = [a for a in inspect.signature(model.simulate).parameters if a not in ("params", "seed")]
    _check_choices(design, known, "design argument")
    if (
        design.get("visits") is not None
        and design.get("sampling") is not None
        and "born_in" in _first_rows(model, design)
    ):
        raise ModelError(
            "A panel that is sampled by its first state must be conditional on that state, so it "
            "can't have born_in, hidden states or reset. Write the design as a function."
        )
    return partial(_simulated, model, truth, dict(design))


def _first_rows(model: Model, design: Mapping[str, Any]) -> dict[str, Any]:
    """`Panel`'s options. It is conditional on first states, unless they or their age are hidden."""
    if design.get("born_in") is None and any("initial" in key for key in model.covariates):
        return {"initial": "estimate"}
    is_hidden = bool(model.misread or model.outcomes)
    if design.get("entered") is not None:
        if is_hidden:
            raise ModelError("entered= needs known first states. Write the design as a function.")
        return {"entered": "entered"}
    if design.get("born_in") is not None:
        return {"born_in": design["born_in"]}
    visits = design["visits"]
    is_late = design.get("ages") is not None or callable(visits) or np.asarray(visits)[..., 0].any()
    return {"born_in": model.states[0]} if is_hidden or (is_late and not model.is_markov) else {}


def _simulated(
    model: Model, truth: Params, design: dict[str, Any], rng: np.random.Generator
) -> Study:
    if isinstance(design.get("covariates"), Mapping):  # a table may have some for fit_model alone
        n, given = int(design["n"]), design["covariates"]
        columns = {name: v(rng, n) if callable(v) else v for name, v in given.items()}
        columns = {name: v.array if isinstance(v, pd.Series) else v for name, v in columns.items()}
        design = design | {"covariates": pd.DataFrame(columns, index=range(n))}
    data, truncated = model.simulate(truth, seed=rng, **design), design.get("truncated", ())
    if design.get("visits") is None:
        sampling, born_in = design.get("sampling"), design.get("born_in")
        if design.get("entered") is not None:
            raise ModelError("A cross-section starts at time 0. Drop entered=, or give visits=.")
        return CrossSection(data, sampling=sampling, truncated=truncated, born_in=born_in)
    exact = design.get("exact", ())
    return Panel(data, exact=exact, truncated=truncated, **_first_rows(model, design))


def _replicate(
    design: Design, model: Model, options: dict[str, Any], level: float, method: str, seed: Any
) -> Outcome:
    try:
        study = design(np.random.default_rng(seed))
        if not isinstance(study, Study):
            raise ModelError(
                f"design returned a {type(study).__name__}. It must return a CrossSection, Paths "
                "or Panel, which says what the columns are."
            )
        with held_warnings():  # failures are counted instead
            fit = model.fit(study, threads=1, **options)
            limits = fit.conf_int(level, method if fit.converged or method == "wald" else "log")
    except DataError as error:
        return Outcome([], np.empty((4, 0)), str(error))
    estimates = fit.params.mask(fit.params.index.isin(fit.unidentified))
    values = np.vstack([estimates, fit.se, limits.to_numpy().T])
    return Outcome(list(estimates.index), values, fit.solution.failure)


def _true_values(model: Model, truth: Params, parameters: Parameters) -> pd.Series[float]:
    """NaN for a parameter of the fitted model that has no counterpart in the true one."""
    given = {str(name).replace(" ", ""): float(value) for name, value in truth.items()}
    for group in model.shared:
        names = [name.replace(" ", "") for name in group]
        given |= {name: given[twin] for name in names for twin in names if twin in given}
    of_hazards = {p.name for p in parameters.model.hazard_parameters}
    moves, values = {move.name: move for move in model.transitions}, {}
    for p in parameters.by_name.values():
        value = given.get(p.name.replace(" ", ""), np.nan)
        fitted = parameters.model.transitions[p.transition]
        true = moves.get(fitted.name)
        differs = not true or (true.family, true.restarts) != (fitted.family, fitted.restarts)
        if np.isnan(value) and (p.kind in _ABSENT_IS_0 and not _has_effects(given, p)):
            value = 0.0
        elif p.name in of_hazards and differs:
            value = np.nan
            if true and true.family == Family() and fitted.family.constant_at is not None:
                rate = given[f"{fitted.name}.rate".replace(" ", "")]
                value = rate if p.kind == "rate" else _constant_at(fitted.family, p)
        values[p.name] = value
    return pd.Series(values)


def _has_effects(given: dict[str, float], effect: Parameter) -> bool:
    """Whether the truth has some other form of this covariate, so that its effect is not 0."""
    prefix = f"{effect.acts_on}:".replace(" ", "")
    words = set(re.findall(r"\w+", effect.column or "")) - {"C", "I", "T"}
    return bool(words) and any(
        name.startswith(prefix)
        and value != 0
        and words <= set(re.findall(r"\w+", name[len(prefix) :]))
        for name, value in given.items()
    )


def _null_values(parameters: Parameters, null: Params) -> pd.Series[float]:
    values = parameters.read_some(null, "null")
    for p in parameters.by_slot:
        if np.isnan(values[p.slot]) and p.kind in ("effect", "shape"):
            family = parameters.model.transitions[p.transition].family
            values[p.slot] = 0.0 if p.column else _constant_at(family, p)
    return pd.Series(values[parameters.slots], parameters.names)


def _constant_at(family: Family, shape: Parameter) -> float:
    return (family.constant_at or {}).get(shape.name.rpartition(".")[2], np.nan)
