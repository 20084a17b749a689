"""See `Records.prevalence`."""


def prevalence(objective, x, times=None):
    return objective.records.prevalence(objective.parameters, objective.engine, x, times)
