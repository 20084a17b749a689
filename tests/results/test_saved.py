"""Saving and loading fits."""

import dataclasses
import json
import os
from functools import cache
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastmsm as fm
from fastmsm.results.saved.format import VERSION, checksum

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSION_1 = FIXTURES / "fit-v1.json"
PREDICTED = {
    name: known
    for path in sorted(FIXTURES.glob("predictions-v*.json"))
    for name, known in json.loads(path.read_text())["files"].items()
}


@cache
def visits():
    rng, n = np.random.default_rng(5), 600
    people = {
        "sex": rng.integers(0, 2, n),
        "region": rng.choice(["North", "South", "Île"], n),
        "bmi": rng.uniform(18, 38, n),
    }
    truth = fm.Model(["Well>Ill", "Well>Dead", "Ill>Dead"], "sex", misread=["Ill>Well"])
    params = {"Well>Ill.rate": 0.15, "Well>Dead.rate": 0.04, "Ill>Dead.rate": 0.25}
    params |= {"Well>Ill:sex": 0.4, "Well>Dead:sex": 0, "Ill>Dead:sex": 0.4}
    params["Ill>Well.misread"] = 0.1
    data = truth.simulate(
        params, n, covariates=pd.DataFrame(people), visits=range(9), exact=["Dead"]
    )
    return data.assign(subject="patient-" + data.subject.astype(str), first=data.time == 0)


@cache
def rich_fit():
    """Of the model in the version 1 fixture."""
    model = fm.Model(
        {"Well>Ill": fm.Piecewise([10 / 3]), "Well>Dead": "exponential", "Ill>Dead": "weibull"},
        {
            "Well>Ill": "sex + region + bs(bmi, df=3)",
            "Well>Dead": "poly(bmi, 2)",
            "Ill>Dead": "sex + cr(bmi, df=2, constraints='center')",
        },
        shared=[["Well>Ill:sex", "Ill>Dead:sex"]],
        misread=["Ill>Well"],
    )
    study = fm.Panel(visits(), exact=["Dead"], confirmed="first")
    return model.fit(study, fixed={"Ill>Dead.shape": 1})


def quiet_fit(model, study, warning, **options):
    with pytest.warns(warning):
        return model.fit(study, **options)


def unidentified_fit():
    data = fm.datasets.colorectal().assign(a=lambda d: d.AGE % 2, b=lambda d: 2 * d.a)
    model = fm.Model.progressive(3, covariates={"1>2": "a + b"})
    return quiet_fit(model, cases.colorectal(data=data)[1], fm.IdentifiabilityWarning)


def initial_fit():
    model = fm.Model(["Well>Ill", "Well>Dead", "Ill>Dead"], misread=["Ill>Well"])
    later = visits()[visits().time >= 2]
    later = later[later.groupby("subject").state.transform("first") != "Dead"]
    return model.fit(fm.Panel(later, exact=["Dead"], initial="estimate"))


def plain_fit(case, **options):
    model, study, _ = case
    return model.fit(study, **options)


FITS = {
    "rich": rich_fit,
    "unidentified": unidentified_fit,
    "initial": initial_fit,
    "on bound": lambda: plain_fit(cases.colorectal(), bounds={"1>2.shape": (0.5, 1.5)}),
    "fixed at 0": lambda: fm.Model([*cases.CIRRHOSIS_MOVES, "HCC>Cirrhosis"]).fit(
        cases.cirrhosis()[1], fixed={"HCC>Cirrhosis.rate": 0}
    ),
    "gamma": lambda: fm.Model.progressive(3, "gamma", effect="scale").fit(cases.colorectal()[1]),
    "not converged": lambda: quiet_fit(*cases.colorectal()[:2], fm.ConvergenceWarning, max_iter=1),
}


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
@pytest.mark.parametrize("name", FITS)
def test_round_trip_is_exact(name, tmp_path):
    fit = FITS[name]()
    fit.save(tmp_path / "a.json")
    loaded = fm.load(tmp_path / "a.json")
    assert type(loaded.model) is fm.Model
    assert vars(loaded.model)["transitions"] == fit.model.transitions
    for field in dataclasses.fields(fit.solution):  # so that a new field can't be forgotten
        if field.name != "parameters":
            np.testing.assert_equal(*(getattr(f.solution, field.name) for f in (loaded, fit)))
    assert loaded.facts == fit.facts
    pd.testing.assert_frame_equal(loaded.cov, fit.cov, check_exact=True)
    assert repr(loaded) == repr(fit)
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "b.json").read_bytes() == (tmp_path / "a.json").read_bytes()
    json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)


def test_a_loaded_fit_predicts_the_same_and_can_start_another(tmp_path):
    rich_fit().save(tmp_path / "a.json")
    loaded, new = fm.load(tmp_path / "a.json"), {"sex": [1, 0], "region": "Île", "bmi": [21.5, 33]}
    tables = (fit.occupancy([2, 6], covariates=new) for fit in (loaded, rich_fit()))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    study = fm.Panel(visits(), exact=["Dead"], confirmed="first")
    assert loaded.model.loglik(study, loaded.params) == pytest.approx(loaded.loglik, abs=1e-8)


def test_no_id_row_or_line_is_kept(tmp_path):
    lone = pd.DataFrame({"subject": ["patient-lone"], "time": [0.123456], "state": ["Well"]})
    data = pd.concat([visits(), lone], ignore_index=True)
    data.loc[1234, "time"] = np.nan
    data.to_csv(tmp_path / "visits.csv", index=False)
    model = fm.Model(["Well>Ill", "Ill>Well", "Well>Dead", "Ill>Dead"], {"Well>Ill": "bmi"})
    fit = quiet_fit(model, fm.Panel(tmp_path / "visits.csv", exact=["Dead"]), fm.DataWarning)
    assert "patient-lone" in repr(fit) and "1236" in repr(fit)
    fit.save(tmp_path / "a.json")
    text = (tmp_path / "a.json").read_text()
    assert "patient" not in text and str(tmp_path) not in text
    assert not any(str(bmi)[:8] in text for bmi in visits().bmi.unique())
    assert fm.load(tmp_path / "a.json").facts.dropped == (
        "1 row is left out for missing values.",
        "1 subject adds nothing, having too few usable rows.",
    )


def test_version_1_is_still_read():
    """Never write this fixture again: it stands for the files that users have kept."""
    fit, entries = fm.load(VERSION_1), json.loads(VERSION_1.read_text())["parameters"]
    for entry in entries:
        assert fit.params[entry["name"]] == pytest.approx(entry["estimate"], rel=1e-14)
    assert fit.params["Ill>Dead:sex"] == fit.params["Well>Ill:sex"]
    assert fit.model.transitions[0].family.cuts == (10 / 3,)
    assert fit.se["Ill>Dead.shape"] == 0 and fit.converged
    # With no inner knots, a cubic B-spline basis is Bernstein's, over the range of the data.
    u, p = (25 - 18.03172514034982) / (37.98310203578785 - 18.03172514034982), fit.params
    basis = [3 * u * (1 - u) ** 2, 3 * u**2 * (1 - u), u**3]
    effect = sum(b * p[f"Well>Ill:bs(bmi, df=3)[{i + 1}]"] for i, b in enumerate(basis))
    effect += p["Well>Ill:sex"] + p["Well>Ill:region[T.Île]"]
    hazards = fit.hazards([4], {"sex": 1, "region": "Île", "bmi": 25}).estimate
    assert hazards[0] == pytest.approx(p["Well>Ill.rate[1]"] * np.exp(effect), rel=1e-12)
    assert fit.loglik == -2184.949464086316


@pytest.mark.parametrize("name", PREDICTED)
def test_each_version_predicts_what_it_did_when_it_was_written(name, tmp_path):
    """formulas-v1 has a rate fixed at 0, and a sum of conditions, which was then at most 1."""
    known = PREDICTED[name]
    fm.load(FIXTURES / name).save(tmp_path / "again.json")
    for fit in fm.load(FIXTURES / name), fm.load(tmp_path / "again.json"):
        who, columns = known["covariates"], ["estimate", "lower", "upper"]
        found = fit.occupancy(known["times"], covariates=who)[columns]
        np.testing.assert_allclose(found, known["occupancy"], rtol=1e-6)
        found = fit.life_expectancy(covariates=who, t=known.get("until", np.inf))[columns]
        np.testing.assert_allclose(found, known["life_expectancy"], rtol=1e-6)


def test_every_version_has_a_fixture():
    versions = {json.loads((FIXTURES / name).read_text())["version"] for name in PREDICTED}
    assert versions == set(range(1, VERSION + 1))


def test_a_version_1_fit_is_still_known_to_be_of_the_same_data():
    old, new = fm.load(FIXTURES / "colorectal-v1.json"), plain_fit(cases.colorectal())
    assert fm.compare(old, new).delta_aic.max() < 1e-6


def test_parameters_are_found_by_name_and_unknown_keys_are_ignored(tmp_path):
    def reverse(content):
        content["parameters"].reverse()
        content["covariance"] = [row[::-1] for row in content["covariance"][::-1]]
        for row in content["history"]:
            row["working"].reverse()
        content["from a later release"] = [1, 2]

    fit, original = fm.load(edited(tmp_path, reverse)), fm.load(VERSION_1)
    pd.testing.assert_frame_equal(fit.cov, original.cov, check_exact=True)
    pd.testing.assert_frame_equal(fit.history, original.history, check_exact=True)


def test_layout_and_encoding_are_free(tmp_path):
    content = json.loads(VERSION_1.read_text())
    content["data"]["people"] = int(content["data"]["people"])
    text = json.dumps(content, sort_keys=True, ensure_ascii=False)
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "a.json").write_text(text, encoding)
        assert repr(fm.load(tmp_path / "a.json")) == repr(fm.load(VERSION_1))


def edited(folder, change, signed=True):
    content = json.loads(VERSION_1.read_text())
    change(content)
    if signed:
        content["checksum"] = checksum(content)
    (folder / "edited.json").write_text(json.dumps(content))
    return folder / "edited.json"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=3, model=None), "version 3 .* newer .* Upgrade"),
        (lambda c: c.update(version="1"), "damaged. Its version"),
        (lambda c: c.update(format="other"), "not a saved fit"),
        (lambda c: c.pop("covariance"), "'covariance' is missing"),
        (lambda c: c["covariance"].pop(), "'covariance' does not match"),
        (lambda c: c["covariance"][2].pop(), "'covariance' does not match"),
        (lambda c: c["parameters"].pop(), "must list Ill>Well.misread once"),
        (lambda c: c["parameters"][0].update(estimate=0.5), "estimates disagree"),
        (lambda c: c["parameters"][0].update(name="1>2.rate"), "no parameter '1>2.rate'"),
        (lambda c: c["model"]["transitions"][1].update(family="odd"), "no hazard family 'odd'"),
    ],
)
def test_a_foreign_or_inconsistent_file_is_refused(change, message, tmp_path):
    with pytest.raises(fm.DataError, match=f"edited.json .*{message}"):
        fm.load(edited(tmp_path, change))


def test_one_changed_number_is_noticed(tmp_path):
    with pytest.raises(fm.DataError, match="checksum"):
        fm.load(edited(tmp_path, lambda c: c.update(loglik=c["loglik"] + 1e-9), signed=False))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (VERSION_1.read_bytes()[:3000], "cut short"),
        (b"", "cut short"),
        (b"age,state\n50,1\n", "not a saved fit"),
        (b"\x80\x04\x95\x00", "not a saved fit"),
        (b"[" * 100_000, "not a saved fit"),
    ],
    ids=["truncated", "empty", "table", "pickle", "nested"],
)
def test_what_is_not_json_is_refused(data, message, tmp_path):
    (tmp_path / "a.json").write_bytes(data)
    with pytest.raises(fm.DataError, match=message):
        fm.load(tmp_path / "a.json")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.data())
def test_any_wrong_entry_loads_or_is_a_data_error(tmp_path_factory, data):
    def spoil(holder):
        keys = list(holder) if isinstance(holder, dict) else range(len(holder))
        key = data.draw(st.sampled_from(keys))
        if holder[key] and isinstance(holder[key], dict | list) and data.draw(st.integers(0, 4)):
            spoil(holder[key])
        else:
            holder[key] = data.draw(st.sampled_from([None, "x", -1, 1e308, [], {}, [[1]], True]))

    path = edited(tmp_path_factory.mktemp("spoilt"), spoil)
    try:
        assert "Log-likelihood" in repr(fm.load(path))
    except fm.DataError as error:
        assert str(error).startswith("edited.json is ")


@pytest.mark.parametrize(
    "formula",
    [
        "open('ran', 'w')",
        "I(open('ran', 'w').close() or bmi)",
        "{__import__('pathlib').Path('ran').touch()}",
        "np.save('ran', bmi)",
        "I(bmi.to_csv('ran'))",
        "I([open('ran', 'w') for _ in bmi])",
        "I((lambda: open('ran', 'w'))())",
        "center(bmi, ddof=open('ran', 'w'))",
        'C(region, f\'{open("ran", "w")}\')',
        "I(`bmi`.to_csv('ran'))",
    ],
)
def test_a_formula_in_a_file_is_never_run(formula, tmp_path, monkeypatch):
    def plant(content):
        formulas = content["coding"]["formulas"]
        formulas[formula] = formulas.pop("poly(bmi, 2)")
        content["model"]["transitions"][1]["covariates"] = formula

    monkeypatch.chdir(tmp_path)
    with pytest.raises(fm.DataError, match="formula"):
        fm.load(edited(tmp_path, plant))
    assert os.listdir() == ["edited.json"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fm.DataError, match="No space"):
        fm.load(VERSION_1).save(tmp_path / "a.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
