"""The intervals that refit the data: profiles and bootstraps. `Fit` inherits them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, suggestion
from fastmsm.estimation.space import Space
from fastmsm.inference.bootstrap import run_bootstrap
from fastmsm.inference.intervals import critical_value, log_intervals, wald_intervals
from fastmsm.inference.profile import Profiler
from fastmsm.likelihood.local import LocalObjective
from fastmsm.model.structure import one_or_many
from fastmsm.results.bootstrap import Bootstrap
from fastmsm.results.estimates import Estimates

_METHODS = ("log", "wald", "profile", "bootstrap")


def check_method(method: str) -> None:
    if method not in _METHODS:
        raise ModelError(f"There is no interval method {method!r}. {suggestion(method, _METHODS)}")


class Uncertainty(Estimates, ABC):
    """The part of `Fit` that gives intervals for parameters."""

    _bootstrap: Bootstrap | None = None

    @abstractmethod
    def _needing_data(self, what: str) -> Any: ...

    @abstractmethod
    def _needing_rows(self, what: str) -> tuple[LocalObjective, Space]: ...

    def conf_int(
        self,
        level: float = 0.95,
        method: str = "log",
        *,
        parameters: Any = None,
        executor: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns `lower` and `upper`.

        Parameters
        ----------
        method
            "log" is symmetric in the logs of rates and positive shapes and in the logits of
            probabilities, and "wald" in the estimates themselves. "profile" follows the likelihood,
            to 0, infinity or a bound if need be. "bootstrap" takes percentiles of the latest
            `bootstrap`, and runs one if there is none or if `n`, `kind` or `seed` is given.
        parameters
            The names that are wanted. By default, all.
        executor
            A `concurrent.futures.Executor` or a Dask client, for profiles and bootstraps.
        """
        check_method(method)
        if options and method != "bootstrap":
            raise TypeError(f"Intervals by {method!r} take no argument {next(iter(options))!r}.")
        critical_value(level)
        known = self.solution.parameters
        names = known.names if parameters is None else one_or_many(parameters)
        wanted = [known.find(name, "parameters") for name in names]
        names, slots = [p.name for p in wanted], [p.slot for p in wanted]
        if method == "bootstrap":
            latest = None if options else self._bootstrap
            return (
                (latest or self.bootstrap(executor=executor, **options)).conf_int(level).loc[names]
            )
        if method == "profile":
            limits = self._profiler().intervals(slots, level, executor)
        else:
            limits = (log_intervals if method == "log" else wald_intervals)(self.solution, level)
        index = pd.Index(names, name="parameter")
        return pd.DataFrame(limits[:, slots].T, index, ["lower", "upper"])

    def bootstrap(
        self, n: int = 1000, kind: str | None = None, seed: Any = 0, executor: Any = None
    ) -> Bootstrap:
        """Refit to n new data sets. Replicates that fail are counted, and warned of.

        Parameters
        ----------
        kind
            "parametric" simulates from the fit, under the study's design. "subject" resamples
            people. By default the first, unless there are survey weights or sandwich errors.
        executor
            A `concurrent.futures.Executor` or a Dask client. Results don't depend on it.
        """
        objective, space = self._needing_rows("A bootstrap")
        found = run_bootstrap(self.solution, objective, space, self.facts, n, kind, seed, executor)
        self._bootstrap = Bootstrap(found)
        return self._bootstrap

    def profile(
        self,
        name: str,
        values: Any = None,
        *,
        level: float = 0.95,
        points: int = 25,
        executor: Any = None,
    ) -> pd.DataFrame:
        """The highest log-likelihood with one parameter held at each of some values.

        The columns are `value`, `loglik`, `deviance` (to be set against χ² on one degree of
        freedom) and every parameter. By default, the values reach a little past the interval.
        """
        profiler, known = self._profiler(), self.solution.parameters
        parameter = known.find(name, "profile")
        slot = parameter.slot
        if self.solution.fixed[slot]:
            raise ModelError(f"{parameter.name} is fixed, so it has no profile. Fit with it free.")
        x: Floats
        if values is None:
            x = profiler.grid(slot, level, points, executor)
        else:
            given = (known.read_some({name: value}, "values") for value in one_or_many(values))
            x = np.array([known.to_x(value)[slot] for value in given])
        curve = profiler.curve(slot, x, executor)
        found = self._by_name(known.to_values(np.reshape([p.x for p in curve], (-1, known.size))))
        drops = np.array([p.drop if np.isfinite(p.drop) else np.nan for p in curve])
        table = pd.DataFrame(found, columns=known.names)
        table.insert(0, "value", table[parameter.name])
        table.insert(1, "loglik", self.loglik - drops)
        table.insert(2, "deviance", 2 * drops / profiler.inflation[slot])
        return table

    def _profiler(self) -> Profiler:
        problem = self._needing_data("A profile")
        return Profiler.of(self.solution, problem.objective, problem.space, self.facts)
