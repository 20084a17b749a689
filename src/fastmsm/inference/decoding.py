"""The true states behind a panel's rows: each one's chances, and the likeliest history."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm._kernels.interface import Chains, Ending, Floats, Layout, Positions
from fastmsm.errors import ModelError, listing
from fastmsm.likelihood.layouts import no_move_layout, state_layout
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.likelihood.packing import select, slices
from fastmsm.likelihood.threads import kernel_for, twin
from fastmsm.studies.panel.chains import visit_chains
from fastmsm.studies.panel.visits import Visits

_CELLS = 2**20  # of the step matrices that are held at once


def smoothed_states(objective: Objective, x: Floats) -> pd.DataFrame:
    """By row: the chance of each true state, given all of the subject's rows."""
    decoder = _Decoder(objective, x, "smoothed_states()")
    states = decoder.visits.model.states
    chances = np.eye(len(states))[decoder.visits.true_state]
    for records, *chains in decoder.doubtful_chains():
        chances[records] = decoder.engine.smooth(*chains)
    return decoder.table(chances, np.isnan(chances[:, 0]), list(states))


def likeliest_history(objective: Objective, x: Floats) -> pd.DataFrame:
    """By row: the true state in the subject's likeliest sequence of them."""
    decoder = _Decoder(objective, x, "viterbi()")
    state = decoder.visits.true_state.copy()
    for records, *chains in decoder.doubtful_chains():
        state[records] = decoder.engine.likeliest(*chains)
    labels = np.array(decoder.visits.model.states, dtype=object)
    return decoder.table(labels[state, None], state < 0, ["state"])


class _Decoder:
    """Truncation divides the chances of all of a subject's histories alike, so it plays no part
    beyond ruling states out."""

    def __init__(self, objective: Objective, x: Floats, what: str) -> None:
        if not objective.facts.design.follows_people:
            raise ModelError(
                f"{what} is for a Panel, not for {objective.facts.kind} data. "
                "See expected_moves() and expected_time() for what went unseen."
            )
        if not isinstance(objective, LocalObjective):
            raise ModelError(
                f"{what} needs the data in memory. Fit a Panel of the subjects that you want, "
                "with fixed=fit.params."
            )
        self.objective, self.visits = objective, cast(Visits, objective.records)
        self.phi = objective.parameters.to_phi(x)
        self.engine = twin("decode", objective.engine)

    def doubtful_chains(self) -> Iterator[tuple[Positions, Any, Floats, Floats]]:
        """Runs of chains with a state in doubt: their records, and the arguments of `decode`."""
        visits, parameters = self.visits, self.objective.parameters
        chains, record = visit_chains(visits, parameters)
        # A chain ends at its first certain state. With exact=True that leaves out the only steps
        # with unseen moves, those from birth, which must end in a certain state.
        doubtful = visits.true_state[record[chains.offsets[:-1]]] < 0
        record = record[np.repeat(doubtful, np.diff(chains.offsets))]
        layout = (no_move_layout if visits.all_exact else state_layout)(parameters)
        table = chains.table_at(self.phi)
        size = _CELLS // (layout.n_states**2 + layout.n_hazards)
        for part in slices(select(chains, np.flatnonzero(doubtful)), size):
            links = self._matrices(layout, part) * table[part.outcome, None]
            with np.errstate(divide="ignore"):
                logs = np.log(table[part.first]), np.log(np.maximum(links, 0))
            yield record[: len(links)], part.offsets, *logs
            record = record[len(links) :]

    def _matrices(self, layout: Layout, chains: Chains) -> Floats:
        """By step: from each state to each, through the interval and its ending."""
        k, timed = len(self.visits.model.states), np.flatnonzero(chains.ending & Ending.MOVE)
        with kernel_for(layout, self.objective.engine) as kernel:
            unseen, missed = kernel.matrices(self.phi, chains.start, chains.end, chains.z)
            hazards = kernel.hazards(self.phi, chains.end[timed], chains.z.take(timed, axis=1))
        if missed:
            raise ModelError(
                "An integral missed its tolerance at these estimates, so the states can't be "
                "worked out. Bound the parameters that are extreme, and fit again."
            )
        unseen, moves = unseen[:, :k, :k], np.zeros((len(timed), k, k))
        for source, landing, hazard in zip(
            layout.source, layout.landing, layout.hazard, strict=True
        ):
            moves[:, source, landing] += hazards.value[:, hazard]
        matrices: Floats = unseen * (chains.ending & Ending.VISIT)[:, None, None]
        matrices[timed] += unseen[timed] @ moves
        return matrices

    def table(self, found: NDArray[Any], failed: NDArray[Any], names: list[str]) -> pd.DataFrame:
        """What was found for each record, in the order of the user's rows and with their index."""
        visits = self.visits
        if failed.any():
            raise ModelError(
                f"The rows of subject {listing(visits.ids[np.unique(visits.subject[failed])])} are "
                "impossible at these estimates. Loosen the fixed values and bounds, and fit again."
            )
        order = np.argsort(visits.row)
        index = visits.table.frame.index[visits.row[order]]
        known = {
            "subject": visits.ids[visits.subject[order]],
            "time": visits.time[order],
            "recorded": np.array(visits.codes.labels, dtype=object)[visits.code[order]],
        }
        table = pd.concat([pd.DataFrame(known), pd.DataFrame(found[order], columns=names)], axis=1)
        return table.set_axis(index)
