"""Solve every outage at one set of set points."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from relax.arrays import Floats, Ints, scatter
from relax.network.levers import Moves
from relax.powerflow.newton import Flow
from relax.powerflow.sensitivity import set_point_gradients
from relax.run.workers import Workers
from relax.security.solver import NEAR, Chunk, OutageSolver
from relax.security.witness import LeastViolation

#: A task holds about this many nodes over all of its outages, within these counts of outages.
_CHUNK_NODES, _CHUNK_RANGE = 600_000, (32, 256)
_PLAIN_CHUNK, _GRADIENT_CHUNK = 8, 24


class OutOfTimeError(Exception):
    """The time was up before a sweep had ended."""


class CollapseError(Exception):
    """So many outages have no power flow that the point is not worth assessing."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """Outages at one intact state.

    Attributes:
        violation: Per outage: the charge on its violations and its move. 0 if it was left out.
        outage, row, excess: The sides of limits that are violated or near, as numbered by
            :class:`~relax.powerflow.limits.Limits`, and how far beyond the limit each is.
        unsolved: For the outages with no power flow solution, the subproblem's answer.
        states: State vectors: all of them on a small case, else those that were hard to find.
    """

    base: Floats
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    unsolved: dict[int, LeastViolation]
    states: dict[int, Floats] = field(repr=False)
    moves: Moves = field(repr=False)

    def moves_of(self, outages: Ints) -> Moves:
        """Return the moves of those of some outages that have one."""
        return among(self.moves, outages)

    def beyond(self, tolerance: float) -> Ints:
        """Return the outages that exceed a limit by over ``tolerance``, or have no solution."""
        unsolved = [k for k, least in self.unsolved.items() if least.violation > tolerance]
        return np.union1d(self.outage[self.excess > tolerance], np.array(unsolved, int))


def among(vectors: dict[int, Floats], outages: Ints) -> dict[int, Floats]:
    """Return the vectors of those of some outages that have one."""
    return {k: vectors[k] for k in outages.tolist() if k in vectors}


def chunks(solver: OutageSolver, outages: Ints) -> list[Ints]:
    """Cut outages into tasks. The cut does not depend on the workers, so neither do the results."""
    size = (
        int(np.clip(_CHUNK_NODES // len(solver.intact.nodes), *_CHUNK_RANGE)) // 4 * 4
        if solver.batched
        else _PLAIN_CHUNK
    )
    return [outages[first : first + size] for first in range(0, len(outages), size)]


class Assessor:
    """Assesses outages: by power flow, and by the subproblem where that fails.

    Attributes:
        active: The outages that are assessed. A filter may leave some out for a while.
        tick: Called with the number of outages done and their total.
    """

    def __init__(
        self,
        workers: Workers[OutageSolver],
        tick: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.workers, self.solver, self.clock, self.tick = (
            workers,
            workers.resident,
            workers.clock,
            tick,
        )
        self.intact, self.outages, self.limits = (
            self.solver.intact,
            self.solver.outages,
            self.solver.limits,
        )
        self.active: Ints = np.arange(len(self.outages))

    def assess(
        self,
        base: Floats,
        stoppable: bool = False,
        moves: Moves | None = None,
        most_failures: float = np.inf,
    ) -> Assessment:
        """Solve every active outage.

        Raises:
            OutOfTimeError: If ``stoppable``, and the time runs out first.
            CollapseError: If the power flow fails in more than ``most_failures`` outages.
        """
        solver, keep = self.solver, len(self.active) <= self.solver.capacity
        moves = among(moves or {}, self.active)
        tasks = [(own, base, NEAR, keep, among(moves, own)) for own in chunks(solver, self.active)]
        parts: list[Chunk] = []
        failed: list[int] = []
        with self.clock.phase("screen"):
            for chunk in self.workers.map(
                OutageSolver.sweep, tasks, compiled=solver.batched, stoppable=stoppable
            ):
                parts.append(chunk)
                self.tick(sum(len(part.outages) for part in parts), len(self.active))
                failed += chunk.outages[np.isnan(chunk.violation)].tolist()
                if len(failed) > most_failures:
                    raise CollapseError
            answers = list(
                self.workers.map(
                    OutageSolver.settle,
                    [(k, base, self.clock.remaining) for k in failed],
                    stoppable=True,
                )
            )
            if stoppable and (len(parts) < len(tasks) or (failed and self.clock.remaining <= 0)):
                raise OutOfTimeError
            answers += [solver.settle(k, base, 0.0) for k in failed[len(answers) :]]
            settled = dict(zip(failed, answers, strict=True))
            moves = {k: move for k, move in moves.items() if k not in settled}
            flows = {k: s for k, s in settled.items() if isinstance(s, Flow)}
            moves |= {k: flow.move for k, flow in flows.items() if flow.move is not None}
            parts.append(solver.measure(dict(flows), base, NEAR, moves))
            moves |= {k: s.move for k, s in settled.items() if s.move is not None}
        unsolved = {k: s for k, s in settled.items() if isinstance(s, LeastViolation)}
        violation, whole = np.zeros(len(self.outages)), Chunk.join(parts)
        for part in parts:
            violation[part.outages] = part.violation
        violation[list(unsolved)] = [least.violation for least in unsolved.values()]
        states = whole.states | {k: least.x for k, least in unsolved.items()}
        return Assessment(
            base, violation, whole.outage, whole.row, whole.excess, unsolved, states, moves
        )

    def states(self, assessment: Assessment, outages: Ints) -> dict[int, Floats]:
        """Return some outages' state vectors, solving again for those that were not kept."""
        known = among(assessment.states, outages)
        found = complete(self.solver, outages, assessment.base, assessment.moves, known)
        return {
            k: np.where(self.solver.response(k).circuit.live, x, self.intact.idle)
            for k, x in found.items()
        }

    def gradients(
        self,
        point: Assessment,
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
        tasks, outage, row = [], point.outage[rows] if within is None else within, point.row[rows]
        weight = np.ones(len(rows)) if weight is None else weight
        distinct = np.unique(outage)
        for first in range(0, len(distinct), _GRADIENT_CHUNK):
            own = distinct[first : first + _GRADIENT_CHUNK]
            mine, known = np.isin(outage, own), among(point.states, own)
            wanted = (outage[mine], row[mine], target[mine], weight[mine])
            tasks.append((point.base, point.moves_of(own), known, *wanted, reach))
        total = np.zeros(
            (target.max(initial=-1) + 1, len(self.intact.set_points) + len(self.intact.load_rows))
        )
        for targets, sums in self.workers.map(sum_gradients, tasks):
            total[targets] += sums
        return total


def complete(
    solver: OutageSolver, outages: Ints, base: Floats, moves: Moves, known: dict[int, Floats]
) -> dict[int, Floats]:
    """Add to the ``known`` states those of the other outages whose power flow converges."""
    missing = np.setdiff1d(outages, list(known)).astype(int)
    return known | (solver.sweep(missing, base, 0.0, True, moves).states if missing.size else {})


def sum_gradients(
    solver: OutageSolver,
    base: Floats,
    moves: Moves,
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
    for k, start in complete(solver, outage, base, moves, states).items():
        system, own = solver.system(k, base, moves.get(k)), outage == k
        # At a singular point there is no derivative, and a flat cut claims nothing false.
        flow = system.flow_at(start)
        if own.any():
            with suppress(RuntimeError):
                partial = solver.limits.gradient(system.response, flow, row[own])
                places, local = np.unique(place[own], return_inverse=True)
                summed = scatter(local, len(places), weight[own]) @ partial
                sums[places] += set_point_gradients(system, flow, summed, reach)
    return targets, sums
