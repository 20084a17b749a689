"""The E-step: against its twin, the gradient, algebra, and the counts in simulated histories."""

import numpy as np
import pandas as pd
import pytest
from cases import colorectal
from unseen_cases import DESIGNS

import fastmsm as fm
from fastmsm._kernels.interface import Order
from fastmsm.estimation.m_step import EMMap
from fastmsm.estimation.space import Space
from fastmsm.likelihood.binding import bind
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import draw_readings
from fastmsm.simulation.histories import draw_histories


@pytest.mark.parametrize("design", DESIGNS)
def test_the_engines_agree(design):
    model, study, params = DESIGNS[design](5 if "gamma" in design else 12)  # the slowest twin
    objective = bind(study, model, "compiled", 1)
    phi = objective.parameters.to_phi(objective.parameters.read(params))
    for block in objective.blocks:
        found = []
        for engine in ("compiled", "reference"):
            with kernel_for(block.layout, engine) as kernel:
                one = kernel.expect(block.chunks[0], phi, True)
            load = np.zeros_like(one.moves)
            np.add.at(load, one.node_step, one.node_load)
            assert not one.missed
            np.testing.assert_allclose(one.node_moves.sum(axis=0), one.moves.sum(axis=0), atol=1e-9)
            found.append((one.moves, one.time, one.counts, load))
        for compiled, reference in zip(*found, strict=True):
            np.testing.assert_allclose(compiled, reference, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_e_step_gives_the_gradient_of_the_log_likelihood(design):
    model, study, params = DESIGNS[design](100)
    objective = bind(study, model, "compiled", 1)
    x = objective.parameters.read(params)
    update = EMMap(objective, Space.of(objective.parameters, objective.moments))(x)
    steps = 1e-5 * np.eye(len(x))
    ahead, behind = (objective.score(x + sign * steps, Order.VALUE).loglik for sign in (1, -1))
    np.testing.assert_allclose(update.gradient, (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-5)


def test_one_move_by_algebra():
    # Of 10 people seen at age 2, 4 had moved. A mover's mean time to the move is that of an
    # exponential cut off at 2.
    data = pd.DataFrame({"age": [2], "well": [6], "ill": [4]})
    fit = fm.Model(["1>2"]).fit(fm.CrossSection(data, "age", ["well", "ill"]))
    before = 2 / -np.log(0.6) - 2 * 0.6 / 0.4
    assert fit.expected_moves().to_dict() == pytest.approx({"1>2": 4})
    assert fit.expected_time().to_dict() == pytest.approx(
        {"1": 12 + 4 * before, "2": 4 * (2 - before)}
    )


@pytest.mark.parametrize("fractions", [[0.1, 0.5], [0.25, 0.25]])
def test_the_lost_are_the_counts_over_their_sampling_fractions(fractions):
    data = pd.DataFrame({"age": [2], "well": [6], "ill": [4]})
    fit = fm.Model(["1>2"]).fit(fm.CrossSection(data, "age", ["well", "ill"], sampling=fractions))
    well, ill = np.divide([6, 4], fractions)
    assert fit.expected_moves()["1>2"] == pytest.approx(4)
    assert fit.expected_moves(include_lost=True)["1>2"] == pytest.approx(ill)
    assert fit.expected_time(include_lost=True).sum() == pytest.approx(2 * (well + ill))


class Population:
    """People whose full histories are known, from state 1 at time 0 until their last visits."""

    def __init__(self, model, params, n, n_visits, seed=1):
        self.model, self.params, self.rng = model, params, np.random.default_rng(seed)
        self.parameters = Parameters(model, Coding(model.formulas))
        self.x, self.n = self.parameters.read(params), n
        self.visits = self.rng.choice([1.5, 2.5, 3.5], (n, n_visits)).cumsum(axis=1)
        start, z = np.zeros(n), np.empty((0, n))
        self.history = draw_histories(
            self.parameters, self.x, start.astype(int), start, self.visits[:, -1], z, self.rng
        )
        self.states = np.column_stack([self._state_at(times) for times in self.visits.T])

    def _state_at(self, time):
        history, state = self.history, np.zeros(self.n, np.int32)
        made = history.time <= time[history.person]
        np.add.at(state, history.person[made], (history.target - history.source)[made])
        return state

    def rows(self, shown):
        subject, _ = np.nonzero(shown)
        recorded = draw_readings(self.parameters, self.x, self.states[shown], self.rng) + 1
        return pd.DataFrame({"subject": subject, "time": self.visits[shown], "state": recorded})

    def counted(self, start, end):
        """people x (moves, then states): each one's moves and time between start and end."""
        history, moves = self.history, self.model.transitions
        start, end = np.broadcast_arrays(start, end, np.zeros(self.n))[:2]
        who, counts = history.person, np.zeros((self.n, len(moves) + len(self.model.states)))
        inside = (history.time > start[who]) & (history.time <= end[who])
        for i, move in enumerate(moves):
            made = inside & (history.source == move.source) & (history.target == move.target)
            counts[:, i] = np.bincount(who[made], minlength=self.n)
        counts[:, len(moves)] = end - start
        after = end[who] - np.clip(history.time, start[who], end[who])
        np.add.at(counts, (who, len(moves) + history.target), after)
        np.add.at(counts, (who, len(moves) + history.source), -after)
        return counts

    def check(self, study, counted, include_lost=False, spread=1):
        """To four standard errors, taking the variance of a count as if nothing had been seen."""
        fit = self.model.fit(study, fixed=self.params)
        found = np.append(fit.expected_moves(include_lost), fit.expected_time(include_lost))
        error = 4 * spread * np.sqrt(self.n * counted.var(axis=0))
        assert (abs(found - counted.sum(axis=0)) <= error).all(), (found, counted.sum(axis=0))
        assert np.median(error / counted.sum(axis=0).clip(1)) < 0.06  # the check has teeth
        return found


ONSETS = {
    "exponential": {"1>2.rate": 0.3},
    "weibull": {"1>2.rate": 0.12, "1>2.shape": 1.8},
    "gamma": {"1>2.rate": 0.3, "1>2.shape": 0.7},
    fm.Piecewise([2]): {"1>2.rate[0]": 0.15, "1>2.rate[1]": 0.5},
}
EACH_ONSET = pytest.mark.parametrize("onset", ONSETS, ids=str)


def illness_death(onset, n_visits, misread=()):
    moves = {"1>2": onset, "2>1": "exponential", "1>3": "linear", "2>3": "exponential"}
    params = ONSETS[onset] | {"2>1.rate": 0.3, "1>3.rate": 0.03, "2>3.rate": 0.2}
    params |= {f"{move}.misread": 0.2 for move in misread}
    return Population(fm.Model(moves, misread=misread), params, 60_000, n_visits)


@EACH_ONSET
def test_counts_in_a_sampled_cross_section(onset):
    people = Population(
        fm.Model.progressive(3, onset), ONSETS[onset] | {"2>3.rate": 0.5}, 100_000, 1
    )
    fractions = np.array([0.3, 0.6, 0.8])
    shown = people.rng.random((people.n, 1)) < fractions[people.states]
    study = fm.CrossSection(people.rows(shown), "time", state="state", sampling=list(fractions))
    everyone = people.counted(0, people.visits[:, 0])
    found = people.check(study, everyone * shown)
    np.testing.assert_allclose(found[:2], (everyone * shown).sum(axis=0)[:2])  # those are seen
    people.check(study, everyone, include_lost=True, spread=2)


@EACH_ONSET
def test_counts_in_paths(onset):
    people = illness_death(onset, 1)
    history, paths = people.history, ["1"] * people.n
    for person, target in zip(history.person, history.target, strict=True):
        paths[person] += f">{target + 1}"
    data = pd.DataFrame({"path": paths, "end": people.visits[:, 0]}).value_counts().reset_index()
    counted = people.counted(0, people.visits[:, 0])
    found = people.check(fm.Paths(data, end="end"), counted)
    np.testing.assert_allclose(found[:4], counted.sum(axis=0)[:4], rtol=1e-7)


@EACH_ONSET
@pytest.mark.parametrize("misread", [(), ("1>2", "2>1")])
def test_counts_in_a_panel(onset, misread):
    people = illness_death(onset, 3, misread)
    study = fm.Panel(people.rows(people.states >= 0), born_in=1)
    people.check(study, people.counted(0, people.visits[:, -1]))


@pytest.mark.parametrize("exact", [[3], True])
def test_counts_with_exact_times(exact):
    people = illness_death("weibull", 2)
    history, last = people.history, people.visits[:, -1].copy()
    died = history.target == 2
    timed = died | (exact is True)
    moves = {"subject": history.person, "time": history.time, "state": history.target + 1}
    births = {"subject": np.arange(people.n), "time": 0.0, "state": 1}
    parts = [pd.DataFrame(births), people.rows(people.states < 2), pd.DataFrame(moves)[timed]]
    last[history.person[died]] = history.time[died]
    counted = people.counted(0, last)
    found = people.check(fm.Panel(pd.concat(parts), exact=exact), counted)
    if exact is True:  # nothing is unseen
        np.testing.assert_allclose(found, counted.sum(axis=0), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("truncated_at", ["entry", "every"])
@pytest.mark.parametrize("onset", ["exponential", "weibull"])
def test_counts_in_a_screening_programme(onset, truncated_at):
    params = ONSETS[onset] | {"2>3.rate": 0.4, "2>1.misread": 0.3}
    people = Population(fm.Model.progressive(3, onset, misread=["2>1"]), params, 100_000, 3)
    free = people.states < 2
    shown = free if truncated_at == "every" else free[:, [0, 0, 0]]
    study = fm.Panel(people.rows(shown), born_in=1, truncated=[3], truncated_at=truncated_at)
    n_shown, person = shown.sum(axis=1), np.arange(people.n)
    if truncated_at == "entry":
        people.check(study, people.counted(0, people.visits[:, -1] * shown[:, 0]))
    # The lost count until the visit that they miss.
    missed = people.visits[person, np.minimum(n_shown, 2)]
    people.check(study, people.counted(0, missed), include_lost=True, spread=2)


def test_a_transform_is_refused():
    model, _, _ = colorectal()
    data = fm.datasets.colorectal()
    fit = model.fit(fm.CrossSection(data, "AGE", ["S1", "S2", "S3"], transform=lambda p: p))
    for method in (fit.expected_moves, fit.expected_time):
        with pytest.raises(fm.ModelError, match="can't be used with transform="):
            method()
