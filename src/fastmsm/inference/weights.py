"""See `Records.head_counts`."""


def head_counts(records, survey):
    return records.head_counts(survey)
