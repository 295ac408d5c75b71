"""The method of Platbrood et al.: iterative SCOPF, with outages on compressed networks."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints
from relax.benders.cuts import Cuts
from relax.benders.exact import WATCH, ExactMaster
from relax.benders.loop import Loop, Trial
from relax.benders.methods import COARSE, better, is_settled
from relax.defaults import SECURE_TOLERANCE
from relax.network.compression import Compressed, compress
from relax.network.levers import Levers, Moves
from relax.network.outages import Outage
from relax.network.response import respond
from relax.nonlinear.outages import OutageStart, OutageStates
from relax.nonlinear.program import Program, Solution
from relax.security.assessment import Assessment, Assessor
from relax.security.filters import not_dominated, violation_matrix

#: A bus is in the direct region if the outage moves its voltage, in pu, the angle across one of
#: its branches, in radians, or the flow of one, as a part of the rating, by more than this.
_VOLTAGE_CHANGE, _ANGLE_CHANGE, _FLOW_CHANGE = 0.005, 0.02, 0.05
#: A control is in the indirect region if its whole range moves a limit in play by this part of it.
_CONTROL_EFFECT, _MOST_CONTROLS = 0.05, 25
#: Each widening divides those thresholds by this. After the last, the state is not compressed.
_WIDENING, _WIDENINGS = 3.0, 3
_ROUNDS, _NEW_OUTAGES = 20, 25
#: No outage is added once the states in the master have this many nodes in all.
_MOST_NODES = 30_000


@dataclass
class CompressedMaster(ExactMaster):
    """The exact intact state, with outage states that are compressed anew at each centre.

    Attributes:
        level: How often the region of each outage in the master has been widened.
        regions: The rows of the buses that each kept in the last solve.
    """

    level: dict[int, int] = field(default_factory=dict)
    regions: dict[int, Ints] = field(default_factory=dict)
    nodes: int = 0

    def _written_nodes(self) -> int:
        return self.nodes

    def _solve_written(
        self, program: Program, centre: Trial, price: float
    ) -> tuple[Solution, Moves, Floats]:
        point, solver, intact = centre.assessment, self.assessor.solver, self.assessor.intact
        parts: dict[int, tuple[Compressed, OutageStates]] = {}
        with self.assessor.clock.phase("compress"):
            for k, x in sorted(self.assessor.states(point, np.array(self.written)).items()):
                moved, _ = solver.levers.apply(point.base, point.moves.get(k))
                active = active_region(self.assessor, point, k, x, self.level[k])
                small = compress(solver.response(k).circuit, x, moved, active)
                parts[k] = small, self._add_state(program, small, k, point, price)
                self.regions[k] = small.buses
        self.nodes = sum(len(small.circuit.nodes) for small, _ in parts.values())
        solution = self._solve_complementarity([states for _, states in parts.values()])

        moves, by_load, levers = {}, np.zeros(intact.layout.size + 1), solver.levers
        for k, (small, states) in parts.items():
            by_load[small.source[small.circuit.load_rows]] += states.load_prices(solution)
            # The levers outside the region stay where they were when it was made.
            moves[k] = point.moves.get(k, np.zeros(len(levers))).copy()
            chosen = np.split(states.moves(solution)[0], [len(states.levers.shifted)])
            own = np.split(moves[k], [len(levers.shifted)])
            for name, whole, values in zip(("shifted", "unbalanced"), own, chosen, strict=True):
                sources = small.source[getattr(states.levers, name)]
                place, source = np.nonzero(getattr(levers, name)[:, None] == sources)
                whole[place] = values[source]
        return solution, moves, by_load[intact.load_rows]

    def _add_state(
        self, program: Program, small: Compressed, k: int, point: Assessment, price: float
    ) -> OutageStates:
        """Add a compressed state, with its set points tied to those of the intact state."""
        solver, index = self.assessor.solver, self.model.state.index[0]
        base = index[small.source]
        new = np.flatnonzero(small.source < 0)
        start = (small.on_base @ point.base + small.offset)[new]
        base[new] = program.variables(-np.inf, np.inf, start).index
        terms = [(sp.eye_array(len(new)), base[new]), (-small.on_base[new], index)]
        program.constrain(small.offset[new], small.offset[new], linear=terms)
        response = respond(small.circuit.after(Outage("applied", ())))
        begin = OutageStart(response, small.x, k in point.unsolved, solver.outages[k].weight)
        levers = Levers.of(small.circuit, solver.pricing, [])
        return OutageStates(program, levers, base, [begin], price, WATCH)


def active_region(assessor: Assessor, point: Assessment, k: int, x: Floats, level: int) -> Flags:
    """Flag the buses that outage ``k`` affects, then those of the controls that affect them."""
    intact, state, limits = assessor.intact, assessor.solver.response(k).circuit, assessor.limits
    at, branches, buses = intact.layout, intact.branches, len(intact.network.buses)
    if level >= _WIDENINGS:
        return np.ones(buses, bool)
    scale, equations, change = _WIDENING**-level, assessor.solver.equations, x - point.base
    rows = np.flatnonzero(point.outage == k)
    limit, size = point.row[rows] // 2, limits.size(np.arange(len(branches)))
    flow = np.abs(equations.flows(state, x) - equations.flows(intact, point.base)).max(axis=0)
    angle = np.abs(change[at.va[branches.from_bus]] - change[at.va[branches.to_bus]])
    direct = (flow > scale * _FLOW_CHANGE * size) | (angle > scale * _ANGLE_CHANGE)
    direct |= (branches.in_service & ~state.branches.in_service) | np.isin(
        np.arange(len(size)), limit
    )
    active = np.abs(change[at.vm]) > scale * _VOLTAGE_CHANGE
    active[np.r_[branches.from_bus[direct], branches.to_bus[direct]]] = True
    active[limit[limits.is_voltage(limit)] - limits.first_entry] = True
    active[intact.units.bus[intact.units.in_service & ~state.units.in_service]] = True

    rows = rows[np.argsort(-point.excess[rows] / limits.size(limit))[:_MOST_CONTROLS]]
    entries, (lower, upper) = intact.set_points, intact.bounds
    slopes = assessor.gradients(point, rows, np.arange(len(rows)), 0.0)[:, : len(entries)]
    effect = (
        np.abs(slopes)
        * (upper - lower)[entries].clip(max=10)
        / limits.size(point.row[rows] // 2)[:, None]
    )
    effect = effect.max(axis=0, initial=0.0)
    strongest = np.argsort(-effect)[: int(_MOST_CONTROLS / scale)]
    chosen = np.isin(
        np.arange(at.size), entries[strongest[effect[strongest] > scale * _CONTROL_EFFECT]]
    )
    tapped = intact.network.taps.branch[chosen[at.tap] | chosen[at.shift]]
    places = [intact.units.bus[chosen[at.p]], intact.shunts.bus[chosen[at.shunt_b]]]
    places += [np.flatnonzero(chosen[at.vm]), branches.from_bus[tapped], branches.to_bus[tapped]]
    active[np.concatenate(places)] = True
    return active[:buses]


class _NoCuts:
    """An outage is either in the master or unknown to it."""

    def __init__(self, assessor: Assessor) -> None:
        self.none = Cuts.none(assessor.intact)

    def cuts(self, centre: Assessment, reach: float, skip: Collection[int] = ()) -> Cuts:
        return self.none

    def record(self, multipliers: Floats, trial: Assessment, reach: float) -> None:
        """There are no cuts to learn about."""


def solve_compressed(
    loop: Loop, exact: ExactMaster, start: Trial, regions: dict[int, Ints], compressing: bool
) -> tuple[Trial, str]:
    """Add the critical outages that are not dominated and not controllable, until there are none.

    Correcting a trial is the post-contingency OPF: an outage that its own moves relieve is
    controllable, and no longer critical.

    Args:
        regions: Receives the rows of the buses that each outage in the master kept.
    """
    loop.pool, radius = _NoCuts(loop.assessor), 1.0
    master = CompressedMaster(
        exact.model, exact.assessor, exact.price, exact.is_feasible, regions=regions
    )
    master.name = "compressed" if compressing else "full"
    best = latest = loop.correct(loop.announce(exact, start), COARSE)
    agrees = is_settled(best)
    for _ in range(_ROUNDS):
        fresh = _to_add(latest.assessment, master.written) if master.nodes < _MOST_NODES else []
        if not fresh and (agrees or (not master.written and latest.proposal.prices is not None)):
            return best, "solved"
        if loop.clock.remaining <= 0:
            return best, "time_limit"
        master.level |= dict.fromkeys(fresh, 0 if compressing else _WIDENINGS)
        master.written = sorted(master.level)
        trial = loop.step(master, latest, radius, best.merit)
        if trial is None:
            radius, agrees = radius / 4, False
            if radius < 1e-3:
                return best, "failed"
            continue
        before, latest = best.merit, loop.correct(trial, COARSE)
        best, own = better(best, latest), np.array(master.written, int)
        true = latest.proposal.cost + loop.price * latest.assessment.violation[own].sum()
        small = COARSE * abs(best.merit)
        agrees = true - trial.proposal.objective < small or radius < 1e-2
        if not agrees:
            for k in np.intersect1d(own, latest.assessment.beyond(SECURE_TOLERANCE)).tolist():
                master.level[k] += 1
        if not fresh and best.merit > before - small:
            radius, latest = radius / 3, best
    return best, "iteration_limit"


def _to_add(point: Assessment, written: Collection[int]) -> list[int]:
    """Return the worst of the critical outages that are not in the master and not dominated."""
    critical = np.setdiff1d(point.beyond(SECURE_TOLERANCE), list(written)).astype(int)
    unsolved = {k: least.violation for k, least in point.unsolved.items()}
    matrix = violation_matrix(len(point.violation), point.outage, point.row, point.excess, unsolved)
    picked = critical[not_dominated(matrix[critical])]
    return picked[np.argsort(-point.violation[picked], kind="stable")[:_NEW_OUTAGES]].tolist()
