"""The sums about a study that start values and scaling need. Those of partitions can be added."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Chains, Floats
from fastmsm.likelihood.record_moments import RecordMoments

# The variables, before the covariate columns.
LENGTH, TIME, LOG_TIME, FIRST_COVARIATE = range(4)


@dataclass(frozen=True)
class Moments:
    """Weighted means and co-moments over steps: length, end time, its log, then each covariate."""

    weight: float
    mean: Floats
    scatter: Floats
    records: RecordMoments | None = None

    @classmethod
    def of(cls, chains: Chains) -> Moments:
        length = chains.end - chains.start
        weight = chains.weight
        if len(length) > len(weight):
            weight = np.repeat(weight, np.diff(chains.offsets))
        weight = weight * (length > 0)
        log_time = np.log(chains.end, out=np.zeros(len(length)), where=chains.end > 0)
        values = np.vstack([length, chains.end, log_time, chains.z])
        total = float(weight.sum())
        # einsum, as BLAS would start threads of its own and vary in its last bits with them.
        mean = np.einsum("in,n->i", values, weight) / (total or 1)
        values -= mean[:, None]
        return cls(
            total, mean, np.einsum("in,jn->ij", values * weight, values), RecordMoments.of(chains)
        )

    def __add__(self, other: Moments) -> Moments:
        total, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / (total or 1)
        between = np.outer(gap, gap) * self.weight * share
        ours, theirs = self.records, other.records
        records = ours + theirs if ours and theirs else ours or theirs
        return Moments(
            total, self.mean + share * gap, self.scatter + other.scatter + between, records
        )

    @property
    def covariance(self) -> Floats:
        return self.scatter / (self.weight or 1)
