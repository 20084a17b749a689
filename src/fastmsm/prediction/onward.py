"""Predictions onward from a patient's rows.

Where the time in a state matters, the state at the last visit is no summary of the past. So each
history then gains a later row that rules nothing out, and the state there is decoded.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Positions
from fastmsm.errors import ModelError
from fastmsm.inference.decoding import Decoder
from fastmsm.prediction.propagation import People
from fastmsm.studies.panel.chains import changes_watch
from fastmsm.studies.panel.visits import Obstype, Visits

OTHERWISE = "Give start=, from_state= and entered= instead."


@dataclass(frozen=True, eq=False)
class _Continued(Visits):
    """Histories with rows still to come, which nobody has to survive to be counted."""

    @cached_property
    def is_selected(self) -> Flags:
        is_past = self.code < len(self.codes.labels) - 1
        return np.asarray((self.is_first | self.truncated_every) & is_past & self.truncated.any())


def from_history(decoder: Decoder, patient: Positions, people: People) -> People:
    """`people` who each start at a `patient`'s last row. With memory, they are put at their end."""
    if decoder.visits.model.is_markov:
        return replace(people, decoded=lambda phi: decoder.at_last_rows(phi)[patient])
    if np.isinf(people.end).any():
        raise ModelError(
            f"With reset=, phases= or stayers=, history= needs finite times. {OTHERWISE}"
        )
    visits = _continued(decoder.visits, patient, people)
    if changes_watch(visits):
        raise ModelError(
            "With reset=, phases= or stayers=, history= can't follow dated entries to a state that "
            f"can be left, if the last state or its phase is in doubt. {OTHERWISE}"
        )
    later = Decoder(visits, decoder.parameters, decoder.engine)
    return replace(people, start=people.end, entered=None, changes=(), decoded=later.at_last_rows)


def _continued(visits: Visits, patient: Positions, people: People) -> Visits:
    """A subject for each of `people`, with a new row wherever covariates change, and at the end."""
    times = [people.start, *(when for when, _ in people.changes), people.end]
    zs = [people.z, *(z for _, z in people.changes), people.z]
    n_past = np.bincount(visits.subject)[patient]
    subject = np.repeat(np.arange(len(patient), dtype=np.int32), n_past + len(times))
    depth = np.arange(len(subject)) - np.searchsorted(subject, subject)
    is_new = depth >= n_past[subject]
    record = np.flatnonzero(visits.is_first)[patient[subject]]
    record += np.minimum(depth, n_past[subject] - 1)

    def extended(past: Any, new: Any) -> Any:
        if past is None:
            return None
        values = past.take(record, axis=-1)
        values[..., is_new] = new
        return values

    codes, obstype = visits.codes, visits.obstype
    members = np.vstack([codes.members, np.ones(len(visits.exact), bool)])
    obstype = np.zeros(len(visits.time), np.int32) if obstype is None else obstype
    changed = {
        "subject": subject,
        "ids": visits.ids[patient],
        "weight": np.ones(len(patient)),
        "entered": None if visits.entered is None else visits.entered[patient],
        "row": visits.row[record],
        "time": extended(visits.time, np.clip(times, people.start, people.end).T.ravel()),
        "z": extended(visits.z, np.stack(zs, axis=2).reshape(len(visits.z), int(is_new.sum()))),
        "codes": replace(codes, labels=[*codes.labels, "(any)"], members=members),
        "code": extended(visits.code, len(codes.labels)),
        "dated": np.append(visits.dated, False),
        "confirmed": extended(visits.confirmed, True),
        "resumes": extended(visits.resumes, False),
        "obstype": extended(obstype, Obstype.VISIT),
        "measured": extended(visits.measured, np.nan),
        "has_z": extended(visits.has_z, True),
        "is_given": extended(visits.is_given, False),
    }
    return _Continued(**{f.name: getattr(visits, f.name) for f in fields(Visits)} | changed)
