"""The stress study's checks. Each sets a public quantity against something independent of it."""

import math
import tempfile
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
from scipy import integrate, stats
from stress_cases import draw_case, log_uniform, with_sub_states
from stress_laws import cumulative_hazard, mean_wait, steps_of_life_table

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.likelihood.binding import bind
from fastmsm.model.declarations import Link
from fastmsm.model.families import family_named
from fastmsm.model.limits import MOST_STATES
from fastmsm.model.records.outcomes import OUTCOMES

TOLERANCE = 5e-8  # each of several terms is promised to a relative 1e-8
NEGLIGIBLE = 1e-13  # where clocks restart, a predicted chance is promised only to within this
CHECKS = {}
noted = {}  # of the latest case: the features that its check added, and its fit's seconds


class Wrong(AssertionError):
    pass


def check(share, **drawing):
    """Enters a check, with its share of the cases and the arguments of `draw_case`."""

    def enter(function):
        CHECKS[function.__name__] = share, lambda rng: draw_case(rng, **drawing), function
        return function

    return enter


def same(what, found, expected, relative=TOLERANCE, absolute=1e-240):
    found, expected = np.broadcast_arrays(np.array(found, float), np.array(expected, float))
    right = np.isclose(found, expected, relative, absolute)
    if not right.all():
        raise Wrong(f"{what}: {found[~right][:3].tolist()}, not {expected[~right][:3].tolist()}")


def between(rng, case):
    return float(case.start + rng.uniform(0.05, 0.95) * (case.end - case.start))


@check(12)
def stay_against_mpmath(case, rng):
    """The hazards out of the first state, and the chance of not having left it."""
    exits = [move for move in case.moves if move.startswith("1>")]
    if not case.model.memoryless[0]:
        raise NotImplementedError
    laws = [cumulative_hazard(case, move) for move in exits]
    total = sum(law(case.end) - law(case.start) for law in laws)
    same("no move", case.ask("path_probabilities", case.end, max_moves=0)[0], mp.exp(-total))
    t, step = mp.mpf(between(rng, case)), mp.mpf(10) ** -15
    slopes = [(law(t * (1 + step)) - law(t * (1 - step))) / (2 * t * step) for law in laws]
    table = case.model.hazards(case.params, float(t), case.person or None)
    same("hazard", table.set_index("transition").estimate[exits], slopes, absolute=1e-20 / float(t))


@check(8, most_states=2, memory=False)
def mean_stay_against_mpmath(case, rng):
    """The integral of survival, cut where it falls by equal steps so that no fall is missed."""
    law, cuts = (
        cumulative_hazard(case, "1>2"),
        (*getattr(case.moves["1>2"], "cuts", ()), *case.moves["1>2"].breaks),
    )
    cuts += tuple(steps_of_life_table(case))
    before, length = law(case.start), case.end - case.start

    def survival(t):
        return float(mp.exp(before - law(t)))

    points = {0.0: 1.0, 1.0: survival(case.end)}
    spans = [(0.0, 1.0)]
    while spans:
        low, high = spans.pop()
        if points[low] - points[high] > 0.3 and high - low > 1e-12:
            middle = (low + high) / 2 if low else high / 16
            points[middle] = survival(case.start + middle * length)
            spans += [(low, middle), (middle, high)]
    edges = [case.start + length * u for u in points] + [
        c for c in cuts if case.start < c < case.end
    ]
    edges = sorted(edges)
    area, error = integrate.quad(
        survival,
        edges[0],
        edges[-1],
        points=edges[1:-1],
        epsabs=0,
        epsrel=1e-9,
        limit=40 + len(edges),
        full_output=1,
    )[:2]
    if error > 2e-9 * area:
        raise NotImplementedError
    same("time in state 1", case.ask("time_in_states", case.end)[0], area, relative=2e-7)


@check(5, most_states=3, plain=True, extreme=0.5)
def means_against_closed_forms(case, rng):
    """Of each stay in a row of states, whose clocks restart. Some are infinite."""
    row = {move: family for move, family in case.moves.items() if move in ("1>2", "2>3")}
    params = {name: value for name, value in case.params.items() if name[:3] in row}
    case = noted["case"] = replace(case, moves=row, params=params, start=0.0)
    case = case.with_more({}, reset=list(row)[1:])
    means = np.array([mean_wait(case, move) for move in row], float)
    if len(row) > 1 and case.params.get("1>2.shape", 0) < 0:
        means[1] *= -np.expm1(case.params["1>2.rate"] / case.params["1>2.shape"])  # who leave
    same("mean stays", case.ask("time_in_states")[:-1], means)


@check(3, most_states=2, plain=True, gathered=(0.03, 150))
def a_long_row_counts_events(case, rng):
    """With one hazard on every move, up to the most states there can be, the state is Poisson."""
    k, law = round(log_uniform(rng, 3, MOST_STATES)), cumulative_hazard(case, "1>2")
    mean, names = float(law(case.end) - law(case.start)), [f"{r}>{r + 1}" for r in range(1, k)]
    params = {move + name[3:]: value for move in names for name, value in case.params.items()}
    row = replace(case, moves=dict.fromkeys(names, case.moves["1>2"]), params=params)
    expected = [*stats.poisson.pmf(range(k - 1), mean), stats.poisson.sf(k - 2, mean)]
    same(f"{k} states", row.ask("occupancy", case.end), expected, relative=k * 1e-8 + TOLERANCE)


@check(5, most_states=3, least_states=3, memory=False)
def time_already_spent(case, rng):
    """The rest of a stay in the second state, whose clock restarted earlier."""
    if "2>1" in case.moves or "2>3" in case.options.get("background", ()):
        raise NotImplementedError
    case = case.with_more({}, reset=["2>3"])
    law, now = cumulative_hazard(case, "2>3"), between(rng, case)
    expected = mp.exp(law(now - case.start) - law(case.end - case.start))
    found = case.ask("occupancy", case.end, start=now, from_state="2", entered=case.start)
    same("still there", found[1], expected, absolute=NEGLIGIBLE)


@check(4, most_states=4)
def quantiles_invert(case, rng):
    """The chance of death by its quantile is the share that was asked for."""
    share = float(rng.uniform(0.05, 0.95) * case.ask("occupancy", case.end)[-1])
    if not 1e-6 < share < 1:
        raise NotImplementedError
    (wait,) = case.ask("time_to_state", q=share)
    times = case.start + wait * np.array([1 - 1e-6, 1 + 1e-6])
    before, after = case.ask("occupancy", np.nextafter(times, [case.start, np.inf]))[-2:]
    same("share at the quantile", np.clip(share, before, after), share, absolute=1e-9)


@check(4, most_states=4)
def paths_add_up(case, rng):
    """To the chance of the state that they end in."""
    if any(int(move[0]) > int(move[2]) for move in case.moves):
        raise NotImplementedError
    paths = case.model.path_probabilities(
        case.params, case.end, case.start, case.person or None, from_state="1"
    )
    by_end = paths.groupby(paths.index.str[-1]).agg(math.fsum)
    same("paths", by_end, case.ask("occupancy", case.end))


@check(12, most_states=9, memory=False)
def probabilities_compose(case, rng):
    """Rows add up to 1, and Chapman and Kolmogorov's equation holds."""
    middle, whole = between(rng, case), case.ask("transition_matrix", case.end)
    same("row sums", whole.sum(axis=1), 1)
    early = case.ask("transition_matrix", middle)
    same("P(s, t)", whole, early @ case.ask("transition_matrix", case.end, start=middle))


@check(12)
def times_add_up(case, rng):
    """To the horizon; over two parts of it; and, discounted, to an annuity."""
    length, whole = case.end - case.start, case.ask("time_in_states", case.end)
    same("sum of the times", whole.sum(), length)
    if rng.random() < 0.5 and case.model.is_markov:
        middle = between(rng, case)
        shares = dict(zip(case.model.states, case.ask("occupancy", middle).clip(0), strict=True))
        late = case.ask("time_in_states", case.end, start=middle, from_state=shares)
        same("times", whole, case.ask("time_in_states", middle) + late, absolute=1e-14 * length)
    else:
        rate = log_uniform(rng, 0.01, 30) / length
        found = case.ask("time_in_states", case.end, discount=rate).sum()
        same("discounted times", found, -np.expm1(-rate * length) / rate)


@check(6, most_states=4)
def flows_balance(case, rng):
    """Entries to the last state are its share, and what survives is the rest."""
    shares = case.ask("occupancy", case.end)
    same("sum of the shares", shares.sum(), 1)
    same("incidence", case.ask("cumulative_incidence", case.end)[-1], shares[-1])
    same("survival", case.ask("survival", case.end), shares[:-1].sum())
    same("entries", case.ask("expected_entries", case.end)[-1], shares[-1], absolute=1e-14)


@check(6, most_states=3)
def whole_lives(case, rng):
    """A life is no shorter than its first part, and with no way back the first stay is a part."""
    part, whole = case.ask("time_in_states", case.end)[:-1], case.ask("time_in_states")[:-1]
    same("life expectancy", case.ask("life_expectancy")[0], whole.sum())
    same("a part of life", np.minimum(whole, part), part, absolute=1e-14 * case.end)
    if "2>1" not in case.moves:
        same("first stay", case.ask("sojourn")[0], whole[0])
    if case.model.is_markov and np.isfinite(whole).all():
        shares = dict(zip(case.model.states, case.ask("occupancy", case.end).clip(0), strict=True))
        rest = case.ask("time_in_states", start=case.end, from_state=shares)[:-1]
        same("life in two parts", whole, part + rest, absolute=1e-14 * case.end)


@check(10, most_states=4)
def density_is_a_slope(case, rng):
    """The likelihood of a dated death, against the chances of being dead around then."""
    t, dead = between(rng, case), case.model.states[-1]
    rows = pd.DataFrame({"subject": 1, "time": [case.start, t], "state": ["1", dead]} | case.person)
    density = np.exp(case.model.loglik(fm.Panel(rows, exact=[dead]), case.params, threads=1))
    step = 2e-3 * (t - case.start)
    times = t + step * np.array([-1, 1, -0.5, 0.5])
    shares = case.ask("occupancy", times).reshape(-1, 4)
    chance = shares[-1] if shares[-1, 0] < 0.5 else -shares[:-1].sum(axis=0)
    wide, narrow = (chance[1] - chance[0]) / (2 * step), (chance[3] - chance[2]) / step
    slack = 2 * abs(wide - narrow) + 4 * TOLERANCE * abs(chance).max() / step + 1e-240
    same("density", density, narrow, relative=1e-6, absolute=slack)


@check(8)
def labels_do_not_matter(case, rng):
    order = rng.permutation(len(case.model.states))
    moves = dict(sorted(case.moves.items(), key=lambda _: rng.random()))
    states = [case.model.states[r] for r in order]
    other = replace(case, moves=moves).with_more({}, states=states)
    found = other.ask("occupancy", case.end, from_state="1")
    same("occupancy", found, case.ask("occupancy", case.end)[order])


@check(10)
def simulation_agrees(case, rng):
    """Everyone is in the first state at time 0, as `simulate` has it."""
    n, model = 2000, case.model
    people = model.simulate(case.params, n, case.end, case.person or None, seed=rng)
    counts = np.bincount(people.state - 1, minlength=len(model.states))
    shares = case.ask("occupancy", case.end, start=0).clip(0, 1)
    tails = np.minimum(stats.binom.cdf(counts, n, shares), stats.binom.sf(counts - 1, n, shares))
    if not tails.min() > 1e-9:
        raise Wrong(f"{counts.tolist()} people were drawn, but {(n * shares).round(1)} expected")


@check(5, most_states=4, plain=True)
def sub_states_are_states(case, rng):
    """Phases and stayers, against the graph that spells them out as states."""
    state = int(rng.choice([int(move[0]) for move in case.moves]))
    hidden = noted["case"] = with_sub_states(rng, case, state)
    found, own = hidden.ask("occupancy", case.end), f"{state}>"
    moves, params = dict(case.moves), dict(case.params)
    if hidden.options.get("stayers"):
        if "cycle" in case.features:
            raise NotImplementedError  # a share of each entry is no move of a graph
        stopped = {m: "exponential" if m.startswith(own) else f for m, f in moves.items()}
        params = {name: value for name, value in params.items() if not name.startswith(own)}
        params |= {f"{move}.rate": 0 for move in moves if move.startswith(own)}
        stayers = replace(case, moves=stopped, params=params).ask("occupancy", case.end)
        share, movers = hidden.params[f"{state}.stayers"], case.ask("occupancy", case.end)
        same("with stayers", found, share * stayers + (1 - share) * movers)
        return
    phases = [
        str(state),
        *(f"{state}{'ab'[j]}" for j in range(hidden.options["phases"][state] - 1)),
    ]
    for j, (earlier, phase) in enumerate(pairwise(phases), start=2):
        moves[f"{earlier}>{phase}"] = "exponential"
        params[f"{earlier}>{phase}.rate"] = hidden.params[f"{state}.phase[{j - 1}].rate"]
        moves |= {phase + m[1:]: family for m, family in case.moves.items() if m.startswith(own)}
        for name in (name for name in case.params if name.startswith(own)):
            params[phase + name[1:]] = hidden.params.get(f"{name}[phase {j}]", case.params[name])
    spelled = replace(case, moves=moves, params=params)
    shares = pd.Series(spelled.ask("occupancy", case.end, from_state="1"), spelled.model.states)
    same("with phases", found, shares.groupby(shares.index.str[0]).agg(math.fsum))


@check(6, most_states=4)
def rows_are_probabilities(case, rng):
    """A code is a sum of transition probabilities, and means "by then" of a dated death."""
    states, shares = case.model.states, case.ask("occupancy", case.end)
    some = np.sort(rng.permutation(len(states))[: rng.integers(1, len(states))])
    rows = pd.DataFrame(
        {"subject": 1, "time": [case.start, case.end], "state": [1, 99]} | case.person
    )
    exact = states[-1:] * int(rng.integers(2))
    study = fm.Panel(rows, exact=exact, censored={99: [states[r] for r in some]})
    same("a code", np.exp(case.model.loglik(study, case.params, threads=1)), shares[some].sum())


@check(5, least_states=3, most_states=4)
def counts_are_multinomial(case, rng):
    """Of people seen once, with sampling fractions and without the dead; or of paths."""
    states = case.model.states
    if rng.random() < 0.5 or "cycle" in case.features:
        counts, fractions = rng.integers(1, 50, len(states) - 1), rng.uniform(0.01, 1, len(states))
        table = pd.DataFrame({"state": states[:-1], "n": counts, "age": case.end} | case.person)
        study = fm.CrossSection(table, weight="n", sampling=fractions, truncated=states[-1:])
        chances = (fractions * case.ask("occupancy", case.end, start=0))[:-1]
        smallest, chances = chances.min(), chances / max(chances.sum(), 1e-300)
    else:
        paths = case.model.path_probabilities(
            case.params, case.end, case.start, case.person or None, from_state="1"
        )
        smallest, chances, counts = paths.min(), paths.to_numpy(), rng.integers(1, 50, len(paths))
        table = pd.DataFrame({"path": paths.index, "count": counts} | case.person)
        study = fm.Paths(table, start=case.start, end=case.end)
    if smallest < 1e-240:
        raise NotImplementedError
    found = case.model.loglik(study, case.params, threads=1)
    each = TOLERANCE + NEGLIGIBLE / smallest * ("reset" in case.features)
    same("log-likelihood", found, counts @ np.log(chances), 1e-10, counts.sum() * each)


def with_records(case, rng):
    """Misreading or a measurement, perhaps with a formula."""
    living, kind = (
        case.model.states[:-1],
        rng.choice(["state", "misread", "outcome"], p=[0.5, 0.2, 0.3]),
    )
    if kind == "state" or len(living) < 2:
        return case
    if kind == "misread":
        case, key = (
            case.with_more({"2>1.misread": rng.uniform(0.01, 0.4)}, misread=["2>1"]),
            "2>1.misread",
        )
    else:
        name = str(rng.choice([n for n in sorted(OUTCOMES) if n != "categorical"]))
        case = case.with_more({}, outcomes={"y": fm.Binomial(12) if name == "binomial" else name})
        declared = case.model.outcomes["y"].parameters
        params = {
            f"y[{state}].{p.name}": rng.uniform(0.1, 0.9)
            if p.link is Link.LOGIT
            else log_uniform(rng, 0.5, 8)
            for state in living
            for p in declared
        }
        case, key = case.with_more(params), f"y[1].{declared[0].name}"
    if "x" in case.person and rng.random() < 0.5:
        case = case.with_more({f"{key}:x": rng.normal(0, 0.3)}, covariates={key: "x"})
    noted["case"] = case
    return case


def draw_study(case, rng, n, designs=("panel", "dated", "once")):
    """A function from a unit of time to a study of one design, and its number of dated moves."""
    model, dead = case.model, case.model.states[-1]
    covariates = {name: np.full(n, value) for name, value in case.person.items()} or None
    if "x" in case.person:
        covariates["x"] = rng.normal(size=n)
    design = "panel" if model.misread or model.outcomes else rng.choice(designs)
    if design == "once":
        ages = (case.start + 0.05 * (case.end - case.start), case.end)
        data = model.simulate(case.params, n, ages, covariates, seed=rng)
        return lambda unit=1: fm.CrossSection(data.assign(age=data.age * unit)), 0
    visits = np.sort(rng.uniform(0, case.end - case.start, (n, 4)) * [0, 1, 1, 1])
    exact = True if design == "dated" else [dead] * int(rng.random() < 0.6 or bool(model.outcomes))
    data = model.simulate(
        case.params, n, case.start, covariates, rng, visits=visits, exact=exact, entered=case.start
    )
    opens = data.subject.diff() != 0
    data = data.assign(state=data.state.mask(opens, 1), first=opens)
    moved = (data.state.diff() != 0) & ~opens
    n_dated = moved.sum() if exact is True else (data.state == int(dead)).sum() * len(exact)

    def study(unit=1, rows=data, **options):
        rows = rows.assign(time=rows.time * unit)
        return fm.Panel(rows, exact=exact, confirmed="first", **options)

    study.data, study.exact = data, exact
    return study, n_dated


@check(8, most_states=4)
def engines_agree(case, rng):
    case = with_records(case, rng)
    study, _ = draw_study(case, rng, 3)
    if case.model.outcomes and repr(case.model.outcomes["y"]) == "normal":
        study.data.loc[0, "y"] += 1e4 * rng.integers(2)
    found = [
        case.model.loglik(study(), case.params, e, threads=1) for e in ("compiled", "reference")
    ]
    same("log-likelihood", *found, relative=1e-10, absolute=20 * TOLERANCE)


@check(6, most_states=4)
def layout_does_not_matter(case, rng):
    """Rows in any order, a weight for a copy, and a needless "alive" on the day of a visit."""
    case = with_records(case, rng)
    study, _ = draw_study(case, rng, 5, ("panel", "dated"))
    rows, dead = study.data, int(case.model.states[-1])
    twice = pd.concat([rows, rows[rows.subject == 1].assign(subject=0)])
    expected = case.model.loglik(study(rows=twice), case.params, threads=1)
    if study.exact is not True:
        alive = rows[(rows.state != dead) & (rng.random(len(rows)) < 0.3)]
        alive = alive.assign(state=99, first=False).drop(columns="y", errors="ignore")
        rows = pd.concat([rows, alive])
    rows = rows.assign(n=1 + (rows.subject == 1), subject=rows.subject.map("P{}".format))
    if study.exact is not True or not rows.duplicated(["subject", "time"]).any():
        rows = rows.sample(frac=1, random_state=rng)
    other = study(rows=rows, weight="n", censored={99: case.model.states[:-1]})
    found = case.model.loglik(other, case.params, threads=1)
    same("log-likelihood", found, expected, relative=1e-10, absolute=20 * TOLERANCE)


@check(6, most_states=4)
def gradient_is_a_slope(case, rng):
    """Standard errors rest on it. It is set against differences along one parameter."""
    case = with_records(case, rng)
    objective = bind(draw_study(case, rng, 8)[0](), case.model, "compiled", 1)
    x = objective.parameters.read(case.params)
    slot = int(rng.integers(len(x)))
    slope = objective.score(x[None], Order.GRADIENT).gradient[0, slot]
    step = 1e-3 / max(1, abs(slope), case.end * ("gompertz" in repr(case.model)))
    points = x + np.outer([-1, 1, -0.5, 0.5], step * np.eye(len(x))[slot])
    score = objective.score(points, Order.VALUE)
    if score.missed.any() or not np.isfinite(score.loglik).all():
        raise NotImplementedError
    wide, narrow = np.diff(score.loglik)[::2] / [2 * step, step]
    slack = 2 * abs(wide - narrow) + 2e-7 / step
    same(f"slope by {objective.parameters.by_slot[slot].name}", slope, narrow, 1e-5, slack)


def stretched(case, unit):
    """The model on a clock that runs `unit` times as fast."""

    def family(spec):
        times = {key: [unit * t for t in value] for key, value in spec.items() if key != "family"}
        return family_named(spec | times)

    return replace(case, moves={move: family(own.spec) for move, own in case.moves.items()})


def _survives_saving(case, fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.json"))
        fits = fit, fm.load(path)
    options = {"start": case.start, "covariates": case.person or None, "level": None}
    before, after = (each.occupancy(case.end, **options).estimate for each in fits)
    same("after saving", after, before, 1e-10, 1e-14)


def _errors_follow_the_delta_method(case, fit):
    """A prediction's standard error, against differences along each axis of the covariance."""
    options = {"start": case.start, "covariates": case.person or None}
    if not (fit.se < 0.5 * abs(fit.params) + 0.1 * fit.params.index.str.contains(":")).all():
        return
    variances, axes = np.linalg.eigh(fit.cov / np.outer(fit.se, fit.se))
    steps = 1e-4 * fit.se.to_numpy() * (axes * variances.clip(0) ** 0.5).T

    def chance(params):
        return case.model.occupancy(params, case.end, **options).estimate.iloc[-1]

    slopes = [(chance(fit.params + step) - chance(fit.params - step)) / 2e-4 for step in steps]
    found = fit.occupancy(case.end, **options).se.iloc[-1]
    same("standard error", found, np.linalg.norm(slopes), 1e-2, 1e-5)


@check(5, most_states=3, extreme=0.1, gathered=(0.3, 2))
def fits_reach_the_top(case, rng):
    """No lower than the truth, and no different in another unit of time."""
    case = with_records(case, rng)
    study, n_dated = draw_study(case, rng, int(rng.choice([80, 150])))
    noted["fit began"] = time.process_time()
    fit = case.model.fit(study(), threads=1)
    noted["fit"] = time.process_time() - noted["fit began"]
    _survives_saving(case, fit)
    same("the fit's log-likelihood", fit.loglik, case.model.loglik(study(), fit.params), 1e-9, 1e-5)
    if not fit.loglik > (truth := case.model.loglik(study(), case.params)) - 1e-3:
        raise Wrong(f"the fit stopped at {fit.loglik}, below the truth's {truth}")
    _errors_follow_the_delta_method(case, fit)
    if "background" not in case.options and "formula on a parameter" not in case.features:
        unit = log_uniform(rng, 1 / 400, 400)
        other = stretched(case, unit).model.fit(study(unit), threads=1)
        same("in another unit", other.loglik + n_dated * np.log(unit), fit.loglik, 0, 2e-3)
