"""The cases of `reference/fits-hazards.json` and `fits-reset.json`, as models and studies."""

from cases import peer_data, reference

import fastmsm as fm

CASES = reference("fits-hazards") | reference("fits-reset")


def model_of(name):
    given = dict(CASES[name]["model"])
    given["transitions"] = {
        move: family if isinstance(family, str) else fm.Spline(**family["Spline"])
        for move, family in given["transitions"].items()
    }
    tables = {move: dict(entry["LifeTable"]) for move, entry in given.pop("background", {}).items()}
    background = {
        move: fm.LifeTable(peer_data(table.pop("data").removesuffix(".csv")), **table)
        for move, table in tables.items()
    }
    return fm.Model(**given, background=background)


def data_of(name):
    data = peer_data(CASES[name]["data"].removesuffix(".csv"))
    for column, expression in CASES[name].get("columns", {}).items():
        data[column] = data.eval(expression)
    return data


def study_of(name, data):
    ((kind, options),) = CASES[name]["study"].items()
    return getattr(fm, kind)(data, **options)
