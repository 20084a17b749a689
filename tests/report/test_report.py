"""The report, exported tables and notebook views."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fastmsm as fm
from fastmsm.results.display import number_text

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "fit-v1.json"


class Page(HTMLParser):
    """What a browser would make of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.pieces = [], [], []
        self.feed(html)
        self.text = "|".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)


def report(fit, folder, *args, **options):
    fit.report(folder / "out.html", *args, **options)
    return Page((folder / "out.html").read_text("utf-8"))


def fitted(case, **options):
    return case[0].fit(case[1], **options)


@pytest.mark.parametrize(
    ("case", "shown"),
    [
        (cases.colorectal, ["|1>2.shape|2.121|0.3391|", "-388.244", "|2|94|", "in the sample"]),
        (cases.cirrhosis, ["χ² = 0.115186 on 2 df", "|Cirrhosis>HCC>DLD|8|8.61|", "comes next"]),
        (cases.screening, ["State 3 was truncated at entry.", "|To 2|", "|(time 0)|"]),
    ],
)
def test_each_study_has_a_whole_page_that_needs_nothing_else(case, shown, tmp_path):
    figures = pyplot.get_fignums()
    page = report(fitted(case()), tmp_path)
    for text in [*shown, "Mean sojourn time", f"fastmsm {fm.__version__} (Python 3."]:
        assert text in page.text
    assert page.tags.count("svg") == 4 and "Not shown" not in page.text
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert all(v.startswith("#") for k, v in page.attributes if k.endswith(("href", "src")))
    assert ("role", "alert") not in page.attributes
    assert pyplot.get_fignums() == figures


def test_the_page_says_whom_it_predicts_for(tmp_path):
    data = pd.DataFrame({"subject": np.repeat(range(6), 2), "state": [1, 2] * 6})
    data["time"] = [0, 1, 0, 2, 0, 3, 0, 6, 0, 4, 0, 8]
    data["arm"] = ["a"] * 4 + ["b"] * 8
    fit = fm.Model(["1>2"], "arm").fit(fm.Panel(data, exact=True))
    # With every move seen, the fitted mean stay is the arm's own mean.
    assert re.search(
        r"a person with arm = b\. These are.*?\|1\|5\.250?\|", report(fit, tmp_path).text
    )
    assert re.search(r"with arm = a\.\|.*?\|1\|1\.50*\|", report(fit, tmp_path, {"ARM": "a"}).text)
    with pytest.raises(fm.DataError, match="no level 'c'"):
        fit.report(tmp_path / "other.html", {"arm": "c"})
    assert not (tmp_path / "other.html").exists()


def test_a_loaded_fit_is_reported_without_its_data(tmp_path):
    page = report(fm.load(VERSION_1), tmp_path, {"bmi": 30}, level=0.9, title="Mine")
    for text in [
        "sex = 0, region = South, bmi = 30",
        "needs the rows of data",
        "Upper 90%",
        "Mine",
    ]:
        assert text in page.text
    assert "region: South vs North" in page.text
    assert page.tags.count("svg") == 4 and "Not shown" not in page.text


def test_warnings_come_first_and_name_nobody(tmp_path):
    data = pd.DataFrame({"subject": ["Ann", "Ann", "Bo", "Bo", "Cy"], "time": [0, 1, 0, 9, 0]})
    study = fm.Panel(data.assign(state=[1, 1, 1, 2, 1]))
    with pytest.warns(UserWarning):
        fit = fm.Model(["1>2"]).fit(study, start={"1>2.rate": 5}, max_iter=1)
        text = report(fit, tmp_path).text
        fit.export(tmp_path / "out.csv")
    assert text.index("Warning: the fit did not converge") < text.index("Log-likelihood")
    assert "1 subject adds nothing" in text and "Cy" not in text and "DID NOT CONVERGE" in text
    facts = (tmp_path / "out-fit.csv").read_text("utf-8")
    assert "did not converge" in facts and "adds nothing" in facts and "Cy" not in facts


@pytest.mark.filterwarnings("ignore::fastmsm.IdentifiabilityWarning")
def test_an_undetermined_fit_still_has_a_report(tmp_path):
    data = fm.datasets.colorectal().assign(a=lambda d: d.AGE % 2, b=lambda d: 2 * d.a)
    with pytest.warns(fm.IdentifiabilityWarning):
        fit = fm.Model.progressive(3, covariates="a + b").fit(cases.colorectal(data=data)[1])
    page = report(fit, tmp_path)
    assert ("role", "alert") in page.attributes and "|–|–|–|–|not determined|" in page.text


def test_labels_stay_text(tmp_path):
    states, level = ["$x^$ & 癌", "<b", "</style &amp;"], "<script>alert(1)</script>"
    data = fm.datasets.colorectal().assign(g=lambda d: np.where(d.AGE % 2, level, '"<i>'))
    model = fm.Model([f"{states[0]}>{states[1]}", f"{states[1]}>{states[2]}"], "g")
    fit = model.fit(cases.colorectal(data=data)[1])
    pages = [report(fit, tmp_path, title=level), Page(fit._repr_html_()), Page(model._repr_html_())]
    for page in pages:
        assert not {"script", "b", "i"} & set(page.tags)
        assert f"|{states[0]}>{states[1]}" in page.text and states[2] in page.text
    assert f"|{states[0]}|" in pages[0].text and level in pages[0].text


def test_a_workbook_keeps_the_digits(tmp_path):
    fit = fitted(cases.cirrhosis())
    assert fit.export(tmp_path / "out.xlsx", level=0.9) == [tmp_path / "out.xlsx"]
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None, index_col=0, engine="openpyxl")
    assert list(sheets) == [
        "fit",
        "estimates",
        "sojourn",
        "observed",
        "chi-squared",
        "covariance",
        "medians",
    ]
    np.testing.assert_allclose(sheets["estimates"].lower, fit.conf_int(0.9).lower, rtol=1e-14)
    assert (sheets["chi-squared"].residual ** 2).sum() == pytest.approx(0.115186, abs=1e-6)


@pytest.mark.parametrize(
    ("value", "text"),
    [(1.54996, "1.550"), (2.5, "2.5"), (1234.4, "1234"), (1234567.0, "1234567"), (np.inf, "inf")],
)
def test_numbers_show_their_precision(value, text):
    assert number_text(value, 4) == text


def test_a_report_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    """Another thread would see any change, however brief."""
    fit = fm.Model(["健康>ill"]).fit(
        fm.Paths(pd.DataFrame({"path": ["健康", "健康>ill"], "count": [5, 5]}))
    )
    filters, seen, plot = warnings.filters, [], fm.Fit.plot

    def watched(*args, **options):
        seen.append(warnings.filters is filters)
        return plot(*args, **options)

    monkeypatch.setattr(fm.Fit, "plot", watched)
    before = list(filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: fit.report(tmp_path / name), "ab"))
    assert len(seen) > 4 and all(seen) and warnings.filters == before
    page = (tmp_path / "a").read_text("utf-8")
    assert (
        page == (tmp_path / "b").read_text("utf-8") and ">健康</text>" in page and "■" not in page
    )
