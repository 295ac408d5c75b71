"""Differentiate the limits of some outages, by the set points and in their sparse form."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, among, complete
from relax.contingency.homotopy import margin_to_collapse
from relax.contingency.solver import OutageSolver
from relax.contingency.witness import LeastViolation
from relax.powerflow.sensitivity import adjoints
from relax.powerflow.sparse_gradients import SparseForm

#: In place of a row: the whole of an outage that has no power flow.
COLLAPSE = -1
_OUTAGES_PER_TASK = 16
#: The sparse rows of a round share so many terms, and each has a number of them in this range.
_ALL_TERMS = 8000
_TERMS_OF_A_ROW = (20, 200)


@dataclass(frozen=True, eq=False)
class Slopes:
    """One gradient in each row. The dense parts are in single precision, as they are large.

    Attributes:
        dense: By the set points, and then by the loads.
        sparse, dropped: By the intact state. On the intact equations their sum acts as ``dense``.
    """

    dense: Floats
    sparse: sp.csr_array
    dropped: Floats

    def __getitem__(self, rows: Ints | Flags) -> Slopes:
        return Slopes(self.dense[rows], self.sparse[rows], self.dropped[rows])

    @staticmethod
    def join(parts: Sequence[Slopes]) -> Slopes:
        """Put some below one another."""
        return Slopes(
            np.vstack([part.dense for part in parts]),
            sp.vstack([part.sparse for part in parts], format="csr"),
            np.vstack([part.dropped for part in parts]),
        )

    @staticmethod
    def flat(solver: OutageSolver, count: int) -> Slopes:
        """Return so many gradients of zero."""
        intact = solver.intact
        size = intact.layout.size
        dense = np.zeros((count, len(intact.set_points) + len(intact.load_rows)), np.float32)
        return Slopes(dense, sp.csr_array((count, size)), np.zeros((count, size), np.float32))


def slopes_at(
    evaluator: ContingencyEvaluator, point: Evaluation, outage: Ints, row: Ints, reach: float
) -> Slopes:
    """Return the gradient of each of some rows in its outage. ``outage`` must be sorted."""
    distinct = np.unique(outage)
    terms = int(np.clip(_ALL_TERMS // max(len(row), 1), *_TERMS_OF_A_ROW))
    tasks = []
    for first in range(0, len(distinct), _OUTAGES_PER_TASK):
        batch = distinct[first : first + _OUTAGES_PER_TASK]
        chosen = np.isin(outage, batch)
        known = (point.actions_at(batch), among(point.states, batch), among(point.unsolved, batch))
        tasks.append((point.base, *known, outage[chosen], row[chosen], reach, terms))
    return Slopes.join([Slopes.flat(evaluator.solver, 0), *evaluator.workers.map(_slopes, tasks)])


def _slopes(
    solver: OutageSolver,
    base: Floats,
    actions: CorrectiveActions,
    states: dict[int, Floats],
    unsolved: dict[int, LeastViolation],
    outage: Ints,
    row: Ints,
    reach: float,
    terms: int,
) -> Slopes:
    form = SparseForm(solver.equations, base, terms)
    states = complete(solver, outage, base, actions, states)
    parts = []
    for k in np.unique(outage).tolist():
        rows = row[outage == k]
        # At a singular point there is no derivative, and a flat cut claims nothing false.
        part = Slopes.flat(solver, len(rows))
        with suppress(KeyError, RuntimeError):
            if k in unsolved:
                system, flow, functions = margin_to_collapse(solver, k, base, unsolved[k])
            else:
                system = solver.system(k, base, actions.get(k))
                flow = system.flow_at(states[k])
                functions = solver.limits.gradient(system.response, flow, rows)
            found = adjoints(system, flow, functions, reach)
            sparse, dropped = form.rows(system.response.circuit, flow.x, functions, found)
            dense = found.by_set_points(solver.intact)
            part = Slopes(dense.astype(np.float32), sparse, dropped.astype(np.float32))
        parts.append(part)
    return Slopes.join(parts)
