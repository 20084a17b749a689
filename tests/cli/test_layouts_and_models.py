"""Flags and specs for dated moves, rounds, clocks, life tables, outcomes, priors and decisions.

Dated moves under constant hazards have estimates in closed form: moves over time at risk.
"""

import math
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import fastmsm as fm

STAYS = """id,a,b,from,to,status
1,0,2,Well,Ill,1
1,2,3,Ill,Dead,1
2,0,4,Well,Dead,1
3,1,5,Well,Ill,1
3,5,8,Ill,Dead,0
4,0,6,Well,Ill,0
"""
WIDE = "entry,ill,t_ill,died,t\n0,1,2,1,3\n0,0,4,1,4\n1,1,5,0,8\n0,0,6,0,6\n"
RATES = {"Well>Ill.rate": 2 / 16, "Well>Dead.rate": 1 / 16, "Ill>Dead.rate": 1 / 4}
EPISODES = "stays.csv --subject id --from a --stop b"
ROUNDS = """time,women,detected,interval
50,20000,120,18
51,18000,55,14
52,17500,48,13
53,17000,50,11
54,16000,45,12
"""
ILLNESS = (
    "--transitions Well-Ill,Well-Dead,Ill-Dead "
    "--params Well-Ill.rate=0.1,Well-Dead.rate=0.1,Ill-Dead.rate=0.5"
)


@pytest.fixture(autouse=True)
def files(run):
    for name, text in {"stays": STAYS, "wide": WIDE, "rounds": ROUNDS}.items():
        Path(f"{name}.csv").write_text(text)
    Path("life.csv").write_text("age,hazard\n0,0.02\n")


def test_episodes_need_no_model(run):
    assert run(f"fit {EPISODES} --json").json["params"] == approx(RATES, rel=1e-4)


def test_event_times_by_flags_and_by_spec(run):
    moves = "--transitions Well-Ill,Well-Dead,Ill-Dead"
    flags = "--from entry --events Ill=ill,t_ill --events Dead=died,t"
    assert run(f"fit wide.csv {flags} {moves} --json").json["params"] == approx(RATES, rel=1e-4)
    spec = '[study]\nstart = "entry"\nevents = { Ill = ["ill", "t_ill"], Dead = ["died", "t"] }'
    assert run(f"fit wide.csv {moves} --json", spec=spec).json["params"] == approx(RATES, rel=1e-4)
    assert "EventTimes: 4 people" in run("check wide.csv", spec=spec).out


def test_check_gives_aalen_johansen(run):
    rows = run(f"check {EPISODES} --occupancy 2.5 --json").json["occupancy"]
    assert {row["state"]: row["estimate"] for row in rows} == {"Well": 0.75, "Ill": 0.25, "Dead": 0}


def test_a_life_table_is_taken_off_the_hazard(run):
    spec = '[model]\nbackground = ["Ill>Dead"]\n[mortality]\ntable = "life.csv"'
    found = run(f"fit {EPISODES} --json --report a.html", spec=spec).json
    assert found["params"]["Ill>Dead.rate"] == approx(1 / 4 - 0.02, rel=1e-4)
    assert "Name the life table" in run(f"fit {EPISODES} --background Ill-Dead", 2).err
    assert "would be lost" in run(f"fit {EPISODES} --save life.csv", 2, spec).err


def test_a_clock_that_restarts(run):
    """Under h = rate t, the stays of 1 and 3 are at risk for (1 + 9) / 2."""
    line = f"fit {EPISODES} --family Ill-Dead=linear --json"
    for reset in ("Ill-Dead", "all"):
        assert run(f"{line} --reset {reset}").json["params"]["Ill>Dead.rate"] == approx(0.2, 1e-4)
    assert run(line).json["params"]["Ill>Dead.rate"] == approx(1 / 22, rel=1e-4)


def test_stayers_phases_and_a_formula_on_a_parameter(run):
    def surviving(flags):
        line = f"predict --progressive 2 --what survival --times 2 --json {flags}"
        return run(line).json["survival"][0]["estimate"]

    assert surviving("--stayers 1 --params 1-2.rate=1,1.stayers=0.3") == approx(
        0.3 + 0.7 / math.e**2
    )
    phases = "--phases 1=2 --params '1-2.rate=0,1-2.rate[phase 2]=1,1.phase[1].rate=1'"
    assert surviving(phases) == approx(3 / math.e**2)
    shape = "--onset weibull --covariates 1-2.shape=x --at x=1"
    params = f"--params 1-2.rate=0.1,1-2.shape=1,1-2.shape:x={math.log(3)}"
    assert surviving(f"{shape} {params}") == approx(math.exp(-0.8))


def test_a_tight_prior_decides_its_estimate(run):
    spec = '[fit.priors]\n"Ill>Dead.rate" = [0.999, 1.001]'
    for found in (
        run(f"fit {EPISODES} --json --report a.html", spec=spec).json,
        run(f"fit {EPISODES} --json --priors Ill-Dead.rate=0.999..1.001").json,
    ):
        assert found["params"] == approx(RATES | {"Ill>Dead.rate": 1}, rel=1e-4)
    assert "posterior mode" in Path("a.html").read_text("utf-8")


def test_rounds_become_a_report_on_two_schedules(run):
    line = "fit rounds.csv --screened women --misread 2-1 --mortality life.csv"
    schedules = "--screens yearly=50..68 --screens three-yearly=50..68:3"
    found = run(f"{line} {schedules} --report a.html --save fit.json --json").json["screening"]
    screens = {"yearly": range(50, 69), "three-yearly": range(50, 69, 3)}
    expected = fm.load("fit.json").screening_outcomes(screens, 0.02)
    assert [row["estimate"] for row in found] == approx(list(expected["estimate"]))
    page = Path("a.html").read_text("utf-8")
    assert "Differences from the schedule “yearly”" in page and "Not shown" not in page
    again = run(f"predict fit.json {schedules} --mortality life.csv --json").json
    assert again["screening-outcomes"] == found


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--what time-in-states --discount 0.05", [1 / 0.25, 0.4 / 0.55, 20 - 4 - 0.4 / 0.55]),
        ("--what expected-entries", [0, 0.5, 1]),
        ("--what expected-value --values Well=1,Ill=0.5,Well-Ill=-2", [5 + 0.5 - 1]),
        ("--what sojourn-quantiles --quantiles 0.75 --of Ill", [math.log(4) / 0.5]),
        ("--what time-to-state --of Ill --conditional", [math.log(2) / 0.2]),
    ],
)
def test_predictions_for_decisions(run, flags, expected):
    (rows,) = run(f"predict {ILLNESS} {flags} --json").json.values()
    assert [row["estimate"] for row in rows] == approx(expected, rel=1e-6)


def test_contrasts_averages_and_changes(run):
    def estimates(flags):
        model = f"--progressive 2 --covariates x --params 1-2.rate=0.1,1-2:x={math.log(2)}"
        (rows,) = run(f"predict {model} {flags} --json").json.values()
        return [row["estimate"] for row in rows]

    Path("people.csv").write_text("x,n\n0,3\n1,1\n")
    assert estimates("--what sojourn --at x=1 --versus x=0") == approx([-5, 0.5])
    assert estimates("--what sojourn --people people.csv --average") == approx([7.5])
    assert estimates("--what sojourn --people people.csv --weighted-by n") == approx([8.75])
    assert estimates("--what survival --times 3 --at x=0 --changes 1:x=1") == approx(
        [math.exp(-0.5)]
    )


def test_wald_tests_and_pooling(run):
    fm.datasets.colorectal().assign(x=lambda d: d.AGE % 2).to_csv("x.csv", index=False)
    line = "fit x.csv --counts S1,S2,S3 --covariates 1-2=x"
    found = run(f"{line} --p-values --joint-test x --save a.json --json").json
    z = found["params"]["1>2:x"] / found["se"]["1>2:x"]
    expected = math.erfc(abs(z) / 2**0.5)
    assert [found["p_values"]["1>2:x"], found["joint_tests"][0]["p_value"]] == approx(
        [expected] * 2
    )
    run(f"{line} --save b.json")
    pooled = run("pool a.json b.json --json").json["estimates"]
    assert [row["se"] for row in pooled] == approx(list(found["se"].values()))


def test_measurements_and_a_file_of_patients(run):
    model = fm.Model(["1>2", "2>1"], outcomes={"y": "normal"})
    truth = {"y[1].mean": 0, "y[1].sd": 1, "y[2].mean": 9, "y[2].sd": 1}
    data = model.simulate(truth | {"1>2.rate": 0.3, "2>1.rate": 0.1}, 150, visits=range(5))
    data[["subject", "time", "y"]].to_csv("y.csv", index=False)
    line = "fit y.csv --transitions 1-2,2-1 --outcomes y=normal --initial 1,0"
    run(f"{line} --save fit.json --report a.html")
    page = Path("a.html").read_text("utf-8")
    assert "The distribution of y" in page and "Not shown" not in page and "Subject " not in page
    new = pd.DataFrame({"id": ["a", "a", "b", "b"], "time": [0, 1, 0, 2], "y": [0, 9, 0.5, -1]})
    new.to_csv("new.csv", index=False)
    line = "predict fit.json --patients new.csv --subject id --initial 1,0 --json"
    decoded = pd.DataFrame(run(line).json["states"])
    assert list(decoded["likeliest"]) == ["1", "2", "1", "1"]
    assert list(decoded) == ["subject", "time", "recorded", "P(1)", "P(2)", "likeliest"]
    onward = [row["estimate"] for row in run(f"{line} --times 1").json["occupancy"]]
    assert onward == approx(fm.load("fit.json").transition_matrix(1).to_numpy()[::-1].ravel())


def test_a_familys_own_setting_is_not_taken_for_a_move(run):
    run("example visits --write .")
    line = "check visits.csv --subject id --time years --exact Dead --json"
    line += " --transitions Well-Ill,Ill-Well,Well-Dead,Ill-Dead"
    for flag, count in (("spline:df=2", 12), ("Well-Ill=spline:df=2", 6)):
        assert len(run(f"{line} --family {flag}").json["parameters"]) == count


def test_a_report_has_the_unit_the_title_and_the_verdict(run):
    run("example visits --write .")
    line = "fit visits.csv --subject id --time years --exact Dead --report a.html --title Mine"
    run(f"{line} --transitions Well-Ill,Ill-Well,Ill-Dead")
    page = Path("a.html").read_text("utf-8")
    for text in ["<h1>Mine<", "rates are per year", ">Time (years)<", ">Fails, p &lt; 0.001<"]:
        assert text in page


def test_naming_the_states_keeps_the_moves_that_events_show(run):
    people = {"ill": [1, 0, 0], "well": [1, 2, 3], "found": [2, 2, 3], "died": [1, 1, 0], "t": 4}
    pd.DataFrame(people).to_csv("p.csv", index=False)
    line = "check p.csv --events Ill=ill,well,found --events Dead=died,t --states Well,Ill,Dead"
    rates = {f"{move}.rate" for move in ("Well>Ill", "Well>Dead", "Ill>Dead")}
    assert set(run(f"{line} --json").json["parameters"]) == rates


def test_a_report_gives_advice_as_flags(run):
    run("example rounds --report a.html")
    page = Path("a.html").read_text("utf-8")
    assert "--intervals posterior" in page and "conf_int" not in page
    assert "For 1&gt;2, it lies outside" in page and "The data begin at age 50" in page
    assert "“yearly” is 19 screens, from 50 to 68." in page and "Pearson residual" in page


def test_a_terminal_shows_a_warning_once(run, monkeypatch):
    line = f"fit {EPISODES} --transitions Well-Ill,Well-Dead,Ill-Dead,Ill-Well"
    assert "".join(run(line)[1:]).count("goes to 0") == 2
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "500")
    assert "".join(run(line)[1:]).count("goes to 0") == 1
