"""The paragraph that goes in a paper's methods section."""

from __future__ import annotations

from fastmsm.errors import listing
from fastmsm.report.standard_tables import StandardTables
from fastmsm.results.model_description import assumptions

_INTERVALS = {
    "log": "symmetric in the logarithms of rates, positive shapes and hazard ratios, and in the "
    "logits of probabilities",
    "wald": "symmetric in the estimates themselves (Wald)",
    "profile": "from the profile likelihood",
    "bootstrap": "from a bootstrap",
    "posterior": "percentiles of draws from the posterior",
}


def methods_paragraph(standard: StandardTables) -> str:
    model, saved = standard.model, standard.saved
    by_family: dict[str, list[str]] = {}
    for move in model.transitions:
        by_family.setdefault(move.family.words, []).append(move.name)
    hazards = "; ".join(f"{name} for {listing(moves, 30)}" for name, moves in by_family.items())
    steps = {row.method for row in standard.solution.history} - {"start", "restart"}
    em_steps = {"em", "accelerated em"} & steps
    method = (
        "E-M" if em_steps and em_steps == steps else "Newton-Raphson" + " and E-M" * bool(em_steps)
    )
    versions = dict(saved.versions)
    own = versions.pop("fastmsm", "")
    estimate = "posterior mode" if standard.fit.priors else "maximum likelihood"
    is_hidden = model.misread or model.outcomes
    kind = "hidden " * bool(is_hidden) + "semi-" * (not model.is_markov) + "Markov"
    sentences = [
        f"A continuous-time {kind} model with {len(model.states)} states was fitted by {estimate} "
        f"to {saved.facts.n_people:,.10g} people, {saved.facts.design.people}.",
        f"Hazards were {hazards}.",
        *(standard.data_summary.design if standard.data_summary else ()),
        *assumptions(model),
    ]
    if any(move.formula for move in model.transitions):
        target = "hazards" if model.effect == "hazard" else "rate parameters"
        sentences.append(f"Covariates multiplied the {target} by exp(β·z).")
    if priors := standard.fit.priors:
        ranges = (f"{name} {low:g} to {high:g}" for name, (low, high) in priors.items())
        sentences.append(
            f"Priors were normal on the link scale, with 95% in {listing(ranges, 30)}."
        )
    predictions = "those of predictions are"
    if "replicates" in standard.intervals:
        predictions = "so are those of predictions, but bands that stand beside the data are"
    sentences += [
        f"The {'posterior' if priors else 'likelihood'} was maximised by {method} iteration"
        + (", which DID NOT CONVERGE." if standard.solution.failure else "."),
        "Standard errors are robust (sandwich) ones."
        if saved.facts.errors == "sandwich"
        else "Standard errors are from the observed information.",
        f"The {100 * standard.level:g}% intervals of parameters are "
        f"{_INTERVALS.get(standard.method, standard.method)}; {predictions} by the delta method.",
        f"The fit was made with fastmsm {own} "
        f"({', '.join(f'{name} {version}' for name, version in versions.items())}).",
    ]
    return " ".join(sentences)
