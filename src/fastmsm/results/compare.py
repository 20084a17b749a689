"""Several fits of the same data, side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy import special

from fastmsm.errors import DataError, DataWarning, ModelError, listing, warn
from fastmsm.inference.nesting import Nesting, nesting
from fastmsm.results.fit import Fit
from fastmsm.results.summary import Summary
from fastmsm.studies.fingerprint import are_alike

_LOWER = 1e-4  # in log-likelihood: less is rounding


def compare(*fits: Any, nested: bool | None = None, **named: Fit) -> Summary:
    """AIC and BIC, and a likelihood-ratio test of each fit against the largest one nested in it.

    Parameters
    ----------
    fits, named
        Fits of the same data: one by one, in a list or mapping, or by keyword to name them.
    nested
        By default nesting is worked out from the models. True vouches that each fit is nested in
        those with more parameters, as `age` is in `bs(age, df=4)`. False asks for no tests.
    """
    by_name = _by_name(fits, named)
    (first_name, first), *_ = by_name.items()
    for name, fit in by_name.items():
        _refuse_other_data(first_name, first, name, fit)
    least, rows = min(fit.aic for fit in by_name.values()), []
    weighted = any(fit.facts.weighting != "counts" for fit in by_name.values())
    has_priors = any(fit.solution.priors for fit in by_name.values())
    if unlike := _unlike_in_kind(by_name):
        least, nested = math.nan, False
        warn(unlike, DataWarning)
    for fit in by_name.values():
        row = {"n_parameters": fit.n_parameters, "loglik": fit.loglik, "aic": fit.aic}
        row |= {"delta_aic": fit.aic - least, "bic": fit.bic}
        rows.append(row | _test(fit, by_name, False if weighted or has_priors else nested))
    table = _Comparison(rows, pd.Index(list(by_name), name="fit"))
    table.heading = [f"{name}: {fit.model!r}" for name, fit in by_name.items()]
    remarks = []
    if table["against"].any():
        remarks.append("Each test is of the fit under 'against', as a special case of its row.")
    elif unlike:
        remarks.append(unlike)
    elif weighted:
        remarks.append(
            "The weights are not numbers of people, so likelihood-ratio tests don't hold, and AIC "
            'and BIC depend on their scale. Use the intervals of a fit with errors="sandwich".'
        )
    elif has_priors:
        remarks.append(
            "A fit with priors= is not at the maximum of its likelihood, so there are no "
            "likelihood-ratio tests, and its AIC and BIC are only a guide. Use fit.joint_test()."
        )
    elif nested is None:
        remarks.append("No model is a special case of another, so there are no tests.")
    lossy = [fit for fit in by_name.values() if fit.facts.dropped]
    reads = {frozenset(fit.solution.parameters.coding.variables) for fit in lossy}
    if len(reads) > 1 and len({fit.facts.dropped for fit in lossy}) > 1:
        remarks.append("The fits may have left out different rows that have the same outcomes.")
    table.remarks = remarks
    return table


class _Comparison(Summary):
    def _formats(self) -> dict[str, Any]:
        sums = dict.fromkeys(["loglik", "aic", "delta_aic", "bic", "statistic"], "{:.2f}".format)
        return super()._formats() | {"formatters": sums | {"p_value": "{:.3g}".format}}


def _by_name(fits: tuple[Any, ...], named: dict[str, Fit]) -> dict[str, Fit]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple | Mapping) else fits
    if not isinstance(given, Mapping):
        given = {f"fit {i}": fit for i, fit in enumerate(given, 1)}
    by_name = {str(name): fit for name, fit in given.items()} | named
    if len(by_name) < 2 or not all(isinstance(fit, Fit) for fit in by_name.values()):
        raise ModelError("compare needs two or more fits, as in compare(simple, fuller).")
    return by_name


def _refuse_other_data(name: str, fit: Fit, other_name: str, other: Fit) -> None:
    a, b = fit.facts, other.facts
    if a.kind != b.kind:
        why = f"one is of a {a.kind} and one of a {b.kind}"
    elif not math.isclose(a.n_people, b.n_people, rel_tol=1e-12):
        why = f"they are of {a.n_people:.10g} and {b.n_people:.10g} people"
    elif not are_alike(a.fingerprint, b.fingerprint):
        why = "their times, states, weights or sampling differ"
    else:
        return
    way_out = "Fit every model to one study."
    if a.dropped != b.dropped:
        left = (
            f"In {n}: {' '.join(f.dropped)} " for n, f in ((name, a), (other_name, b)) if f.dropped
        )
        way_out = f"{''.join(left)}Drop the rows that lack any model's covariates, and fit again."
    raise DataError(
        f"{name} and {other_name} are fits of different data ({why}), so their likelihoods "
        f"can't be compared. {way_out}"
    )


def _unlike_in_kind(fits: dict[str, Fit]) -> str:
    """Why the likelihoods are not of the same thing, if they are not. Old saved fits don't say."""
    used = {name: dict(fit.facts.conventions) for name, fit in fits.items()}
    used = {name: own for name, own in used.items() if own}
    options = dict.fromkeys(option for own in used.values() for option in own)
    unlike = [o for o in options if len({own.get(o) for own in used.values()}) > 1]
    if not unlike:
        return ""
    parts = []
    for option in unlike:
        each = (f"{own.get(option, 'not used')} in {name}" for name, own in used.items())
        parts.append(f"{option} is {listing(each)}")
    return (
        f"The likelihoods differ in kind ({'; '.join(parts)}), so there are no tests, and their "
        f"AIC and BIC can't be compared. Fit every model with the same {listing(unlike)}."
    )


def _test(fit: Fit, fits: dict[str, Fit], nested: bool | None) -> dict[str, Any]:
    row = {"against": "", "statistic": math.nan, "df": math.nan, "p_value": math.nan}
    notes = ["did not converge"] * (not fit.converged) + ["unidentified"] * bool(fit.unidentified)
    smaller = [name for name, other in fits.items() if other.n_parameters < fit.n_parameters]
    smaller.sort(key=lambda name: (-fits[name].n_parameters, -fits[name].loglik))
    for name in smaller if nested is not False else ():
        small = fits[name]
        how = nesting(small.solution, fit.solution) or (Nesting(0, 0) if nested else None)
        if how is None or not (fit.converged and small.converged):
            continue
        df, gain = fit.n_parameters - small.n_parameters, fit.loglik - small.loglik
        row |= {"against": name, "df": df}
        if gain < -_LOWER:
            notes.append("no test: it fits worse, so it is not at its maximum or not nested")
            break
        p_value, note = _p_value(2 * max(gain, 0), df, how)
        row |= {"statistic": 2 * max(gain, 0), "p_value": p_value}
        notes += [note] if note else []
        if (fit.on_bound or small.on_bound) and not note:
            notes.append("p is approximate: an estimate is on a bound")
        break
    return row | {"note": "; ".join(notes)}


def _p_value(statistic: float, df: int, how: Nesting) -> tuple[float, str]:
    plain = float(special.chdtrc(df, statistic))
    if how.vanishing:
        return math.nan, "no p: some parameters mean nothing in the smaller model"
    if how.on_edge == 1:  # half of the time, the estimate would have liked to cross the edge
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else statistic < _LOWER
        return (plain + float(fewer)) / 2 if statistic > _LOWER else 1.0, "boundary: mixture of χ²"
    return plain, "boundary: p is too large" if how.on_edge else ""
