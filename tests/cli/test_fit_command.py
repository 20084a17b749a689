"""`fastmsm fit` and `example`: flags, specs, exit codes and outputs."""

import io
import os
import re
import subprocess
import sys
from pathlib import Path

import cases
import numpy as np
import openpyxl
import pandas as pd
import pytest

import fastmsm as fm
from fastmsm.cli import main
from fastmsm.cli.settings import SECTIONS

COUNTS = "fit colorectal.csv --age AGE --counts S1,S2,S3"
WEIBULL = f"{COUNTS} --onset weibull --sampling 205/6522,200/1755,100/744"
CIRRHOSIS = "Cirrhosis-HCC,Cirrhosis-DLD,Cirrhosis-DCR,HCC-DLD,HCC-DCR"


def assert_same(found, fit):
    assert list(found["params"]) == list(fit.params.index)
    assert found["params"] == pytest.approx(fit.params.to_dict(), rel=1e-6)
    assert found["loglik"] == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.parametrize(
    "line",
    [
        "example colorectal",
        WEIBULL,
        f"{WEIBULL} --total xn --start 1-2.rate=0.005,2-3.rate=0.015 --start 1-2.shape=1 "
        "--bounds 1-2.rate=1e-8..1,2-3.rate=1e-5..1,1-2.shape=0..inf --threads 1",
        f"{WEIBULL} --method em --bounds '1>2.shape=0..' --start 1_to_2.rate=1/200",
        "fit colorectal.csv --counts 1=S1,2=S2,3=S3 --family 1-2=weibull "
        "--sampling 3=100/744,1=205/6522,2=200/1755",
    ],
)
def test_colorectal_meets_the_reference(run, line):
    found, known = run(f"{line} --json").json, cases.colorectal()[2]
    assert found["converged"] is True
    assert found["loglik"] == pytest.approx(known["loglik"], abs=1e-6)
    assert found["params"] == pytest.approx(known["params"], rel=2e-3)
    assert found["se"] == pytest.approx(known["se"], rel=5e-3)


@pytest.mark.parametrize(
    "line",
    ["example cirrhosis", f"fit cirrhosis.csv --transitions {CIRRHOSIS} --family linear --to 1"],
)
def test_cirrhosis_meets_the_reference(run, line):
    found = run(f"{line} --json").json
    assert found["loglik"] == pytest.approx(cases.cirrhosis()[2]["loglik"], abs=1e-6)
    assert found["goodness_of_fit"]["statistic"] == pytest.approx(0.115186, abs=1e-6)
    assert "0.115186 on 2 df" in run(line).out


def test_the_simulated_example_recovers_its_truth_and_can_be_kept(run):
    found = run("example visits --write own --json").json
    truth = dict(re.findall(r'^"(.+)" = ([\d.]+)$', Path("own/visits.toml").read_text(), re.M))
    assert set(truth) == set(found["params"])
    for name, value in truth.items():
        assert abs(found["params"][name] - float(value)) < 3 * found["se"][name]
    assert run("fit --spec own/visits.toml --json").json == found
    Path("own/visits.toml").write_text("edited")
    assert "exists already" in run("example visits --write own", 2).err
    assert Path("own/visits.toml").read_text() == "edited"


def test_the_macros_covariates_families_and_columns_of_fractions(run):
    data = fm.datasets.colorectal().assign(x=lambda d: d.AGE % 2, y=lambda d: d.AGE % 3, f=0.1)
    data.to_csv("more.csv", index=False)
    found = run(
        "fit more.csv --counts S1,S2,S3 --onset llogist --covariates x --covariates 2-3=y "
        "--effect scale --sampling 0.03,f,0.2 --fixed 1-2.shape=2 --shared 1-2:x,2-3:x --json"
    ).json
    formulas, shared = {"1>2": "x", "2>3": "x + y"}, [["1>2:x", "2>3:x"]]
    model = fm.Model.progressive(3, "loglogistic", formulas, shared=shared, effect="scale")
    study = fm.CrossSection(data, "AGE", ["S1", "S2", "S3"], sampling=[0.03, 0.1, 0.2])
    assert_same(found, model.fit(study, fixed={"1>2.shape": 2}))
    ratio = found["hazard_ratios"]["2>3:y"]["hazard_ratio"]
    assert ratio == pytest.approx(np.exp(found["params"]["2>3:y"]))


def test_a_truncated_state_needs_no_column(run):
    found = run("fit colorectal.csv --counts S1,S2 --truncated 3 --fixed 2-3.rate=.03 --json").json
    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2"], truncated=[3])
    assert_same(found, fm.Model.progressive(3).fit(study, fixed={"2>3.rate": 0.03}))


def test_states_may_have_hyphens_and_spaces(run):
    found = run(
        f"{COUNTS} --states 'No disease,Pre-clinical,Clinical' --family 'No disease-Pre-clinical="
        "piecewise:40' --fixed Pre-clinical-Clinical.rate=0.03 --json"
    ).json
    moves = {"No disease>Pre-clinical": fm.Piecewise([40]), "Pre-clinical>Clinical": "exponential"}
    study = fm.CrossSection(fm.datasets.colorectal(), "AGE", ["S1", "S2", "S3"])
    assert_same(found, fm.Model(moves).fit(study, fixed={"Pre-clinical>Clinical.rate": 0.03}))


def test_a_panel_by_flags_and_by_spec(run):
    model = fm.Model(["1>2", "1>3", "2>3"], misread=["2>1"])
    params = {"1>2.rate": 0.2, "1>3.rate": 0.05, "2>3.rate": 0.2, "2>1.misread": 0.1}
    data = model.simulate(params, 200, visits=range(6), exact=[3]).assign(ok=lambda d: d.time == 0)
    data.loc[(data.time == 3) & (data.subject < 30), "state"] = 99
    data.to_csv("visits.csv", index=False, sep=";", decimal=",")
    fit = model.fit(fm.Panel(data, exact=[3], censored={99: [1, 2]}, confirmed="ok"))
    flags = "--transitions 1-2,1-3,2-3 --misread 2-1 --exact 3 --censored 99=1,2 --confirmed ok"
    assert_same(run(f"fit visits.csv {flags} --json").json, fit)
    spec = """
        data = "visits.csv"
        [model]
        transitions = { "1>2" = "exponential", 1-3 = "constant", 2-3 = "exponent" }
        misread = ["2>1"]
        [study]
        kind = "Panel"
        exact = [3]
        censored = { 99 = [1, 2] }
        confirmed = "ok"
        [fit]
        start.1-2.rate = 0.3
        bounds = { "2>1.misread" = [0, 0.5] }
        [file]
        decimal = ","
    """
    assert_same(run("fit --json", spec=spec).json, fit)
    found = run("fit --json --fixed 1-3.rate=0.04", spec=spec).json
    assert found["params"]["1>3.rate"] == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit colorectl.csv --counts S1,S2", "Did you mean 'colorectal.csv'"),
        ("fit colorectal.csv", "Say what the columns mean.*AGE, S1"),
        ("fit colorectal.csv --counts S1,S2,S4", "no column 'S4'"),
        ("fit cirrhosis.csv", "Say which moves"),
        (f"{COUNTS} --subject id", "--subject.* is for a panel"),
        (f"{COUNTS} --onset weibul", "Did you mean 'weibull'"),
        (f"{COUNTS} --onset gamma --family 1-2=weibull", "gamma, weibull. Keep one"),
        (f"{COUNTS} --sampling 1,3/2,1", "from 0 to 1"),
        (f"{COUNTS} --sampling 1,3/0,1", "divides by 0"),
        (f"{COUNTS} --start 0.1,0.2", "--start: '0.1' must be a name and a value"),
        (f"{COUNTS} --start 1-2.rat=1", "Did you mean '1>2.rate'"),
        (f"{COUNTS} --start 1-2.rate=a", "'a' is not a number"),
        (f"{COUNTS} --bounds 1-2.rate=1", "not a range"),
        (f"{COUNTS} --covariates 1-3=AGE", "no transition '1>3'"),
        (f"{COUNTS} --covariates 'open(1)'", "can't use open"),
        (f"{COUNTS} --transitions a-b-c", "not a move"),
        (f"{COUNTS} --states 3", "give progressive"),
        (f"{COUNTS} --at sex=1", "no covariate 'sex'"),
        (f"{COUNTS} --level 95", "between 0 and 1"),
        (f"{COUNTS} --born-in 2", "lines 2, .*born_in= is --born-in"),
        ("example colon", "Did you mean 'colorectal'|Choose from: colorectal"),
    ],
)
def test_bad_input_gets_a_message_and_code_2(run, line, message):
    outcome = run(f"{line} --json", 2)
    assert outcome.out == "" and re.match(f"Error: .*(?:{message})", outcome.err)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ('[model]\nonsett = "gamma"', r"\[model\]: there is no key 'onsett'. Did you mean 'onset'"),
        ("[modle]", "Did you mean 'model'"),
        ('[model]\nage = "AGE"', r"Move it under \[study\]"),
        ('[study]\ndata = "a.csv"', "Move it above the first table"),
        ('[study]\ntransform = "print"', "no key 'transform'"),
        ('[model]\nprogressive = "3"', "progressive can't be '3'. Write it as in progressive = 3"),
        ("[model]\nonset = “gamma”", "line 2.*curly quotes"),
        ("[fit.start]\n1>2.rate = 1", "line 2.*in straight quotes"),
        ("model = 3", "must be a table"),
    ],
)
def test_a_faulty_spec_is_explained(run, spec, message):
    assert re.search(f"(?s)spec.toml.*{message}", run(COUNTS, 2, spec).err)


def test_every_keys_example_is_valid_and_documented(run):
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
    for section, settings in SECTIONS.items():
        lines = [
            f"[{section}]" * bool(section),
            *(f"{k} = {s.example}" for k, s in settings.items()),
        ]
        assert "Name the file of data" in run("fit", 2, "\n".join(lines)).err
        assert f"```{{settings}} {section}".strip() + "\n" in manual


def test_no_convergence_is_code_3_and_is_said_everywhere(run):
    outcome = run(f"{WEIBULL} --max-iter 1 --json --save fit.json", 3)
    assert outcome.json["converged"] is False
    assert outcome.err.startswith("Warning: The fit did not converge")
    assert not fm.load("fit.json").converged
    assert "DID NOT CONVERGE" in run(f"{WEIBULL} --max-iter 1", 3).out


def test_json_has_null_for_no_standard_error(run):
    found = run(f"{WEIBULL} --bounds 1-2.shape=1..1.5 --json").json
    assert found["se"]["1>2.shape"] is None and found["on_bound"] == ["1>2.shape"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--save colorectal.csv", "would be lost"),
        ("--report link.html", "would be lost"),
        ("--export colorectal.csv --spec colorectal-fit.csv", "would be lost"),
        ("--save a --report ./a", "two outputs"),
        ("--report nowhere/a.html", "no folder"),
        ("--save .", "is a folder"),
        ("--export a.pdf", "End it in .csv"),
        ("--intervals profil", "Did you mean 'profile'"),
    ],
)
def test_outputs_are_checked_before_the_fit(run, monkeypatch, flags, message):
    os.link("colorectal.csv", "link.html")
    Path("colorectal-fit.csv").touch()
    monkeypatch.setattr(fm.Model, "fit", pytest.fail)
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert message in run(f"{WEIBULL} {flags}", 2).err
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_ctrl_c_is_quiet(run, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(fm.Model, "fit", interrupt)
    assert "".join(run(f"{WEIBULL} --save fit.json", 130)[1:]).strip() == ""
    assert not Path("fit.json").exists()


def test_labels_stay_text_in_the_terminal_and_in_a_workbook(run):
    spec = '[model]\nstates = ["=1+1", "[red]ill[/b]", "\\u001b[2Jx"]'
    shown = run(f"{COUNTS} --export out.xlsx", spec=spec).out
    assert "=1+1>[red]ill[/b].rate" in shown and "\x1b" not in shown
    cell = openpyxl.load_workbook("out.xlsx")["estimates"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1>[red]ill[/b].rate", "s")


def test_a_fit_takes_one_screen(run, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    shown = run(WEIBULL).out
    assert len(shown.splitlines()) <= 24 and max(map(len, shown.splitlines())) <= 80
    assert re.search(r"\n1>2.rate .* median 92.5 \(77.2 to 111\)\n", shown)


def test_a_narrow_ascii_console_loses_no_digit(run, monkeypatch):
    class Console(io.TextIOWrapper):
        def isatty(self):
            return True

    line = f"{WEIBULL} --states Sain,Adénome,癌 --bounds Adénome-癌.rate=0..0.03"
    wide, console = run(line).out, Console(io.BytesIO(), "ascii")
    monkeypatch.setenv("COLUMNS", "44")
    monkeypatch.setattr(sys, "stdout", console)
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    narrow = console.buffer.getvalue().decode()
    numbers = r"(?<=\s)-?\d[\d.e+-]*(?=\s)"
    assert set(re.findall(numbers, wide)) == set(re.findall(numbers, narrow))
    assert max(map(len, narrow.splitlines())) <= 44 and r"Ad\xe9nome" in narrow


def test_a_parquet_folder(run):
    pytest.importorskip("dask.dataframe")
    data = fm.datasets.colorectal()
    os.mkdir("parts")
    for i, part in enumerate([data[:30], data[30:]]):
        pd.DataFrame(part).to_parquet(f"parts/{i}.parquet")
    line = WEIBULL.replace("colorectal.csv", "parts")
    found = run(f"{line} --progressive 3 --json --report out.html").json
    assert found["loglik"] == pytest.approx(cases.colorectal()[2]["loglik"], abs=1e-6)


def test_as_a_program():
    command = [sys.executable, "-m", "fastmsm", "example", "colorectal"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == "" and "-388.2442" in done.stdout


def test_untidy_paths_and_a_covariate_with_spaces(run):
    data = fm.datasets.cirrhosis().assign(**{"Body mass": [0, 1, 0, 1, 1, 0, 0, 1, 0]})
    model = fm.Model(
        dict.fromkeys(cases.CIRRHOSIS_MOVES, "exponential") | {"Cirrhosis>HCC": "linear"},
        {"Cirrhosis>HCC": "`Body mass`"},
    )
    fit = model.fit(fm.Paths(data))
    data.assign(path=data.path.str.replace(">", " → ").str.lower()).to_excel("a.xlsx", index=False)
    flags = f"--transitions {CIRRHOSIS} --onset linear --covariates 'cirrhosis-hcc=Body mass'"
    assert_same(run(f"fit a.xlsx {flags} --json").json, fit)


def test_full_width_letters_and_a_spec_pasted_from_a_page(run):
    data = fm.datasets.cirrhosis().rename(columns={"count": "ｃｏｕｎｔ"})
    data.assign(path=data.path.str.replace(">HCC", "＞ＨＣＣ")).to_csv("wide.csv", index=False)
    spec = f"```toml\n[model]\ntransitions\xa0= {cases.CIRRHOSIS_MOVES}\nfamily = 'linear'\n```"
    found = run("fit wide.csv --json", spec=spec).json
    assert found["loglik"] == pytest.approx(cases.cirrhosis()[2]["loglik"], abs=1e-6)


def test_an_empty_column_is_named(run):
    fm.datasets.colorectal().assign(sex=None).to_csv("a.csv", index=False)
    assert "'sex' is empty" in run("fit a.csv --counts S1,S2,S3 --covariates sex", 2).err
