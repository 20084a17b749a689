"""Everything that describes an analysis. Each entry is both a key of a spec and a flag."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any

from fastmsm.cli import spelling as spell
from fastmsm.model.families import FAMILIES
from fastmsm.studies.base import Study
from fastmsm.studies.cross_section.study import CrossSection
from fastmsm.studies.panel.episodes import Episodes
from fastmsm.studies.panel.event_times import EventTimes
from fastmsm.studies.panel.rounds import Rounds
from fastmsm.studies.panel.study import Panel
from fastmsm.studies.paths.study import Paths

Settings = dict[str, dict[str, Any]]  # by section, then by key

# Each kind of study, and the columns that give it away. It takes the keys that are its arguments.
STUDIES: dict[str, tuple[type[Study], list[str]]] = {
    "panel": (Panel, ["subject", "time", "state"]),
    "cross-section": (CrossSection, ["age", "state"]),
    "paths": (Paths, ["path"]),
    "rounds": (Rounds, ["detected"]),
    "episodes": (Episodes, ["stop"]),
    "event-times": (EventTimes, ["events"]),
}


def kinds_taking(key: str) -> list[str]:
    """The kinds of study that have this argument."""
    return [k for k, (study, _) in STUDIES.items() if key in signature(study.__init__).parameters]


@dataclass(frozen=True)
class Setting:
    """Without `read`, the flag takes one value of `shape`, or text if that is not a plain type."""

    key: str
    shape: Any  # in a spec
    example: str  # in a spec
    metavar: str
    help: str
    read: Callable[[Sequence[str]], Any] | None = None
    renamed: str = ""  # the flag, where the key would clash with another

    @property
    def flag(self) -> str:
        return f"--{(self.renamed or self.key).replace('_', '-')}"


_LABEL = str | float
_LABELS = list[_LABEL] | _LABEL
_BY_STATE = list[_LABEL] | dict[str, _LABEL]
_FORMULA = str | list[str]
_VALUES = dict[str, _LABEL]

# fmt: off
_MODEL = [
    Setting("progressive", int, "3", "K",
            "The model 1 > 2 > ... > K. It is the default for counts by age."),
    Setting("transitions", list[str] | dict[str, str], '["1>2", "2>3"]', "MOVES",
            "Any other model, as in 1-2,2-1,1-3,2-3.", spell.items),
    Setting("states", list[_LABEL], '["Well", "Ill", "Dead"]', "STATES",
            "The states in order. With no transitions, the model has the moves that stays or "
            "events show, or else is progressive.", spell.items),
    Setting("onset", str, '"constant"', "FAMILY",
            f"The hazard of the disease's onset: {', '.join(FAMILIES)}. Cuts or knots "
            "follow the name, as in NAME:5:10."),
    Setting("family", str | dict[str, str], '{ "2>3" = "constant" }', "FAMILY",
            "The hazard of every transition, or of one, as in 2-3=FAMILY.", spell.by_move),
    Setting("covariates", _FORMULA | dict[str, _FORMULA], '"sex + C(region)"', "FORMULA",
            "On every transition, as in sex,bmi; on one, as in 1-2=sex,bmi; or on a parameter, as "
            "in 1-2.shape=sex.", spell.by_move),
    Setting("effect", str, '"scale"', "hazard|scale",
            "Whether covariates multiply the hazard (the default) or the family's rate."),
    Setting("shared", list[list[str]], '[["1>2:sex", "2>3:sex"]]', "NAMES",
            "Parameters with one value, as in 1-2:sex,2-3:sex. Repeat it for each group.",
            spell.groups),
    Setting("misread", list[str], '["2>1"]', "MOVES",
            "2-1 means that the true state 2 may be recorded as 1.", spell.items),
    Setting("reset", bool | list[str], '["2>3"]', "MOVES",
            "Moves that run on the time since their state was entered, or all.",
            spell.word_or("all", True, spell.items)),
    Setting("phases", dict[str, int], "{ 1 = 2 }", "STATE=N",
            "A stay made of unseen phases, as in 1=2.", spell.pairs),
    Setting("stayers", _LABELS, "[2]", "STATES",
            "States that a share of their entrants never leave.", spell.items),
    Setting("outcomes", dict[str, str], '{ fev = "normal" }', "COLUMN=KIND",
            "Measurements of the true state, as in fev=normal,score=binomial:10.", spell.pairs),
    Setting("background", list[str], '["1>3"]', "MOVES",
            "Moves whose hazard is the excess over --mortality.", spell.items),
]

_MORTALITY = [
    Setting("table", str, '"life-table.csv"', "FILE",
            "A life table, for --background and for the outcomes of screening.",
            renamed="mortality"),
    Setting("rate", str, '"hazard"', "COLUMN", "Its hazards.", renamed="mortality-rate"),
    Setting("age", str, '"age"', "COLUMN", "Its ages.", renamed="mortality-age"),
    Setting("year", str, '"year"', "COLUMN", "Its years, if it has any.", renamed="mortality-year"),
    Setting("by", str | list[str], '["sex"]', "COLUMNS",
            "Groups, which are columns of the study too.", spell.items, "mortality-by"),
    Setting("age_at_0", str, '"age"', "COLUMN", "Each person's age at time 0, unless it is 0."),
    Setting("year_at_0", str, '"entry_year"', "COLUMN", "Their calendar year at time 0."),
]

_STUDY = [
    Setting("kind", str, '"panel"', "KIND",
            f"One of {', '.join(STUDIES)}. The other options usually show which."),
    Setting("age", str, '"age"', "COLUMN", "The age at examination."),
    Setting("counts", _BY_STATE, '["S1", "S2", "S3"]', "COLUMNS",
            "A column for each state, as in S1,S2,S3 or Normal=S1,Adenoma=S2,Cancer=S3.",
            spell.items_or_pairs),
    Setting("total", str, '"XN"', "COLUMN", "What the counts must add up to."),
    Setting("sampling", _BY_STATE, '["205/6522", 0.11, "a_column"]', "FRACTIONS",
            "Each state's sampling fraction: a number, a fraction such as 205/6522, or a column.",
            spell.items_or_pairs),
    Setting("state", str, '"state"', "COLUMN",
            "The state seen in each row, or none with --outcomes."),
    Setting("weight", str, '"n"', "COLUMN",
            "How many people a row, or a panel's subject, stands for."),
    Setting("truncated", _LABELS, "[3]", "STATES",
            "States whose people could not have been in the data.", spell.items),
    Setting("censored", dict[str, list[_LABEL]], "{ 99 = [1, 2, 3] }", "CODE=STATES",
            "A code that means one of several states, as in 99=1,2,3.", spell.by_name),
    Setting("born_in", _LABEL, "1", "STATE", "Everyone's state at time 0."),
    Setting("path", str, '"path"', "COLUMN", "The path taken."),
    Setting("count", str, '"count"', "COLUMN", "How many took it, or none if a row is a person."),
    Setting("start", _LABEL, "0", "TIME",
            "When the interval, stay or follow-up starts: a number (0) or a column.",
            renamed="from"),
    Setting("end", _LABEL, "1", "TIME", "When a path's interval ends: a number (1) or a column.",
            renamed="to"),
    Setting("subject", str, '"id"', "COLUMN", "Whose row it is."),
    Setting("time", str, '"years"', "COLUMN", "The time or date of the visit or round."),
    Setting("exact", bool | _LABELS, "[4]", "STATES",
            "States whose entry is timed exactly, such as death, or all.",
            spell.word_or("all", True, spell.items)),
    Setting("confirmed", str, '"firstobs"', "COLUMN",
            "Marks rows known to be true, where the model has misread."),
    Setting("truncated_at", str, '"every"', "entry|every",
            "Whether truncation acts at the first visit or at each."),
    Setting("initial", str | _BY_STATE, '"estimate"', "CHANCES",
            "The probabilities of first states that are in doubt, or estimate.",
            spell.word_or("estimate", "estimate", spell.items_or_pairs)),
    Setting("stop", str, '"Tstop"', "COLUMN", "When the stay ends."),
    Setting("from_state", str, '"from"', "COLUMN", "The state of the stay."),
    Setting("to_state", str, '"to"', "COLUMN", "The state that it may lead to."),
    Setting("status", str, '"status"', "COLUMN", "1 if that move was made; or none."),
    Setting("events", dict[str, list[str]], '{ Dead = ["died", "years"] }', "STATE=COLUMNS",
            "Each state's status and time, as in Dead=died,years; or its status and the visits "
            "on either side, as in Ill=ill,last_well,first_ill.", spell.by_name),
    Setting("screened", str, '"women"', "COLUMN", "How many were screened in the round."),
    Setting("detected", str, '"detected"', "COLUMN", "How many cases it found."),
    Setting("interval", str, '"interval"', "COLUMN", "How many surfaced after it; or none."),
    Setting("follow", _LABEL, "1", "TIME", "How long they were counted for: 1, or a column."),
    Setting("by", str | list[str], '["arm"]', "COLUMNS", "What tells groups of rounds apart.",
            spell.items, "groups"),
    Setting("unit", str, '"years"', "UNIT",
            "For dates: days, weeks, months or years."),
    Setting("obstype", str, '"obstype"', "COLUMN",
            "How the time up to a row was watched: 1 a visit, 2 every move, 3 a dated entry."),
    Setting("entered", str, '"diagnosed"', "COLUMN",
            "When each subject entered their first state, for --reset."),
    Setting("carry_forward", bool | list[str], "true", "COLUMNS",
            "Covariates whose blanks take the subject's last value, or all.",
            spell.word_or("all", True, spell.items)),
    Setting("origin", str, '"born"', "DATE",
            "For dates: time 0, as a date or a column. By default, a subject's first row."),
]

_FIT = [
    Setting("start", _VALUES, '{ "1>2.rate" = 0.005 }', "NAME=VALUE",
            "Start values, as in 1-2.rate=0.005,1-2.shape=1. Seldom needed.", spell.pairs),
    Setting("bounds", dict[str, str | tuple[_LABEL, _LABEL]], '{ "1>2.rate" = [1e-8, 1] }',
            "NAME=LOW..HIGH", "As in 1-2.rate=1e-8..1,1-2.shape=0..inf.", spell.pairs),
    Setting("fixed", _VALUES, '{ "1>2.shape" = 2 }', "NAME=VALUE",
            "Parameters that are not estimated, as in 1-2.shape=2.", spell.pairs),
    Setting("priors", dict[str, str | tuple[_LABEL, _LABEL]], '{ "2>1.misread" = [0.05, 0.4] }',
            "NAME=LOW..HIGH", "A 95% range that is known beforehand, as in 2-1.misread=0.05..0.4.",
            spell.pairs),
    Setting("method", str, '"em"', "newton|em", "Newton-Raphson (the default) or E-M."),
    Setting("engine", str, '"reference"', "NAME",
            "compiled (the default), or reference for the same sums in plain SciPy."),
    Setting("threads", int, "2", "N", "By default, one for each core."),
    Setting("max_iter", int, "500", "N", "The most iterations."),
    Setting("errors", str, '"sandwich"', "model|sandwich",
            "Sandwich errors are robust, and take --weight as survey weights."),
    Setting("weights", str, '"frequency"', "KIND",
            "With sandwich errors: frequency, if --weight counts people, or survey."),
]

_RESULTS = [
    Setting("at", dict[str, _LABEL | bool], '{ sex = "F", bmi = 25 }', "NAME=VALUE",
            "The covariates that predictions are for, as in sex=F,bmi=25.", spell.pairs),
    Setting("level", float, "0.9", "LEVEL", "Of the intervals. By default 0.95."),
    Setting("intervals", str, '"profile"', "METHOD",
            "log (the default), wald, profile, bootstrap or posterior."),
    Setting("title", str, '"Adenomas by age"', "TEXT", "The report's heading."),
    Setting("time_unit", str, '"years"', "WORD",
            "The report's word for the unit of time. By default --unit, or what the name of the "
            "--time column says."),
    Setting("p_values", bool, "true", "", "Whether the estimates have Wald p-values."),
    Setting("joint_test", bool | list[str], '["region"]', "TERMS",
            "Test that all effects of a covariate are 0, as in region,1-2:sex, or of each: all.",
            spell.word_or("all", True, spell.items)),
    Setting("test", bool, "false", "", "Whether to print Pearson's chi-squared test."),
    Setting("cells", bool, "true", "", "Whether to print its observed and expected counts."),
    Setting("by", str | list[str] | dict[str, list[float]], '["age", "sex"]', "NAMES",
            "What divides the test's cells: state alone, age, time, interval or columns.",
            spell.word_or("state", "state", spell.items)),
    Setting("rule", str, '"macro"', "RULE",
            "calibrated (the default), or macro for the SAS macro's degrees of freedom."),
    Setting("min_expected", float, "5", "COUNT", "Merge cells until each expects this many."),
    Setting("replicates", int, "999", "N", "Find the test's p-value by a bootstrap of this size."),
]

_SCREENING = [
    Setting("screens", list[str | list[float]] | dict[str, str | list[float]],
            '{ yearly = "50..70:1", "three-yearly" = "50..70:3" }', "TIMES",
            "A schedule of screens, as in 50..70:2 or yearly=50..70. Repeat it for each.", list),
    Setting("clinical", _LABELS, "[3]", "STATES", "Those in which disease has surfaced.",
            spell.items),
    Setting("detectable", _LABELS, "[2]", "STATES", "Those that screening looks for.", spell.items),
    Setting("age", str, '"age"', "NAME", "The covariate of a misreading that is the screen's time.",
            renamed="screen-age"),
]

_PREDICT = [
    Setting("times", _LABEL | list[float], '"40..80:10"', "TIMES",
            "Ages or times, as in 1,5,10 or 40..80:10, or a column of --people."),
    Setting("start", _LABEL, "50", "TIME", "When the state is known: a number (0), or a column.",
            renamed="from"),
    Setting("from_state", _LABEL, '"Ill"', "STATE", "The state then (the first), or a column."),
    Setting("entered", _LABEL, "48", "TIME",
            "When it was entered: a number or a column. With --patients, their column."),
    Setting("until", _LABELS, '["Ill"]', "STATES",
            "States that end survival, besides absorbing ones.", spell.items),
    Setting("states", _LABELS, '["Ill"]', "STATES",
            "The states that incidence, a sojourn or a time to a state is of.", spell.items, "of"),
    Setting("state", _LABEL, "2", "STATE",
            "The one that screening looks for. With --patients, their column of states, or none."),
    Setting("max_moves", int, "3", "N", "The longest paths, with recovery."),
    Setting("q", _LABELS, "[0.25, 0.5]", "SHARES", "By default 0.5, the median.", spell.items,
            "quantiles"),
    Setting("conditional", bool, "true", "", "Whether they are of those who ever get there."),
    Setting("discount", float, "0.035", "RATE", "The rate at which later times weigh less."),
    Setting("values", _VALUES, '{ Well = 1, Ill = 0.6, "Well>Ill" = -0.1 }', "NAME=VALUE",
            "The value of a unit of time in a state, or of a move: Well=1,Well-Ill=-0.1.",
            spell.pairs),
    Setting("versus", dict[str, _LABEL | bool], "{ smoker = 0 }", "NAME=VALUE",
            "Give the difference from such people, and the ratio to them.", spell.pairs),
    Setting("changes", dict[str, _LABEL | bool], '{ "55:smoker" = 0 }', "TIME:NAME=VALUE",
            "New values of covariates from a time on, as in 55:smoker=0.", spell.pairs),
    Setting("average", bool, "true", "", "Whether to give the mean over --people."),
    Setting("weighted_by", str, '"n"', "COLUMN", "Give their mean with these weights."),
]

_FILE = [
    Setting("sheet", str, '"Visits"', "NAME", "A workbook's sheet, or an R file's data frame."),
    Setting("encoding", str, '"cp1251"', "NAME", "The code page of a file that is not Unicode."),
    Setting("sep", str, '";"', "MARK", "One character, tab, or space."),
    Setting("decimal", str, '","', "MARK", "The decimal mark."),
    Setting("header", int, "3", "LINE", "The line with the column names, from 1; 0 for none."),
    Setting("missing", _LABELS, '["NA", -99]', "MARKS", "What marks a missing value.",
            spell.items),
    Setting("dayfirst", bool, "true", "", "Whether 01/02/2020 is in February."),
    Setting("totals", str, '"drop"', "drop|keep", "What to do with rows that look like totals."),
    Setting("value_labels", bool, "true", "", "Stata's or SPSS's labels in place of their codes."),
]

_GIVEN = [
    Setting("params", _VALUES, '{ "1>2.rate" = 0.1 }', "NAME=VALUE",
            "Every parameter's value, in place of a saved fit.", spell.pairs),
]
# fmt: on

# The last is a spec's top level.
SECTIONS = {
    section: {setting.key: setting for setting in listed}
    for section, listed in (
        ("model", _MODEL),
        ("study", _STUDY),
        ("mortality", _MORTALITY),
        ("fit", _FIT),
        ("results", _RESULTS),
        ("screening", _SCREENING),
        ("predict", _PREDICT),
        ("file", _FILE),
        ("", _GIVEN),
    )
}
