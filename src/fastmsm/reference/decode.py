"""The twin of `_kernels.decode`, which describes the arguments: one chain at a time."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from fastmsm._kernels.interface import Floats, Ints


def forward(offsets: Ints, first: Floats, links: Floats) -> Floats:
    """steps x states: the log chance of the records so far and each state after each step."""
    joint = np.zeros(links.shape[:2])
    for past, ends in zip(first, pairwise(offsets), strict=True):
        for step in range(*ends):
            joint[step] = past = np.logaddexp.reduce(past[:, None] + links[step], axis=0)
    return joint


def smooth(offsets: Ints, first: Floats, links: Floats) -> Floats:
    """steps x states: the chance of each state after each step. NaN in an impossible chain."""
    joint = forward(offsets, first, links)
    with np.errstate(divide="ignore", invalid="ignore"):
        for ends in pairwise(offsets):
            future = np.zeros(links.shape[1])
            for step in reversed(range(*ends)):
                joint[step] += future
                future = logsumexp(links[step] + future, axis=1)
        return np.asarray(np.exp(joint - logsumexp(joint, axis=1, keepdims=True)))


def likeliest(offsets: Ints, first: Floats, links: Floats) -> Ints:
    """The state after each step on the likeliest route. -1 in an impossible chain."""
    states = np.full(len(links), -1, np.int32)
    for best, ends in zip(first, pairwise(offsets), strict=True):
        origins = {}
        for step in range(*ends):
            routes = best[:, None] + links[step]
            best, origins[step] = routes.max(axis=0), routes.argmax(axis=0)
        state = best.argmax()
        for step in reversed(range(*ends)) if best[state] > -np.inf else ():
            states[step], state = state, origins[step][state]
    return states
