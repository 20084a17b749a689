"""What the plots draw, read back from their artists."""

import io
import subprocess
import sys
from itertools import combinations

import cases
import matplotlib
import numpy as np
import pytest
from matplotlib import patches, pyplot
from matplotlib.path import Path
from pytest import approx

import fastmsm as fm
from fastmsm.report.plots import KINDS

matplotlib.use("Agg")
TRUTH = {"1>2.rate": 1e-4, "1>2.shape": 2.2, "2>3.rate": 0.05}
ONSET = fm.Model.progressive(3, "weibull")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def with_sex():
    model = fm.Model.progressive(3, "weibull", {"1>2": "sex"})
    sex = (np.arange(20_000) % 4 == 0) * 1
    # Sex goes with age here, so that the points stray from the averaged curve.
    data = model.simulate(TRUTH | {"1>2:sex": 1}, len(sex), 70 - 30 * sex, {"sex": sex})
    return model.fit(fm.CrossSection(data), fixed={"1>2.shape": 2.2})


def curves(ax):
    return [line.get_xydata().T for line in ax.lines if line.get_linestyle() != "None"]


def marks(ax, ticks=False):
    dots = [line for line in ax.lines if line.get_linestyle() == "None"]
    return [line.get_xydata().T for line in dots if (line.get_marker() == "_") == ticks]


def note(ax):
    return " ".join(ax.get_title("left").split())


def test_occupancy_draws_the_predictions_and_their_bands():
    model, study, _ = cases.colorectal()
    fit = model.fit(study)
    ax = fit.plot()
    for state, (times, shares) in zip(model.states, curves(ax), strict=True):
        table = fit.occupancy(times).query(f"state == {state!r}")
        assert shares == approx(table.estimate.to_numpy())
    heights = ax.collections[2].get_paths()[0].vertices[:, 1]
    assert heights.max() == approx(table.upper.max())
    assert "sampling fraction" in note(ax)
    assert len({line._unscaled_dash_pattern[1] for line in ax.lines[:3]}) == 3  # for print in grey


@pytest.mark.parametrize("design", [{}, {"sampling": [0.1, 1, 0.5]}, {"truncated": [3]}])
def test_points_fall_on_the_curves_under_any_design(design):
    data = ONSET.simulate(TRUTH, 150_000, np.arange(150_000) % 5 * 10 + 40, **design)
    ax = ONSET.fit(fm.CrossSection(data, **design), fixed={"2>3.rate": 0.05}).plot()
    assert len(marks(ax)) == 3 - len(design.get("truncated", ()))
    for (ages, seen), curve in zip(marks(ax), curves(ax), strict=True):
        assert seen == approx(np.interp(ages, *curve), abs=0.015)
    assert ("not in state 3" in ax.get_ylabel()) == ("truncated" in design)


def test_covariates_are_averaged_over_and_said_to_be(with_sex):
    ax = with_sex.plot()
    times, shares = curves(ax)[0]
    each = [with_sex.occupancy(times, 0, {"sex": sex}).query("state == '1'") for sex in (0, 1)]
    assert shares == approx(0.75 * each[0].estimate.to_numpy() + 0.25 * each[1].estimate.to_numpy())
    assert "Averaged over the covariates of the people in the data" in note(ax)
    assert np.array(marks(ax)) == approx(np.array(marks(ax, ticks=True)), abs=0.02)
    ax = with_sex.plot(covariates={"sex": 1}, times=times)
    assert curves(ax)[0][1] == approx(each[1].estimate.to_numpy())
    assert "For sex = 1" in note(ax)
    assert not marks(ax)


def test_a_loaded_fit_plots_without_assuming_covariates(with_sex, tmp_path):
    with_sex.save(tmp_path / "fit.json")
    loaded = fm.load(tmp_path / "fit.json")
    assert loaded.plot().get_xlabel() == "Hazard ratio"
    assert curves(loaded.plot("occupancy", covariates={"sex": 0}))[0][1][-1] < 0.2
    with pytest.raises(fm.ModelError, match="none is assumed"):
        loaded.plot("occupancy")


def test_paths_month_by_month():
    model, study, known = cases.cirrhosis()
    ax = model.fit(study).plot(months=True)
    expected = list(known["path_probabilities_at_1"].values())
    assert [curve[1, -1] for curve in curves(ax)] == approx(expected, abs=1e-6)
    assert list(ax.get_xticks()) == list(range(13))
    seen = [dots[1, 0] for dots in marks(ax)]
    assert [sum(seen[:6]), sum(seen[6:])] == approx([1, 1])
    assert seen == approx(expected, abs=0.03)


def test_hazards_step_at_a_cut():
    model = fm.Model({"1>2": fm.Piecewise([5]), "2>3": "exponential"})
    params = {"1>2.rate[0]": 0.1, "1>2.rate[1]": 0.4, "2>3.rate": 1e-4}
    ((times, rates),) = curves(model.plot(params, "hazards", times=7, transitions="1>2"))
    assert np.interp([4.9999, 5.0001], times, rates) == approx([0.1, 0.4])
    assert model.plot(params, "hazards").get_yscale() == "log"


def test_layers_stack_to_one():
    tops = [c.get_paths()[0].vertices for c in ONSET.plot(TRUTH, "stacked", times=80).collections]
    expected = ONSET.occupancy(TRUTH, 80).estimate.cumsum()
    assert [top[top[:, 0] == 80, 1].max() for top in tops] == approx(list(expected))


def test_forest(with_sex):
    ax, row = with_sex.plot("forest"), with_sex.hazard_ratios().iloc[0]
    assert marks(ax)[0][0] == approx([row.hazard_ratio])
    assert ax.collections[0].get_segments()[0][:, 0] == approx([row.lower, row.upper])
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize("kind", ["diagram", "occupancy", "stacked", "paths", "hazards"])
def test_labels_stay_text_on_the_axes_given(kind):
    model, ax = fm.Model([r"_well>$\nosuch{$"]), pyplot.subplots()[1]
    assert model.plot({r"_well>$\nosuch{$.rate": 0.25}, kind, ax) is ax
    ax.figure.savefig(io.BytesIO())  # as mathematics, the name would raise here
    texts = [text.get_text() for text in (ax.get_legend() or ax).texts]
    assert any(text.startswith("_well") for text in texts)
    assert len(pyplot.get_fignums()) == 1


CHAIN = [f"{r}>{r + 1}" for r in range(1, 10)]


@pytest.mark.parametrize(
    "moves",
    [
        cases.CAV_MOVES,
        ["Free of disease>Hidden disease, nodes not involved", "Free of disease>Dead"],
        [*CHAIN[:7], *(f"{r + 1}>{r}" for r in range(1, 6)), *(f"{r}>9" for r in range(1, 8))],
        [*CHAIN, "1>3", "2>5", "4>2", "7>5", "6>9", "1>11", "5>11", "10>11", "9>12", "4>12"],
    ],
)
def test_nothing_in_a_diagram_overlaps(moves):
    model = fm.Model(moves)
    ax = model.plot({f"{move}.rate": 0.101 + i / 1000 for i, move in enumerate(moves)})
    ax.figure.canvas.draw()
    assert {"0.101", "0.102"} <= {text.get_text() for text in ax.texts}
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, patches.FancyBboxPatch)]
    texts = [text.get_window_extent() for text in ax.texts]
    arrows = [p for p in ax.patches if isinstance(p, patches.FancyArrowPatch)]
    assert (len(boxes), len(arrows)) == (len(model.states), len(moves))
    for box, name in zip(boxes, texts, strict=False):
        assert box.contains(*name.min) and box.contains(*name.max)
    assert not any(a.overlaps(b) for a, b in combinations(boxes + texts[len(boxes) :], 2))
    for arrow, move in zip(arrows, model.transitions, strict=True):
        path = arrow.get_path().transformed(ax.transData)
        line = path.to_polygons(closed_only=False)[0]
        assert boxes[move.source].padded(12).contains(*line[0])
        assert boxes[move.target].padded(12).contains(*line[-1])
        assert not any(Path(line).intersects_bbox(box, filled=False) for box in boxes)


def test_a_diagram_needs_no_parameters_or_covariates():
    model = fm.Model.progressive(3, "weibull", "sex")
    assert [text.get_text() for text in model.plot().texts] == ["1", "2", "3", "weibull"]
    assert "covariates 0" in note(model.plot(TRUTH | {"1>2:sex": 1, "2>3:sex": 0}))


def test_unknown_kinds_are_refused():
    with pytest.raises(fm.ModelError, match="Did you mean 'hazards'"):
        ONSET.plot(TRUTH, "hazard")
    with pytest.raises(fm.ModelError, match="needs a fit"):
        ONSET.plot(TRUTH, "forest")
    assert not pyplot.get_fignums()


def test_importing_the_package_loads_no_matplotlib():
    code = "import sys, fastmsm; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", sorted(KINDS))
def test_every_plot_says_what_it_takes(kind, with_sex):
    with pytest.raises(fm.ModelError, match=f"{kind!r} takes no colour=.*Choose from"):
        with_sex.plot(kind, colour="red")
    assert not pyplot.get_fignums()


def test_an_option_of_other_plots_names_them(with_sex):
    with pytest.raises(fm.ModelError, match=r"Choose from: times.*take it: occupancy, stacked"):
        with_sex.plot("prevalence", covariates={"sex": 1})
    with pytest.raises(fm.ModelError, match="takes no from_state"):
        with_sex.plot("hazards", from_state=2)


@pytest.mark.parametrize("kind", ["occupancy", "stacked"])
def test_absorbing_states_come_last(kind):
    model = fm.Model(["Well>Dead", "Well>Ill", "Ill>Dead"])
    ax = model.plot({"Well>Dead.rate": 1, "Well>Ill.rate": 0, "Ill>Dead.rate": 1}, kind, times=2)
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names[:: -1 if kind == "stacked" else 1] == ["Well", "Ill", "Dead"]
    if kind == "occupancy":
        assert [curve[1, -1] for curve in curves(ax)] == approx([np.exp(-2), 0, -np.expm1(-2)])
