"""Solve every outage at one set of set points."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, scatter
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.homotopy import partial_gradient
from relax.contingency.ranking import violation_matrix
from relax.contingency.solver import NEAR, Chunk, OutageSolver
from relax.contingency.unsolved import settle_outages, settling_groups
from relax.contingency.witness import LeastViolation
from relax.powerflow.limits import limit_of
from relax.powerflow.newton import Flow
from relax.powerflow.sensitivity import set_point_gradients
from relax.run.settings import Settings
from relax.run.workers import Workers

#: A task holds about this many nodes over all of its outages, within these counts of outages.
_CHUNK_NODES = 600_000
_CHUNK_RANGE = (32, 256)
_PLAIN_CHUNK = 8
_GRADIENT_CHUNK = 24
_SUSPECTS_PER_LIMIT = 4

_T = TypeVar("_T")


class OutOfTimeError(Exception):
    """The time was up before a sweep had ended."""


class CollapseError(Exception):
    """So many outages have no power flow that the point is not worth evaluating."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Outages at one intact state.

    Attributes:
        outages: Those that were solved.
        violation: Per outage: the charge on its violations and its action. 0 if it was left out.
        outage, row, excess: The sides of limits that are violated or near, as numbered by
            :class:`~relax.powerflow.limits.Limits`, and how far beyond the limit each is.
        unsolved: For the outages with no power flow solution, the subproblem's answer.
        states: State vectors: all of them on a small case, else those that were hard to find.
    """

    base: Floats
    outages: Ints
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    unsolved: dict[int, LeastViolation]
    states: dict[int, Floats] = field(repr=False)
    actions: CorrectiveActions = field(repr=False)

    @cached_property
    def limit(self) -> Ints:
        """The limit that each ``row`` is a side of."""
        return limit_of(self.row)

    @cached_property
    def side(self) -> Ints:
        """Which side of its limit each ``row`` is: 0 or 1."""
        return self.row - 2 * self.limit

    @property
    def nearest(self) -> Ints:
        """The outage that comes nearest to each limit, as it is the next to violate it."""
        return self.outage[best_of_each(self.row, self.excess)]

    @property
    def critical(self) -> Ints:
        """Those outages, and the ones that are violated."""
        return np.union1d(np.flatnonzero(self.violation), self.nearest)

    @property
    def suspects(self) -> Ints:
        """The few worst outages for each limit, and those with an action or with no solution."""
        worst = self.outage[rank_within(self.row, -self.excess) < _SUSPECTS_PER_LIMIT]
        return np.union1d(worst, np.array([*self.unsolved, *self.actions], int))

    def only(self, outages: Ints) -> Evaluation:
        """Return the part that is about some of the outages."""
        rows = np.isin(self.outage, outages)
        return Evaluation(
            self.base,
            outages,
            self.violation * np.isin(np.arange(len(self.violation)), outages),
            self.outage[rows],
            self.row[rows],
            self.excess[rows],
            among(self.unsolved, outages),
            among(self.states, outages),
            among(self.actions, outages),
        )

    def with_rows(self, rows: Flags) -> Evaluation:
        """Return this with only some of its sides of limits."""
        return replace(self, outage=self.outage[rows], row=self.row[rows], excess=self.excess[rows])

    def joined(self, other: Evaluation) -> Evaluation:
        """Return this together with other outages at the same state."""
        return Evaluation(
            self.base,
            np.union1d(self.outages, other.outages),
            self.violation + other.violation,
            np.r_[self.outage, other.outage],
            np.r_[self.row, other.row],
            np.r_[self.excess, other.excess],
            self.unsolved | other.unsolved,
            self.states | other.states,
            self.actions | other.actions,
        )

    def violation_matrix(self) -> sp.csr_array:
        """Return the violation of each limit in each outage."""
        unsolved = {k: least.violation for k, least in self.unsolved.items()}
        return violation_matrix(len(self.violation), self.outage, self.row, self.excess, unsolved)

    def actions_at(self, outages: Ints) -> CorrectiveActions:
        """Return the actions of those of some outages that have one."""
        return among(self.actions, outages)

    def beyond(self, tolerance: float) -> Ints:
        """Return the outages that exceed a limit by over ``tolerance``, or have no solution."""
        unsolved = [k for k, least in self.unsolved.items() if least.violation > tolerance]
        return np.union1d(self.outage[self.excess > tolerance], np.array(unsolved, int))


def among(values: dict[int, _T], outages: Ints) -> dict[int, _T]:
    """Return the values of those of some outages that have one."""
    return {k: values[k] for k in outages.tolist() if k in values}


def chunks(solver: OutageSolver, outages: Ints) -> list[Ints]:
    """Cut outages into tasks. The cut does not depend on the workers, so neither do the results."""
    size = (
        int(np.clip(_CHUNK_NODES // len(solver.intact.nodes), *_CHUNK_RANGE)) // 4 * 4
        if solver.batched
        else _PLAIN_CHUNK
    )
    return [outages[first : first + size] for first in range(0, len(outages), size)]


class ContingencyEvaluator:
    """Evaluates outages: by power flow, and by the subproblem where that fails.

    Attributes:
        tick: Called with the number of outages done and their total.
        settings: Those of the run, for the search that it serves.
    """

    def __init__(
        self,
        workers: Workers[OutageSolver],
        tick: Callable[[int, int], None] = lambda done, total: None,
        settings: Settings = Settings(),
    ) -> None:
        self.settings = settings
        self.workers = workers
        self.solver = workers.resident
        self.clock = workers.clock
        self.tick = tick
        self.intact = self.solver.intact
        self.outages = self.solver.outages
        self.limits = self.solver.limits

    def weighted_violation(self, point: Evaluation, weights: Floats) -> float:
        """Return the weighted sum of the violations. What the actions cost is not weighted."""
        paid = np.zeros(len(self.outages))
        for k, action in point.actions_at(np.flatnonzero(weights != 1)).items():
            paid[k] = self.solver.controls.charge(k, action)
        return float((weights * point.violation + (1 - weights) * paid).sum())

    def evaluate(
        self,
        base: Floats,
        stoppable: bool = False,
        actions: CorrectiveActions | None = None,
        most_failures: float = np.inf,
        outages: Ints | None = None,
    ) -> Evaluation:
        """Solve some outages, by default all.

        Raises:
            OutOfTimeError: If ``stoppable``, and the time runs out first.
            CollapseError: If the power flow fails in more than ``most_failures`` outages.
        """
        solver = self.solver
        outages = np.arange(len(self.outages)) if outages is None else outages
        keep = len(outages) <= self.solver.capacity
        actions = among(actions or {}, outages)
        tasks = [(own, base, NEAR, keep, among(actions, own)) for own in chunks(solver, outages)]
        parts: list[Chunk] = []
        failed: list[int] = []
        with self.clock.phase("screen"):
            for chunk in self.workers.map(
                OutageSolver.sweep, tasks, compiled=solver.batched, stoppable=stoppable
            ):
                parts.append(chunk)
                self.tick(sum(len(part.outages) for part in parts), len(outages))
                failed += chunk.outages[np.isnan(chunk.violation)].tolist()
                if len(failed) > most_failures:
                    raise CollapseError
            unsettled = [
                (group, base, self.clock)
                for group in settling_groups(solver, np.array(failed, int))
            ]
            answers = list(self.workers.map(settle_outages, unsettled, stoppable=True))
            if stoppable and (len(parts) < len(tasks) or (failed and self.clock.remaining <= 0)):
                raise OutOfTimeError
            answers += [settle_outages(solver, *task) for task in unsettled[len(answers) :]]
            settled = {k: found for answer in answers for k, found in answer.items()}
            actions = {k: action for k, action in actions.items() if k not in settled}
            flows = {k: s for k, s in settled.items() if isinstance(s, Flow)}
            actions |= {k: flow.action for k, flow in flows.items() if flow.action is not None}
            parts.append(solver.measure(dict(flows), base, NEAR, actions))
            actions |= {k: s.action for k, s in settled.items() if s.action is not None}
        unsolved = {k: s for k, s in settled.items() if isinstance(s, LeastViolation)}
        violation = np.zeros(len(self.outages))
        whole = Chunk.join(parts)
        for part in parts:
            violation[part.outages] = part.violation
        violation[list(unsolved)] = [least.violation for least in unsolved.values()]
        states = whole.states | {k: least.x for k, least in unsolved.items()}
        return Evaluation(
            base,
            outages,
            violation,
            whole.outage,
            whole.row,
            whole.excess,
            unsolved,
            states,
            actions,
        )

    def states(self, evaluation: Evaluation, outages: Ints) -> dict[int, Floats]:
        """Return some outages' state vectors, solving again for those that were not kept."""
        known = among(evaluation.states, outages)
        found = complete(self.solver, outages, evaluation.base, evaluation.actions, known)
        return {
            k: np.where(self.solver.response(k).circuit.live, x, self.intact.idle)
            for k, x in found.items()
        }

    def unsolved_gradients(self, point: Evaluation, outages: Ints) -> Floats:
        """Differentiate the violation of some outages with no power flow, as for the limits."""
        known = {k: point.unsolved[k].gradient for k in outages.tolist()}
        missing = [k for k, gradient in known.items() if gradient is None]
        tasks = [(k, point.base, point.unsolved[k]) for k in missing]
        known |= dict(zip(missing, self.workers.map(partial_gradient, tasks), strict=True))
        width = len(self.intact.set_points) + len(self.intact.load_rows)
        return np.array(list(known.values())).reshape(len(outages), width)

    def gradients(
        self,
        point: Evaluation,
        rows: Ints,
        target: Ints,
        reach: float,
        weight: Floats | None = None,
        within: Ints | None = None,
    ) -> Floats:
        """Differentiate some of a point's rows by the set points, then by the loads.

        Each gradient is multiplied by its ``weight`` and added into row ``target`` of the answer.

        Args:
            within: For each row, an outage to differentiate it in instead of its own.
        """
        tasks = []
        outage = point.outage[rows] if within is None else within
        row = point.row[rows]
        weight = np.ones(len(rows)) if weight is None else weight
        distinct = np.unique(outage)
        for first in range(0, len(distinct), _GRADIENT_CHUNK):
            own = distinct[first : first + _GRADIENT_CHUNK]
            mine = np.isin(outage, own)
            known = among(point.states, own)
            wanted = (outage[mine], row[mine], target[mine], weight[mine])
            tasks.append((point.base, point.actions_at(own), known, *wanted, reach))
        total = np.zeros(
            (target.max(initial=-1) + 1, len(self.intact.set_points) + len(self.intact.load_rows))
        )
        for targets, sums in self.workers.map(sum_gradients, tasks):
            total[targets] += sums
        return total


def complete(
    solver: OutageSolver,
    outages: Ints,
    base: Floats,
    actions: CorrectiveActions,
    known: dict[int, Floats],
) -> dict[int, Floats]:
    """Add to the ``known`` states those of the other outages whose power flow converges."""
    missing = np.setdiff1d(outages, list(known)).astype(int)
    return known | (solver.sweep(missing, base, 0.0, True, actions).states if missing.size else {})


def sum_gradients(
    solver: OutageSolver,
    base: Floats,
    actions: CorrectiveActions,
    states: dict[int, Floats],
    outage: Ints,
    row: Ints,
    target: Ints,
    weight: Floats,
    reach: float,
) -> tuple[Ints, Floats]:
    """Return the targets that occur, and the weighted sum of the gradients of each."""
    intact = solver.intact
    targets, place = np.unique(target, return_inverse=True)
    sums = np.zeros((len(targets), len(intact.set_points) + len(intact.load_rows)))
    for k, start in complete(solver, outage, base, actions, states).items():
        system = solver.system(k, base, actions.get(k))
        own = outage == k
        # At a singular point there is no derivative, and a flat cut claims nothing false.
        flow = system.flow_at(start)
        if own.any():
            with suppress(RuntimeError):
                partial = solver.limits.gradient(system.response, flow, row[own])
                places, local = np.unique(place[own], return_inverse=True)
                summed = scatter(local, len(places), weight[own]) @ partial
                sums[places] += set_point_gradients(system, flow, summed, reach)
    return targets, sums
