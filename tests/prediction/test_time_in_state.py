"""States with a memory: restarting clocks, phases and stayers, from a time already spent."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import fastmsm as fm

INF = math.inf
RATES = {"1>2.rate": 0.3, "1>3.rate": 0.05, "2>1.rate": 0.2}
MOVES = dict.fromkeys(["1>2", "1>3", "2>1", "2>3"], "exponential")
# Both have a stay in 2 that ends at the rate 0.2, or after two exponential spells of rate 0.8.
RESTARTING = (
    fm.Model(MOVES | {"2>3": "gamma"}, reset=["2>3"]),
    RATES | {"2>3.rate": 0.8, "2>3.shape": 2},
)
PHASED = (
    fm.Model(MOVES, phases={2: 2}),
    RATES
    | {"2>1.rate[phase 2]": 0.2, "2>3.rate": 0, "2.phase[1].rate": 0.8, "2>3.rate[phase 2]": 0.8},
)
PLAIN = (
    fm.Model(["1>a", "1>3", "a>1", "b>1", "a>b", "b>3"], states=[1, "a", "b", 3]),
    {
        "1>a.rate": 0.3,
        "1>3.rate": 0.05,
        "a>1.rate": 0.2,
        "b>1.rate": 0.2,
        "a>b.rate": 0.8,
        "b>3.rate": 0.8,
    },
)


def values(table):
    return table["estimate"].to_numpy()


@pytest.mark.parametrize("spent", [0, 2.5])
@pytest.mark.parametrize(("model", "params"), [RESTARTING, PHASED], ids=["reset", "phases"])
def test_every_prediction_is_that_of_the_states_written_out(model, params, spent):
    second = 0.8 * spent / (1 + 0.8 * spent)
    own = {"start": 10, "entered": 10 - spent}
    written = {"start": 10, "from_state": {"a": 1 - second, "b": second}}

    def both(name, *arguments, **options):
        found = getattr(model, name)(params, *arguments, from_state=2, **own, **options)
        return values(found), values(
            getattr(PLAIN[0], name)(PLAIN[1], *arguments, **written, **options)
        )

    for name, end, options in [
        ("occupancy", 14, {}),
        ("time_in_states", 14, {}),
        ("time_in_states", INF, {"discount": 0.05}),
    ]:
        found, parts = both(name, end, **options)
        assert found == approx(np.add.reduceat(parts, [0, 1, 3]), rel=2e-8)
    for end in 14, INF:
        found, parts = both("expected_entries", end)
        assert found == approx(parts[[0, 1, 3]], rel=2e-8)
    for name, *arguments in [("life_expectancy",), ("survival", [11, 30]), ("time_to_state",)]:
        found, expected = both(name, *arguments)
        assert found == approx(expected, rel=2e-8)
    stay, dies = 1 + 0.8 * (1 - second), 0.8 * (second + 0.8 * (1 - second))
    assert values(model.sojourn(params, **own)) == approx([1 / 0.35, stay], rel=1e-8)
    assert values(model.next_state(params, **own))[2:] == approx([1 - dies, dies], rel=1e-8)
    assert values(model.hazards(params, 10, entered=10 - spent)) == approx(
        [0.3, 0.05, 0.2, 0.8 * second]
    )
    row = model.transition_matrix(params, 14, **own).loc["2"]
    assert list(row) == approx(both("occupancy", 14)[0], rel=2e-8)
    stays = model.path_probabilities(params, 14, from_state=2, max_moves=1, **own)["2"]
    assert stays == approx(math.exp(-4) * (1 + 3.2 * (1 - second)), rel=2e-8)


def test_stayers_grow_likelier_as_a_stay_goes_on():
    model = fm.Model.progressive(3, stayers=[2])
    params = {"1>2.rate": 0.1, "2>3.rate": 0.5, "2.stayers": 0.2}
    movers = 0.8 * math.exp(-1.5) / (0.2 + 0.8 * math.exp(-1.5))
    assert values(model.hazards(params, [0, 3]))[2:] == approx([0.4, 0.5 * movers])
    assert values(model.next_state(params, 3, entered=0)) == approx([1, movers])
    assert values(model.occupancy(params, INF)) == approx([0, 0.2, 0.8])
    assert values(model.expected_entries(params)) == approx([0, 1, 0.8])
    assert values(model.sojourn(params)) == approx([10, INF])
    quantiles = model.sojourn_quantiles(params, [0.4, 0.9], states=2)
    assert values(quantiles) == approx([2 * math.log(2), INF])


def test_a_stay_on_two_clocks():
    model = fm.Model({"1>2": "weibull", "1>3": "gompertz"}, reset=["1>2"])
    params = {"1>2.rate": 0.05, "1>2.shape": 0.6, "1>3.rate": 1e-4, "1>3.shape": 0.09}

    def survival(t):
        aged = 1e-4 / 0.09 * math.exp(0.09 * 60) * math.expm1(0.09 * t)
        return math.exp(-0.05 * ((4 + t) ** 0.6 - 4**0.6) - aged)

    mean = integrate.quad(survival, 0, 90, epsabs=1e-12)[0]
    assert values(model.sojourn(params, 60, entered=56)) == approx([mean], rel=2e-8)
    assert values(model.hazards(params, 60, entered=56)) == approx(
        [0.03 * 4**-0.4, 1e-4 * math.exp(5.4)]
    )


def test_a_restarting_stay_without_a_mean():
    model = fm.Model({"1>2": "gompertz", "2>3": "loglogistic"}, reset=["2>3"])
    params = {"1>2.rate": 0.1, "1>2.shape": 0, "2>3.rate": 1, "2>3.shape": 0.9}
    assert values(model.time_in_states(params)) == approx([10, INF, INF], rel=1e-7)
