"""`Fit`: one thin method for each thing that users ask of a fitted model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.inference import expected_counts, wald_tests
from fastmsm.inference.bootstrap import run_bootstrap
from fastmsm.inference.decoding import Decoder
from fastmsm.inference.goodness.pearson import Pearson, Request
from fastmsm.inference.intervals import (
    critical_value,
    log_intervals,
    standard_errors,
    value_covariance,
    wald_intervals,
)
from fastmsm.inference.outcome_residuals import outcome_residuals
from fastmsm.inference.posterior import sample_posterior
from fastmsm.inference.profile import Profiler
from fastmsm.io import write_tables
from fastmsm.io.source import FilePath
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.arguments import one_or_many
from fastmsm.model.estimates import estimates_as_series, remember
from fastmsm.model.structure import Structure
from fastmsm.prediction import paths, probabilities, screening
from fastmsm.prediction.binding import of_fit
from fastmsm.prediction.expected_time import life_expectancy, sojourn, time_in_states
from fastmsm.prediction.expected_value import expected_entries, expected_value
from fastmsm.prediction.hazards import hazard_ratios_over_time, hazards, move_summary
from fastmsm.prediction.predictor import Predictor
from fastmsm.prediction.quantiles import sojourn_quantiles, time_to_state
from fastmsm.prediction.screening_outcomes import screening_outcomes
from fastmsm.report import write_report
from fastmsm.report.plots import draw
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results import confidence, ratios
from fastmsm.results.bootstrap import Bootstrap
from fastmsm.results.data_summary import DataSummary
from fastmsm.results.goodness import GoodnessOfFit
from fastmsm.results.joint_tests import joint_tests
from fastmsm.results.parameter_table import ParameterTable
from fastmsm.results.posterior import Posterior
from fastmsm.results.saved.format import Saved, software_versions
from fastmsm.results.saved.writing import write_fit
from fastmsm.results.summary import Summary
from fastmsm.studies.base import DataFacts, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Problem:
    """What was maximised. Only a fit that still has its data has one."""

    objective: Objective
    space: Space


@lru_cache(64)
def _index_of(names: tuple[str, ...]) -> pd.Index[str]:
    """pandas takes a twentieth of a small fit to make one, and refits share their names."""
    return pd.Index(list(names), name="parameter")


class Fit:
    """A fitted model. `Model.fit` and `load` make one."""

    def __init__(
        self,
        solution: Solution,
        facts: DataFacts,
        warnings: Sequence[str] = (),
        problem: Problem | None = None,
    ) -> None:
        self.solution, self.facts, self.warnings = solution, facts, list(warnings)
        self._problem = problem
        remember(solution.parameters, solution.x, solution.fixed)
        self._latest: dict[str, Bootstrap | Posterior] = {}  # by method of intervals

    @property
    def model(self) -> Structure:
        """The model that was fitted."""
        return self.solution.parameters.model

    @cached_property
    def _names(self) -> pd.Index[str]:
        return _index_of(tuple(self.solution.parameters.names)).copy()

    def _by_name(self, by_slot: Floats) -> Floats:
        return by_slot[..., self.solution.parameters.slots]

    @property
    def params(self) -> pd.Series[float]:
        """The estimates by name. Rates are at covariates 0; effects are log hazard ratios."""
        return estimates_as_series(self.solution.parameters, self.solution.x)

    @property
    def se(self) -> pd.Series[float]:
        """Standard errors: 0 for a fixed parameter, NaN for one on a bound or undetermined."""
        return pd.Series(self._by_name(standard_errors(self.solution)), self._names, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._by_name(self._by_name(value_covariance(self.solution)).T)
        return pd.DataFrame(matrix, self._names, self._names)

    @property
    def loglik(self) -> float:
        """The log-likelihood, without multinomial coefficients."""
        return self.solution.loglik

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated. A shared one counts once."""
        return self.solution.n_free

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """BIC, with the number of people as the sample size."""
        return math.log(self.facts.n_people) * self.n_parameters - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum."""
        return not self.solution.failure

    @property
    def unidentified(self) -> list[str]:
        """The parameters that the data can't determine."""
        return self.solution.parameters.names_of(self.solution.unidentified)

    @property
    def on_bound(self) -> list[str]:
        """The parameters whose estimates a bound stopped."""
        return self.solution.parameters.names_of(self.solution.on_bound)

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        """The 95% range of each parameter that was given a prior."""
        return dict(self.solution.priors.ranges) if self.solution.priors else {}

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration: its method, the log-likelihood and the parameters."""
        rows, parameters = self.solution.history, self.solution.parameters
        values = self._by_name(parameters.to_values(np.array([row.x for row in rows])))
        history = pd.DataFrame(values, columns=parameters.names).rename_axis("iteration")
        history.insert(0, "method", [row.method for row in rows])
        history.insert(1, "loglik", [row.loglik for row in rows])
        return history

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
            "posterior" does the same with `posterior`.
        parameters
            The names that are wanted. By default, all.
        executor
            A `concurrent.futures.Executor` or a Dask client, for profiles and bootstraps.
        """
        confidence.check_method(method, options)
        critical_value(level)
        known = self.solution.parameters
        names = known.names if parameters is None else one_or_many(parameters)
        wanted = [known.find(name, "parameters") for name in names]
        if method in ("bootstrap", "posterior"):
            if options or method not in self._latest:
                run = partial(self.bootstrap, executor=executor)
                (run if method == "bootstrap" else self.posterior)(**options)
            limits = self._latest[method].conf_int(level)
        else:
            if method == "profile":
                found = self._profiler().intervals([p.slot for p in wanted], level, executor)
            else:
                found = (log_intervals if method == "log" else wald_intervals)(self.solution, level)
            limits = pd.DataFrame(self._by_name(found).T, self._names, ["lower", "upper"])
        return limits.loc[[p.name for p in wanted]]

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
        self._latest["bootstrap"] = bootstrap = Bootstrap(found)
        return bootstrap

    def posterior(
        self, draws: int = 1000, *, chains: int = 4, tune: int = 500, seed: Any = 0
    ) -> Posterior:
        """Draws from the posterior, by NUTS. It needs the `posterior` extra.

        A parameter without a prior gets a vague one. Divergences and poor mixing are warned of.
        Every prediction takes the result as `replicates`.
        """
        problem = self._needing_data("A posterior")
        given = self.solution, problem.objective, problem.space, self.facts
        posterior = Posterior(sample_posterior(*given, draws, chains, tune, seed))
        self._latest["posterior"] = posterior
        return posterior

    def joint_test(self, *terms: Any) -> Summary:
        """Wald tests that all the effects of a covariate or a factor are 0.

        A term is a column ("sex", over all moves), one move's ("1>2:region"), or a list of
        parameter names. With none, every covariate is tested.
        """
        return joint_tests(self.solution, terms)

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
        return confidence.profile_table(
            self.solution, self._profiler(), name, values, level, points, executor
        )

    def _profiler(self) -> Profiler:
        problem = self._needing_data("A profile")
        return Profiler.of(self.solution, problem.objective, problem.space, self.facts)

    @classmethod
    def _loaded(cls, saved: Saved) -> Fit:
        fit = cls(saved.solution, saved.facts, saved.warnings)
        fit._saved = saved
        return fit

    @cached_property
    def _saved(self) -> Saved:
        """All that outlives the data."""
        objective = self._problem and self._problem.objective
        data_summary = (
            DataSummary.of(objective.records) if isinstance(objective, LocalObjective) else None
        )
        return Saved(self.solution, self.facts, self.warnings, data_summary, software_versions())

    def save(self, path: FilePath) -> None:
        """Write JSON that `load` reads. It can predict, and holds none of the subjects' rows."""
        write_fit(path, self._saved)

    def report(
        self,
        path: FilePath,
        covariates: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        method: str = "log",
        test: Mapping[str, Any] | None = None,
        title: str | None = None,
        time_unit: str | None = None,
        screens: Any = None,
        mortality: Any = None,
    ) -> None:
        """Write one page of HTML that needs no other file.

        Parameters
        ----------
        covariates
            Whom the predictions are for. One that is left out takes its commonest level or its
            rounded mean. The page states them all.
        level, method
            As in `conf_int`.
        test
            Arguments of `goodness_of_fit`.
        title, time_unit
            The heading, and the word for the data's unit of time, such as "years".
        screens, mortality
            Schedules to compare, and deaths from other causes, as in `screening_outcomes`. A
            screening model has some schedules by default.
        """
        screening = {"screens": screens, "mortality": mortality}
        options = level, method, covariates, test, screening
        write_report(path, StandardTables(self, *options, time_unit=time_unit), title)

    def export(
        self,
        path: FilePath,
        covariates: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        method: str = "log",
        test: Mapping[str, Any] | None = None,
        screens: Any = None,
        mortality: Any = None,
    ) -> list[Path]:
        """Write the tables of `report` to .xlsx, .csv or .tsv, and return the files written."""
        screening = {"screens": screens, "mortality": mortality}
        return write_tables(
            path, StandardTables(self, level, method, covariates, test, screening).tables()
        )

    def _needing_data(self, what: str) -> Problem:
        if self._problem is None:
            raise ModelError(
                f"{what} needs the data, which a saved fit does not hold. "
                "Fit again with fit.model.fit(study, start=fit.params)."
            )
        return self._problem

    def _needing_rows(self, what: str) -> tuple[LocalObjective, Space]:
        problem = self._needing_data(what)
        if not isinstance(problem.objective, LocalObjective):
            raise ModelError(f"{what} needs the rows in memory. Fit a sample of them to run it.")
        return problem.objective, problem.space

    @property
    def _predictor(self) -> Predictor:
        records = getattr(self._problem.objective, "records", None) if self._problem else None
        return Predictor(self.model, self.solution, records=records, facts=self.facts)

    transition_matrix = of_fit(probabilities.transition_matrix)
    transition_probabilities = of_fit(probabilities.transition_probabilities)
    occupancy = of_fit(probabilities.occupancy)
    survival = of_fit(probabilities.survival)
    cumulative_incidence = of_fit(probabilities.cumulative_incidence)
    next_state = of_fit(probabilities.next_state)
    path_probabilities = of_fit(paths.path_probabilities)
    path_probabilities_over_time = of_fit(paths.path_probabilities_over_time)
    hazards = of_fit(hazards)
    sojourn = of_fit(sojourn)
    time_in_states = of_fit(time_in_states)
    life_expectancy = of_fit(life_expectancy)
    expected_entries = of_fit(expected_entries)
    expected_value = of_fit(expected_value)
    sojourn_quantiles = of_fit(sojourn_quantiles)
    time_to_state = of_fit(time_to_state)
    hazard_ratios_over_time = of_fit(hazard_ratios_over_time)
    move_summary = of_fit(move_summary)
    screening_summary = of_fit(screening.screening_summary)
    screening_outcomes = of_fit(screening_outcomes)

    def plot(self, kind: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw one of the plots in docs/predictions.md, on `ax` or a new figure.

        `kind` is "occupancy", "stacked", "paths", "hazards", "diagram" or "forest", among others.
        By default it is "paths" for `Paths` and "occupancy" for other studies.
        """
        return draw(self, kind, ax, options)

    def hazard_ratios(self, level: float = 0.95, method: str = "log") -> pd.DataFrame:
        """exp(effect) for each covariate and transition, with its interval and Wald `p_value`.

        An effect whose ratio changes with time has no row: see `hazard_ratios_over_time`. With
        `effect="scale"`, they are ratios of rates where the rate is no mere factor.
        """
        table, remarks = ratios.hazard_ratios(self.solution, partial(self.conf_int, level, method))
        shown = ParameterTable.of(table, self, level)
        shown.remarks = remarks
        return shown

    def odds_ratios(self, level: float = 0.95, method: str = "log") -> pd.DataFrame:
        """As `hazard_ratios`, for effects on a probability, such as that of a misreading."""
        table = ratios.odds_ratios(self.solution, partial(self.conf_int, level, method))
        return ParameterTable.of(table, self, level)

    def goodness_of_fit(
        self,
        by: Any = "state",
        rule: str = "calibrated",
        min_expected: float | None = None,
        *,
        replicates: int | None = None,
        seed: Any = 0,
    ) -> GoodnessOfFit:
        """Observed against expected counts, with Pearson's χ² test.

        Parameters
        ----------
        by
            What divides the states or paths further: "age" or "time", "interval", any column, or
            a list of these. A mapping gives your own cuts, as in `{"age": [40, 60]}`.
        rule
            "calibrated", or "macro" for χ² on cells less parameters, as in the SAS macro.
        min_expected
            Merge cells until each expects this many.
        replicates, seed
            Of a parametric bootstrap. By default one is run only where it is needed; 0 is never.
        """
        request = Request(by, rule, min_expected, replicates, seed)
        objective, space = self._needing_rows("goodness_of_fit")
        return GoodnessOfFit.of(Pearson(objective, space, self.solution, self.facts, request))

    def expected_moves(self, include_lost: bool = False) -> pd.Series[float]:
        """How many of each move the people in the data made, given what was seen of them.

        `include_lost` adds the people whom sampling or truncation kept out.
        """
        objective = self._needing_data("expected_moves()").objective
        return expected_counts.expected_moves(objective, self.solution.x, include_lost)

    def expected_time(self, include_lost: bool = False) -> pd.Series[float]:
        """The total time that they spent in each state. See `expected_moves`."""
        objective = self._needing_data("expected_time()").objective
        return expected_counts.expected_time(objective, self.solution.x, include_lost)

    def _decoder(self, study: Study | None, what: str) -> Decoder:
        if study is not None:
            engine = getattr(self._problem and self._problem.objective, "engine", "compiled")
            return Decoder.of_study(study, self.solution.parameters, engine, what)
        return Decoder.of_fit(self._needing_data(f"Without a Panel, {what}").objective, what)

    def smoothed_states(self, study: Study | None = None) -> pd.DataFrame:
        """For each row of a Panel: the chance of each true state, given all its subject's rows.

        `study` is a Panel of new people, described as the fitted one was. By default, that one.
        """
        return self._decoder(study, "smoothed_states()").smoothed_states(self.solution.x)

    def viterbi(self, study: Study | None = None) -> pd.DataFrame:
        """For each row of a Panel: the true `state` in its subject's likeliest sequence of them.

        `study` is as in `smoothed_states`.
        """
        return self._decoder(study, "viterbi()").likeliest_history(self.solution.x)

    def residuals(self, study: Study | None = None, seed: Any = 0) -> pd.DataFrame:
        """For each measurement: what was observed, and what the subject's earlier rows foretold.

        The residual is standard normal if the model is right. `seed` places counts within their
        steps, and `study` is as in `smoothed_states`.
        """
        return outcome_residuals(self._decoder(study, "residuals()"), self.solution.x, seed)

    def prevalence(self, times: Any = None) -> pd.DataFrame:
        """For a panel: how many were observed and expected in each state, as last recorded.

        A row for each time and state. See docs/goodness-of-fit.md for how drop-out is allowed for.
        """
        local = self._needing_rows("prevalence")[0]
        found = local.records.prevalence(local.parameters, local.engine, self.solution.x, times)
        return cast(pd.DataFrame, found)

    def summary(
        self, level: float = 0.95, method: str = "log", *, p_values: bool = False
    ) -> Summary:
        """The estimates, errors and intervals, as a DataFrame that prints with the fit's facts.

        `p_values` adds a Wald test of each parameter that has a natural null value.
        """
        solution, facts = self.solution, self.facts
        parameters = solution.parameters
        marks = {
            "fixed": solution.fixed,
            "shared": np.bincount(parameters.slots) > 1,
            "on bound": solution.on_bound,
            "unidentified": solution.unidentified,
        }
        notes = [", ".join(m for m, at in marks.items() if at[slot]) for slot in parameters.slots]
        limits = self.conf_int(level, method)
        columns: dict[str, Any] = {"estimate": self.params, "se": self.se}
        columns |= {"lower": limits["lower"], "upper": limits["upper"]}
        if p_values:
            columns["p_value"] = self._by_name(wald_tests.p_values(solution))
        columns["note"] = notes
        table = pd.DataFrame({name: np.asarray(v) for name, v in columns.items()}, self._names)
        summary = ParameterTable.of(table, self, level)
        outcome = "Converged" if self.converged else "DID NOT CONVERGE"
        summary.heading = [
            repr(self.model),
            facts.headline,
            *facts.notes,
            f"{outcome} in {len(solution.history) - 1} iterations. Log-likelihood "
            f"{self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
        ]
        how = self._latest.get(method, method)
        summary.remarks = [
            f"{100 * level:g}% intervals ({how})."
            + (" Rates are at covariates 0." if parameters.coding.columns else ""),
            *facts.dropped,
            *self.warnings,
        ]
        return summary

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
