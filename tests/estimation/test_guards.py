"""Each safeguard of the optimiser, on a function that needs it and whose top is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm._kernels.interface import Score
from fastmsm.estimation import restarts, search, steps
from fastmsm.estimation.newton import Climb, Iteration, _Climber, maximise
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.likelihood.moments import Moments
from fastmsm.likelihood.objective import Objective
from fastmsm.model.covariates import Coding
from fastmsm.model.parameters import Parameters


class Toy(Objective):
    """`function` gives a value and a gradient. The space's units are those of x."""

    n_people = n_units = 100
    facts = SimpleNamespace(n_people=100, n_rows=1000)
    no_e_step = "a toy"

    def __init__(self, function, model=None, information=None, **limits):
        model = model or fm.Model(["1>2", "1>3"])
        coding = Coding(tuple(model.formulas), names={f: [f] for f in model.formulas})
        self.function, self.parameters, self.seen = function, Parameters(model, coding), []
        self.outer = np.eye(2) if information is None else information
        space = Space.of(self.parameters, self.moments, **limits)
        self.space = replace(space, metric=np.eye(2), basis=np.eye(2))

    @property
    def moments(self):
        size = 3 + len(self.parameters.coding.columns)
        return Moments(1, np.r_[1.0, 1, np.zeros(size - 2)], np.eye(size))

    def sum_scores(self, phi, order):
        self.seen += list(phi)
        values, gradients = zip(*map(self.function, phi), strict=True)
        return Score(
            np.array(values, float), np.array(gradients, float), self.outer, np.zeros(len(phi))
        )

    def climb(self, *x):
        return maximise(self, self.space, np.array(x, float))

    def search(self, *x):
        return search.Search().maximum(self, self.space, np.array(x, float))


def bowl(x):
    return -50 * x @ x, -100 * x


def poisson(x):
    return 50 * (x - np.exp(x)).sum(), 50 * (1 - np.exp(x))


def step_from(toy, x, gradient, information, radius=10):
    x = np.array(x, float)
    step = steps.newton_step(
        toy.space, x, np.array(gradient, float), np.array(information, float), radius, 1
    )
    return step, steps.moved(toy.space, x, step)


def test_a_step_stays_in_its_radius():
    assert step_from(Toy(bowl), [0, 0], [300, 400], np.eye(2), 2)[0].length == pytest.approx(
        2, 0.06
    )


def test_rounding_on_a_flat_ridge_moves_nothing():
    step, x = step_from(Toy(bowl), [0, 0], [1e-9, 1], np.diag([0, 1]))
    assert (x.tolist(), step.decrement) == ([0, 1], 0.5)


def test_a_slope_with_no_curvature_is_followed():
    assert step_from(Toy(bowl), [0, 0], [1, 0], np.diag([0, 1]))[1] == pytest.approx([10, 0], 0.06)


def test_a_saddle_is_left_though_it_has_no_slope():
    toy = Toy(
        lambda x: (-((x[0] ** 2 - 1) ** 2) - x[1] ** 2, [4 * x[0] * (1 - x[0] ** 2), -2 * x[1]])
    )
    assert abs(toy.climb(0, 0).x) == pytest.approx([1, 0], abs=1e-6)


def test_a_step_stops_exactly_on_a_bound_and_keeps_its_direction():
    toy = Toy(bowl, bounds={"1>2.rate": (0, 1.7)})
    for start in np.linspace(-3, 0, 30):
        x = step_from(toy, [start, 0], [7, 7], np.eye(2), 20)[1]
        assert x[0] == np.log(1.7)
        assert x[1] == pytest.approx(x[0] - start)


def test_a_bound_holds_what_its_slope_or_the_other_parameters_push_out():
    toy = Toy(bowl, bounds={"1>2.rate": (0, 1)})
    assert step_from(toy, [0, 0], [-0.1, -1], [[1, 0.9], [0.9, 1]])[1].tolist() == [0, -1]
    assert step_from(toy, [0, 0], [0.1, 1], [[1, 0.9], [0.9, 1]])[0].held.tolist() == [True, False]


def test_a_step_cuts_a_power_by_two_thirds_at_most():
    toy = Toy(bowl, fm.Model({"1>2": "weibull"}))
    assert step_from(toy, [0, 3], [0, -9], np.eye(2))[1][1] == pytest.approx(1)


def test_updates_keep_the_curvature_positive():
    move = np.array([1.0, 0])
    assert np.linalg.eigvalsh(steps.bfgs_update(np.eye(2), move, -move))[0] == pytest.approx(0.2)
    assert (steps.bfgs_update(np.diag([0.0, 1]), move, move) == np.diag([0, 1])).all()


def test_no_step_goes_downhill_or_into_the_impossible():
    toy = Toy(lambda x: poisson(x) if x[0] < 0.05 else (-np.inf, x))
    climb = toy.climb(-1, 0.3)
    assert max(x[0] for x in toy.seen) > 0.05
    assert (climb.failure, climb.x) == ("", pytest.approx([0, 0], abs=1e-8))
    assert (np.diff([at.loglik for at in Toy(bowl).climb(0.1, 0).history]) >= 0).all()


def test_the_radius_grows_but_not_without_end():
    toy = Toy(lambda x: (-x @ x / 2, -x))
    lengths = np.diff([at.x[0] for at in toy.climb(-100, 0).history])
    assert 10 < lengths.max() < 13


def test_the_radius_shrinks_after_a_step_that_disappoints():
    history = Toy(bowl, information=np.eye(2) * 100 / 1.9).climb(0.7, 0).history
    first, second = abs(np.diff([at.x[0] for at in history[:3]]))
    assert second < 0.55 * first


def test_a_hessian_restores_the_radius_and_is_made_positive_before_updates():
    toy = Toy(lambda x: (x[0] ** 2 - x[1] ** 2, [2 * x[0], -2 * x[1]]))
    climber = _Climber(toy, toy.space, np.array([0.1, 0.1]), None, None)
    climber.radius = 1e-12
    climber._take_hessian()
    assert climber.radius > 0.5
    climber._advance(step_from(toy, climber.x, climber.gradient, climber.information, 0.5)[0])
    assert np.linalg.eigvalsh(climber.information)[0] > 0


def test_noise_in_the_gradient_calls_for_wider_differences():
    toy = Toy(lambda x: (-x @ x / 2, -x + 2e-8 * np.sign(x[0])))
    np.testing.assert_allclose(toy.climb(0, 0).information, np.eye(2), atol=1e-3)


@pytest.mark.parametrize(
    ("curvatures", "lost"), [([1e12, 10], True), ([1, 0.03], True), ([1, 0.05], False)]
)
def test_a_curvature_that_is_rounding_or_hopeless_gives_no_error(curvatures, lost):
    climb = Climb(np.zeros(2), 0, np.zeros(2, bool), [], np.diag(np.array(curvatures, float)))
    assert Solution.of(climb, Toy(bowl).space, 1).unidentified.tolist() == [False, lost]


def test_a_shape_at_its_upper_limit_takes_its_rate_with_it():
    space = Toy(bowl, fm.Model({"1>2": "weibull"})).space
    climb = Climb(np.array([0, space.upper[1]]), 0, np.array([False, True]), [], np.eye(2))
    assert Solution.of(climb, space, 1).unidentified.all()


def test_a_start_that_gets_stuck_is_made_good_by_the_usual_one():
    toy = Toy(lambda x: bowl(x) if x[0] < 5 else (-1e4 - 100 * abs(x - 9).sum(), 10 - x))
    assert toy.search(9, 9).x == pytest.approx([0, 0], abs=1e-8)


def test_slopes_judge_steps_that_values_are_too_coarse_for():
    def coarse(x):
        value, gradient = poisson(x)
        return value - 1e15, gradient

    assert Toy(coarse).climb(1, -1).x == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("function", "information", "failure"),
    [
        (lambda x: (-np.inf, x), None, "at the start"),
        (bowl, np.full((2, 2), np.inf), "at the start"),
        (lambda x: (0, [np.nan, 0]), None, "at the start"),
        (lambda x: (-100 * abs(x).sum(), 1 - x), None, "no step raises"),
        (lambda x: bowl(x) if not x.any() else (-np.inf, x), None, "around its last point"),
    ],
)
def test_a_climb_that_cannot_finish_says_why(function, information, failure):
    assert failure in Toy(function, information=information).climb(0, 0).failure


def test_the_last_hessian_is_that_of_the_top():
    def valley(x):
        rise = x[1] - x[0] ** 2
        return -100 * rise**2 - (1 - x[0]) ** 2, [400 * x[0] * rise + 2 * (1 - x[0]), -200 * rise]

    climb = Toy(valley).climb(-3, -2)
    assert sum(at.method == "newton" for at in climb.history) > 1
    assert climb.x == pytest.approx([1, 1], abs=1e-7)
    np.testing.assert_allclose(np.linalg.inv(climb.information), [[0.5, 1], [1, 2.005]], 5e-3)


def test_a_weak_curvature_beside_a_strong_one_is_refined():
    def steep(x):
        return -1e6 * x[0] ** 2 - x[1] ** 2 / 2 + 1e5 * x[1] ** 3, [
            -2e6 * x[0],
            3e5 * x[1] ** 2 - x[1],
        ]

    assert Toy(steep).climb(0, 0).information[1, 1] == pytest.approx(1)


def test_an_effect_that_runs_off_is_left_and_named():
    toy = Toy(
        lambda x: (-50 * x[0] ** 2 - 100 / x[1], [-100 * x[0], 100 / x[1] ** 2]),
        fm.Model(["1>2"], "z"),
    )
    found = Solution.of(toy.climb(0, 5), toy.space, 1)
    assert (found.failure, found.unidentified.tolist(), found.on_bound.any()) == (
        "",
        [False, True],
        False,
    )
    assert len(toy.seen) < 30


def test_a_large_effect_that_has_a_top_is_not_left():
    toy = Toy(
        lambda x: (-50 * x[0] ** 2 - (x[1] - 300) ** 2, [-100 * x[0], 600 - 2 * x[1]]),
        fm.Model(["1>2"], "z"),
    )
    assert toy.climb(0, 0).x == pytest.approx([0, 300], abs=1e-6)


def ridge(slope):
    """A parabola, along which the function rises by `slope`."""

    def function(x):
        off, (value, rise) = x[0] - x[1] ** 2 / 4, slope(x[1])
        return value - 1e3 * off**2, [-2e3 * off, rise + 1e3 * x[1] * off]

    return function


def test_a_crawl_along_a_curved_ridge_is_stopped_and_named():
    toy = Toy(
        ridge(lambda u: (-1e-3 * np.exp(-u), 1e-3 * np.exp(-u))), fm.Model({"1>2": "gompertz"})
    )
    found = Solution.of(toy.climb(0.25, 1), toy.space, 1)
    assert (found.failure, found.unidentified.all(), found.on_bound.any()) == ("", True, False)
    assert found.loglik > -4e-4
    assert len(toy.seen) < 80


def test_what_was_pinned_is_freed_if_there_is_more_to_gain():
    toy = Toy(bowl)
    climber = _Climber(toy, toy.space, np.array([1.0, 1]), None, None)
    climber.unpinned = toy.space
    climber.space = replace(toy.space, lower=np.array([1, -9.0]), upper=np.array([1, 9.0]))
    assert climber.run(50).x == pytest.approx([1, 0])
    assert climber.unpin()
    assert climber.run(50).x == pytest.approx([0, 0])


def hill(centre):
    def function(x):
        height = 10 * np.exp(-((x[0] - centre) ** 2) / 2)
        return height - 50 * x[1] ** 2, [height * (centre - x[0]), -100 * x[1]]

    return function


def test_a_start_on_a_plateau_is_made_good_by_the_usual_one():
    found = Toy(hill(0)).search(-300, 0)
    assert found.x == pytest.approx([0, 0], abs=1e-6)
    assert [at.method for at in found.history].count("restart") == 1


def test_a_hill_between_the_plateau_and_the_usual_start_is_found():
    assert Toy(hill(-20)).search(-40, 0).x == pytest.approx([-20, 0], abs=1e-6)


def test_a_milder_start_is_tried_where_the_usual_one_is_impossible():
    toy = Toy(lambda x: bowl(x + 10) if x.max() < -8 else (-np.inf, x))
    assert toy.search(np.nan, np.nan).x == pytest.approx([-10, -10])


def solution_at(toy, loglik, failure=""):
    x = np.zeros(2)
    climb = Climb(x, loglik, np.zeros(2, bool), [Iteration("start", loglik, x)], np.eye(2), failure)
    return Solution.of(climb, toy.space, 1)


def test_between_equals_the_one_that_converged_is_kept():
    toy, better = Toy(bowl), search.Search()._better
    assert not better(
        toy, solution_at(toy, 0, "stuck"), solution_at(toy, -1e-8), restarts.SAME
    ).failure
    assert not better(
        toy, solution_at(toy, 0), solution_at(toy, 1e-8, "stuck"), restarts.SAME
    ).failure


def test_a_look_for_another_mode_gives_up_on_an_effect_that_runs_off(monkeypatch):
    def function(x):
        near = np.exp(-(x[1] ** 2))
        far = -1 / (1 + abs(x[1]))
        return 50 * near + 20 * far - x[0] ** 2, [
            -2 * x[0],
            -100 * x[1] * near + 20 * far**2 * np.sign(x[1]) * (abs(x[1]) > 1),
        ]

    toy = Toy(function, fm.Model(["1>2"], "z"))
    monkeypatch.setattr(search, "other_modes", lambda *_: [np.array([0.0, 10])])
    assert len(search.Search().maxima(toy, toy.space, np.zeros(2))) == 2


def test_a_stalled_climb_is_rescued_by_em(monkeypatch):
    model, calls = fm.Model.progressive(3), []
    study = fm.CrossSection(model.simulate({"1>2.rate": 0.02, "2>3.rate": 0.03}, 300))
    plain = model.fit(study)

    def stalling(objective, space, x, *args, **options):
        calls.append(x)
        if len(calls) > 1:
            return maximise(objective, space, x, *args, **options)
        return replace(maximise(objective, space, x, 0), failure="no step")

    monkeypatch.setattr(search, "maximise_with_halts", stalling)
    fit = model.fit(study)
    assert fit.history.method.str.endswith("em").any()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)


def test_a_gain_that_rounding_hides_is_no_failure():
    assert Toy(lambda x: (-100 * abs(x).sum(), 2e-4 - x)).climb(0, 0).failure == ""


@pytest.mark.parametrize(("weight", "start"), [(0.01, 0.008), (1e10, 2e-5)])
def test_a_last_step_goes_unchecked_only_if_it_is_short_and_gains_little(weight, start):
    def function(x):
        return weight * (x - np.expm1(x)).sum(), -weight * np.expm1(x)

    climb = Toy(function, information=1e20 * weight * np.eye(2)).climb(start, start)
    assert climb.loglik == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(climb.information.diagonal(), weight, 1e-4)


def test_scores_that_overstate_the_curvature_soon_give_way_to_a_hessian():
    assert len(Toy(bowl, information=1000 * np.eye(2)).climb(1, 0).history) < 7


def test_people_seen_once_get_no_early_hessian():
    toy = Toy(bowl, information=1000 * np.eye(2))
    toy.facts = SimpleNamespace(n_people=100, n_rows=100)
    assert "newton" not in [row.method for row in toy.climb(1, 0).history[:4]]


def test_rounding_beside_a_curvature_that_is_barely_positive_moves_nothing():
    x = step_from(Toy(bowl), [0, 0], [1e-12, 1], np.diag([1e-12, 1]))[1]
    assert x.tolist() == [0, 1]


def test_rounding_never_takes_a_step_past_a_bound():
    space = Toy(bowl, bounds={"1>2.rate": (0, 1)}).space
    step = steps.Step(np.array([1 + 1e-15, 0]), 1, 1, np.zeros(2, bool), False)
    assert steps.moved(space, np.array([-1.0, 0]), step)[0] == 0


def test_a_leap_into_the_impossible_is_shortened():
    def function(x):
        return -50 * x[0] ** 2 - 100 / x[1] if x[1] < 500 else -np.inf, [
            -100 * x[0],
            100 / x[1] ** 2,
        ]

    climb = Toy(function, fm.Model(["1>2"], "z")).climb(0, 5)
    assert (climb.failure, climb.held.tolist()) == ("", [False, True])


@pytest.mark.parametrize(("start", "most"), [(0, 12), (200, 0)])
def test_a_leap_is_tried_once_and_only_outwards(start, most):
    toy = Toy(
        lambda x: (-50 * x[0] ** 2 - (x[1] - 100) ** 2, [-100 * x[0], 200 - 2 * x[1]]),
        fm.Model(["1>2"], "z"),
    )
    toy.climb(0, start)
    assert sum(abs(x[1] - 100) > 101 or (start == 0 and x[1] > 150) for x in toy.seen) <= most


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
def test_an_effect_that_separates_is_followed_past_where_its_hazard_overflows():
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"age": rng.uniform(40, 80, 400)})
    people["state"] = rng.choice([1, 2, 3], 400, p=[0.6, 0.3, 0.1])
    people["z"] = rng.uniform(0.01, 3, 400) * np.where(people.state > 1, 1, -1)
    model, study = fm.Model.progressive(3, "weibull", "z"), fm.CrossSection(people)
    fit = model.fit(study)
    assert fit.converged and "1>2:z" in fit.unidentified and len(fit.history) < 27
    assert fit.loglik > model.fit(study, fixed={"1>2:z": 710 / 3}).loglik


@pytest.mark.parametrize(
    ("gains", "length", "is_pinned"),
    [
        ((6e-5, 5e-5), 1, True),
        ((6e-4, 5e-5), 1, False),  # it will soon end
        ((4e-5, 5e-5), 1, False),  # it is leaving a plateau
        ((6e-3, 5e-3), 1, False),  # it still gains
        ((6e-5, 5e-5), 0.01, False),  # the shape has a standard error
    ],
)
def test_only_a_crawl_is_pinned(gains, length, is_pinned):
    toy = Toy(bowl, fm.Model({"1>2": "gompertz"}))
    climber = _Climber(toy, toy.space, np.array([0, 2.0 * length]), None, None)
    heights = np.interp(range(11), [0, 5, 10], np.cumsum([0, *gains]))
    climber.history = [
        Iteration("newton", height, np.array([0, i * length / 5]))
        for i, height in enumerate(heights)
    ]
    climber._stop_crawling()
    assert (climber.unpinned is not None) == is_pinned


def test_a_climb_goes_on_after_a_pin_that_was_a_mistake(monkeypatch):
    def pin(climber):
        lower, upper = np.where([False, True], climber.x, [[-np.inf], [np.inf]])
        climber.unpinned, climber.next_look = climber.space, np.inf
        climber.space = replace(climber.space, lower=lower, upper=upper)

    monkeypatch.setattr(_Climber, "_stop_crawling", pin)
    toy = Toy(ridge(lambda u: (-((u - 9) ** 2), 18 - 2 * u)))
    assert toy.climb(20.25, -9).x == pytest.approx([20.25, 9], abs=1e-5)


def test_weights_that_were_scaled_down_scale_the_tolerances():
    toy = Toy(lambda x: tuple(1e-12 * part for part in poisson(x)), information=1e-10 * np.eye(2))
    toy.n_people = 1e-10
    assert toy.climb(1, -1).x == pytest.approx([0, 0], abs=1e-6)


def test_data_that_are_impossible_everywhere_are_refused():
    toy = Toy(lambda x: (-np.inf, x))
    with pytest.raises(fm.ModelError, match="impossible"):
        search.Search().maxima(toy, toy.space, np.zeros(2))


def test_a_look_for_another_mode_that_gets_stuck_is_dropped(monkeypatch):
    toy = Toy(lambda x: bowl(x) if x[0] < 5 else (1 - 100 * abs(x - 9).sum(), 10 - x))
    monkeypatch.setattr(search, "other_modes", lambda *_: [np.full(2, 9.0)])
    found = search.Search().maxima(toy, toy.space, np.full(2, np.nan))
    assert [solution.failure for solution in found] == ["", ""]
