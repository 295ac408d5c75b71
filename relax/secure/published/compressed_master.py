"""A master whose contingency states are on compressed networks, after Platbrood et al. (2014)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints
from relax.circuit.compression import Compressed, compress
from relax.circuit.corrective_controls import CorrectiveActions, CorrectiveControls
from relax.circuit.response import respond
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.network.outages import Outage
from relax.nonlinear.outages import OutageStart, OutageStates
from relax.nonlinear.program import Program, Solution
from relax.secure.masters.exact import WATCH, ExactMaster
from relax.secure.masters.protocol import MasterProblem
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal

#: Each round starts near its answer and is checked by power flows, so one value of ε is enough.
_STAGES = (1e-3,)
#: A control is in the indirect region if its whole range moves a limit in play by this part of it.
_CONTROL_EFFECT = 0.05
_MOST_CONTROLS = 25
#: Each widening divides the thresholds by this. After the last, the state is not compressed.
_WIDENING = 3.0
WIDENINGS = 3


class Changes(NamedTuple):
    """What an outage must move for a bus to be in its direct region; see :class:`Compressed`."""

    voltage: float
    angle: float
    flow: float


@dataclass(kw_only=True)
class CompressedMaster(ExactMaster):
    """The exact intact state, with outage states that are compressed anew at each centre.

    Attributes:
        level: How often the region of each outage in the master has been widened.
        regions: The rows of the buses that each kept in the last solve.
    """

    changes: Changes
    stages: Sequence[float] = _STAGES
    level: dict[int, int] = field(default_factory=dict)
    regions: dict[int, Ints] = field(default_factory=dict)
    nodes: int = 0

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells its solves from another master's, in a checkpoint."""
        return (*super().identity, dict(self.level))

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Solve, and say which buses each state kept."""
        proposal = super().propose(problem)
        return proposal and replace(proposal, regions=dict(self.regions))

    def _explicit_nodes(self) -> int:
        return self.nodes

    def _solve_explicit(
        self, program: Program, centre: Trial, price: float
    ) -> tuple[Solution, CorrectiveActions, Floats]:
        point = centre.evaluation
        solver = self.evaluator.solver
        intact = self.evaluator.intact
        parts: dict[int, tuple[Compressed, OutageStates]] = {}
        with self.evaluator.clock.phase("compress"):
            for k, x in sorted(self.evaluator.states(point, np.array(self.explicit)).items()):
                moved, _ = solver.controls.apply(point.base, point.actions.get(k))
                active = active_region(self.evaluator, point, k, x, self.level[k], self.changes)
                small = compress(solver.response(k).circuit, x, moved, active)
                parts[k] = small, self._add_state(program, small, k, point, price)
                self.regions[k] = small.buses
        self.nodes = sum(len(small.circuit.nodes) for small, _ in parts.values())
        solution = self._solve_complementarity([states for _, states in parts.values()])

        actions = {}
        by_load = np.zeros(intact.layout.size + 1)
        controls = solver.controls
        for k, (small, states) in parts.items():
            by_load[small.source[small.circuit.load_rows]] += states.load_prices(solution)
            # The controls outside the region stay where they were when it was made.
            actions[k] = point.actions.get(k, np.zeros(len(controls))).copy()
            chosen = np.split(states.actions(solution)[0], [len(states.controls.shifted)])
            parts_of_action = np.split(actions[k], [len(controls.shifted)])
            for name, whole, values in zip(
                ("shifted", "unbalanced"), parts_of_action, chosen, strict=True
            ):
                sources = small.source[getattr(states.controls, name)]
                place, source = np.nonzero(getattr(controls, name)[:, None] == sources)
                whole[place] = values[source]
        return solution, actions, by_load[intact.load_rows]

    def _add_state(
        self, program: Program, small: Compressed, k: int, point: Evaluation, price: float
    ) -> OutageStates:
        """Add a compressed state, with its set points tied to those of the intact state."""
        solver = self.evaluator.solver
        index = self.model.state.index[0]
        base = index[small.source]
        new = np.flatnonzero(small.source < 0)
        start = (small.on_base @ point.base + small.offset)[new]
        base[new] = program.variables(-np.inf, np.inf, start).index
        terms = [(sp.eye_array(len(new)), base[new]), (-small.on_base[new], index)]
        program.constrain(small.offset[new], small.offset[new], linear=terms)
        response = respond(small.circuit.after(Outage("applied", ())))
        begin = OutageStart(response, small.x, k in point.unsolved, solver.outages[k].weight)
        controls = CorrectiveControls.of(small.circuit, solver.pricing, [])
        return OutageStates(program, controls, base, [begin], price, WATCH)


def active_region(
    evaluator: ContingencyEvaluator,
    point: Evaluation,
    k: int,
    x: Floats,
    level: int,
    changes: Changes,
) -> Flags:
    """Flag the buses that outage ``k`` affects, then those of the controls that affect them."""
    intact = evaluator.intact
    state = evaluator.solver.response(k).circuit
    limits = evaluator.limits
    at = intact.layout
    branches = intact.branches
    buses = len(intact.network.buses)
    if level >= WIDENINGS:
        return np.ones(buses, bool)
    scale = _WIDENING**-level
    equations = evaluator.solver.equations
    change = x - point.base
    rows = np.flatnonzero(point.outage == k)
    limit = point.limit[rows]
    size = limits.size(np.arange(len(branches)))
    flow = np.abs(equations.flows(state, x) - equations.flows(intact, point.base)).max(axis=0)
    angle = np.abs(change[at.va[branches.from_bus]] - change[at.va[branches.to_bus]])
    direct = (flow > scale * changes.flow * size) | (angle > scale * changes.angle)
    direct |= (branches.in_service & ~state.branches.in_service) | np.isin(
        np.arange(len(size)), limit
    )
    active = np.abs(change[at.vm]) > scale * changes.voltage
    active[np.r_[branches.from_bus[direct], branches.to_bus[direct]]] = True
    active[limit[limits.is_voltage(limit)] - limits.first_entry] = True
    active[intact.units.bus[intact.units.in_service & ~state.units.in_service]] = True

    rows = rows[np.argsort(-point.excess[rows] / limits.size(limit))[:_MOST_CONTROLS]]
    entries = intact.set_points
    lower, upper = intact.bounds
    slopes = evaluator.gradients(point, rows, np.arange(len(rows)), 0.0)[:, : len(entries)]
    effect = (
        np.abs(slopes)
        * (upper - lower)[entries].clip(max=10)
        / limits.size(point.limit[rows])[:, None]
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
