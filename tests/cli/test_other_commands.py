"""`fastmsm check`, `predict`, `simulate`, `compare` and `report`."""

import io
import math
import re
from pathlib import Path

import pandas as pd
import pytest

import fastmsm as fm

GIVEN = "--progressive 2 --covariates x --params 1-2.rate=0.1,1-2:x=0.5"
FIT = "fit colorectal.csv --counts S1,S2,S3"
VISITS = "id,t,s\n1,0,a\n1,1,b\n1,2,a\n2,0,a\n2,1,A\n2,2,c\n3,0,a\n3,.,b\n"
PANEL = "check visits.csv --subject id --time t --state s"


@pytest.mark.parametrize(
    "name", ["example", "check", "fit", "predict", "simulate", "compare", "report"]
)
def test_help_shows_examples(run, name):
    shown = run(f"{name} --help").out
    assert f"fastmsm {name} " in shown.partition("Examples:")[2]
    assert "<bool>" not in shown + run("--help").out


def test_check_counts_moves_with_no_model(run):
    Path("visits.csv").write_text(VISITS)
    found = run(f"{PANEL} --json").json
    moves = {row["from"] + row["to"]: row["count"] for row in found["counts"] if row["count"]}
    assert moves == {"aa": 1, "ab": 1, "ac": 1, "ba": 1}
    assert "line 9" in found["problems"][0]
    assert found["columns"][1] == {
        "column": "t",
        "read as": "numbers",
        "missing": 1,
        "distinct": 3,
        "values": "0 to 2",
    }


def test_check_shows_how_dates_were_read(run):
    Path("dated.csv").write_text("id,t,s\n1,01/02/2020,a\n1,03/04/2021,b\n")
    line = "check dated.csv --subject id --time t --state s --unit years --dayfirst --json"
    found = run(line).json["columns"][1]
    assert (found["read as"], found["values"]) == ("dates", "2020-02-01 to 2021-04-03")


def test_check_sets_the_data_against_a_model(run):
    Path("visits.csv").write_text(VISITS)
    outcome = run(f"{PANEL} --transitions a-b,b-c", 2)
    assert "subject 1" in outcome.err and re.search(r"\nb +1 +0 +0\n", outcome.out)
    shown = run(f"{PANEL} --transitions a-b,b-a,b-c,c-d").out
    assert "Nobody is seen in state d." in shown and "to move b>c, c>d," in shown


def test_check_counts_states_and_paths(run):
    counts = run("check colorectal.csv --counts S1,S2,S3 --json").json["counts"]
    assert [row["count"] for row in counts] == [205, 94, 100]
    assert re.search(r"Cirrhosis>HCC>DLD +8\n", run("check cirrhosis.csv").out)


def test_predict_from_given_values(run):
    line = f"predict {GIVEN} --what survival --at x=2 --from 1 --times 2..3:0.5 --json"
    rows = run(line).json["survival"]
    expected = {t: math.exp(-0.1 * math.e * (t - 1)) for t in (2, 2.5, 3)}
    assert {row["time"]: row["estimate"] for row in rows} == pytest.approx(expected)


def test_predict_for_a_table_keeps_its_ids(run):
    Path("people.csv").write_text("id;X;age;time\nann;0;50;51\nbo;1;60;70\n")
    run(f"predict {GIVEN} --what survival --people people.csv --from age --times time -o out.csv")
    table = pd.read_csv("out.csv")
    assert table.id.tolist() == ["ann", "bo"]
    assert table.estimate.tolist() == pytest.approx([math.exp(-0.1), math.exp(-math.exp(0.5))])


@pytest.mark.parametrize(
    "what",
    [
        *(f"{w} --times 60" for w in ("occupancy", "transitions", "paths", "incidence", "hazards")),
        *("sojourn", "next-state", "time-in-states", "life-expectancy --from-state 2"),
    ],
)
def test_predict_from_a_saved_fit(run, what):
    run(f"{FIT} --save fit.json --no-test")
    rows = run(f"predict fit.json --what {what} --json").json[what.split()[0]]
    assert rows and all(list(row)[-4:] == ["estimate", "se", "lower", "upper"] for row in rows)
    assert "estimate" in run(f"predict fit.json --what {what}").out
    if what == "sojourn":
        assert rows[1]["estimate"] == pytest.approx(1 / fm.load("fit.json").params["2>3.rate"])
    if what == "time-in-states":
        assert rows[2]["estimate"] == "inf"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"predict {GIVEN} --times 1", "covariate x, and none is assumed"),
        (f"predict {GIVEN} --at x=1", "needs --times"),
        (f"predict {GIVEN} --at x=1 --times 5..1", "first..last:step"),
        (f"predict {GIVEN} --at x=1 --what sojourn --times 1", "takes no --times"),
        (f"predict {GIVEN} --what sojurn", "Did you mean 'sojourn'"),
        (f"predict {GIVEN} --times 1 --people colorectal.csv --at y=1", "no covariate 'y'"),
        (f"predict {GIVEN} --people colorectal.csv -o colorectal.csv", "would be lost"),
        ("predict colorectal.csv --times 1", "not a saved fit"),
        ("predict fit.json --onset gamma", "its own model"),
        ("simulate --progressive 2", "--params"),
        (f"simulate {GIVEN} --at x=0 --exact 2", "--visits"),
        (f"simulate {GIVEN} --at x=0 --ages 20..", "ages must be"),
        ("compare fit.json", "two or more"),
    ],
)
def test_bad_input(run, line, message):
    assert message in run(line, 2).err


def test_simulate_follows_the_model_and_its_seed(run):
    line = f"simulate {GIVEN} --at x=0 -n 5000 --ages 10"
    printed = run(line).out
    share = (pd.read_csv(io.StringIO(printed)).state == 1).mean()
    assert share == pytest.approx(math.exp(-1), abs=4 * math.sqrt(0.25 / 5000))
    assert run(line).out == printed != run(f"{line} --seed 1").out


def test_what_is_simulated_from_a_fit_can_be_fitted(run):
    truth = run(f"{FIT} --save fit.json --json").json["params"]
    run("simulate fit.json -n 3000 --ages 40..60 --visits 0..10:5 --out cohort.xlsx")
    found = run("fit cohort.xlsx --progressive 3 --json").json
    assert all(abs(found["params"][name] - truth[name]) < 4 * found["se"][name] for name in truth)


def test_compare(run):
    small = run(f"{FIT} --save small.json --json").json
    large = run(f"{FIT} --onset weibull --save large.json --json").json
    row = run("compare small.json large.json --json").json["fits"][1]
    assert (row["fit"], row["against"], row["df"]) == ("large", "small", 1)
    assert row["statistic"] == pytest.approx(2 * (large["loglik"] - small["loglik"]))
    assert f"{large['aic']:.2f}" in run("compare small.json large.json").out
    run("example cirrhosis --save other.json")
    assert "different data" in run("compare small.json other.json", 2).err


def test_report_of_a_saved_fit(run):
    run(f"{FIT} --save fit.json")
    run("report fit.json --export tables.csv")
    assert "needs the rows of data" in Path("fit.html").read_text("utf-8")
    estimates = pd.read_csv("tables-estimates.csv", index_col=0).estimate
    assert estimates.to_dict() == pytest.approx(fm.load("fit.json").params.to_dict(), rel=1e-12)


def test_the_manuals_spec_runs(run):
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
    run("example visits --write .")
    found = run("fit --json", spec=re.search(r"(?s)```toml\n(.*?)```", manual)[1]).json["params"]
    assert found["Well>Dead:smoker"] == found["Ill>Dead:smoker"] and "Well>Dead.rate[1]" in found


@pytest.mark.parametrize(
    ("line", "spec", "remark"),
    [
        (f"{FIT} --no-test --by age", None, "--by had no effect"),
        (FIT, "[params]\n'1>2.rate' = 1", "fit does not use params of spec.toml"),
        ("check cirrhosis.csv --covariates x", None, "--covariates had no effect"),
        ("check cirrhosis.csv", "[fit]\nthreads = 1", "does not use [fit]"),
        (f"predict {GIVEN} --at x=0 --times 1 --level 0.9", None, "--level had no effect"),
        (f"predict {GIVEN} --at x=0 --times 1 --sep ';'", None, "--sep had no effect"),
        (f"simulate {GIVEN} --at x=0 -n 2", "[study]\nborn_in = 1\nweight = 'w'", "use weight"),
    ],
)
def test_no_setting_is_ignored_in_silence(run, line, spec, remark):
    assert remark in run(line, spec=spec).err


def test_the_table_of_cells_is_behind_a_flag(run):
    short, long = run(FIT), run(f"{FIT} --cells")
    assert len(short.out.splitlines()) <= 24 and "chi-squared" in short.out and short.err == ""
    assert "residual" in long.out and "residual" not in short.out
