"""Solve lists of outages, with the batched engine or the plain one. This is what a worker holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, sum_by
from relax.clock import Clock
from relax.errors import InputError
from relax.network.circuit import Circuit
from relax.network.expansion import expand
from relax.network.levers import Levers, Moves
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.pricing import Pricing
from relax.network.response import Policy, Response, respond
from relax.powerflow.equations import Equations
from relax.powerflow.limits import NOTICEABLE_CHANGE, Limits
from relax.powerflow.newton import Flow, System
from relax.security.homotopy import partial_outage
from relax.security.witness import LeastViolation, unmoved

if TYPE_CHECKING:
    from relax.powerflow.batched.data import Sweep
    from relax.powerflow.batched.engine import Engine

#: Violations are counted beyond this, in per unit. Masters aim for zero, so a step that falls a
#: hair short of its linearisation is not punished, and the checker still finds no violation.
ALLOWANCE = 5e-7
#: A limit is near if it is within this fraction of its size.
NEAR = 0.1
#: Of the outages of a chunk that bring a limit near without violating it, this many are reported.
_NEAREST = 3
#: Responses and states are kept while they hold no more than this many numbers.
KEPT_NUMBERS = 3_000_000
#: Up to this many outages, the plain solver is done before the compiled one would have loaded.
_FEW_OUTAGES = 40
#: The batched engine's dense part takes cubic time, so a dc grid beyond this many unknowns is left
#: to the plain solver.
_LARGEST_TAIL = 400
#: Beyond this many nodes the subproblem takes seconds, and a homotopy stands in for it.
_LARGEST_SUBPROBLEM = 400


@dataclass
class Chunk:
    """What the power flow made of some outages.

    Attributes:
        violation: Per outage: the charge on its violations and its move, or NaN if unsolved.
        outage, row, excess: The sides of limits that are violated or near.
        states: The solved state vectors by outage, if they were asked for.
    """

    outages: Ints
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    states: dict[int, Floats] = field(default_factory=dict)

    @staticmethod
    def join(parts: Sequence[Chunk]) -> Chunk:
        """Put chunks together."""
        names = ("outages", "violation", "outage", "row", "excess")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return Chunk(**arrays, states={k: x for part in parts for k, x in part.states.items()})


def choose_engine(intact: Circuit, outages: int, engine: str) -> str:
    """Resolve ``auto`` to ``batched`` or ``plain``."""
    at = intact.layout
    tail = 13 * len(at.converter_p) + len(at.dc_vm) + len(at.dc_current) + 7 * len(intact.line_from)
    suits = outages > _FEW_OUTAGES and tail <= _LARGEST_TAIL
    units = intact.units
    may_move = (units.participation > 0) | ("generators" in intact.network.corrective.reach)
    if len(intact.circles[0]) or np.any(units.in_service & (units.q_per_p != 0) & may_move):
        if engine == "batched":
            raise InputError(
                "The batched engine models neither capability circles nor dispatchable loads that "
                "move after an outage. Use 'plain'."
            )
        return "plain"
    return engine if engine != "auto" else "batched" if suits else "plain"


class OutageSolver:
    """Solves the outages of one network, named by their positions in ``outages``."""

    def __init__(
        self,
        intact: Circuit,
        outages: Sequence[Outage],
        policy: Policy = Policy(),
        engine: str = "auto",
        penalty: float | None = None,
    ) -> None:
        self.intact, self.outages, self.policy, self.penalty = intact, outages, policy, penalty
        self.pricing = Pricing.of(intact.network, penalty, len(outages))
        self.levers = Levers.of(intact, self.pricing, outages)
        self.batched = choose_engine(intact, len(outages), engine) == "batched"
        self.equations = Equations(intact)
        self.limits = Limits(self.equations)
        self.capacity = KEPT_NUMBERS // intact.layout.size
        self._responses: dict[int, Response] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the network to a worker, which works out the rest for itself."""
        return _rebuild, (
            self.intact.network,
            self.outages,
            self.policy,
            "batched" if self.batched else "plain",
            self.penalty,
        )

    @cached_property
    def engine(self) -> Engine:
        """The batched engine. Importing it loads numba."""
        from relax.powerflow.batched.engine import Engine

        return Engine(self.intact, self.policy, self.limits)

    @cached_property
    def intact_response(self) -> Response:
        """The rules with nothing lost."""
        return respond(self.intact, self.policy)

    def response(self, k: int) -> Response:
        """Return the rules of outage ``k``."""
        response = self._responses.get(k) or respond(
            self.intact.after(self.outages[k]), self.policy
        )
        if len(self._responses) < self.capacity // 4:
            self._responses[k] = response
        return response

    def system(self, k: int, base: Floats, move: Floats | None = None) -> System:
        """Return the plain solver's equations for outage ``k``, after a move of the levers."""
        return System(self.equations, self.response(k), *self.levers.apply(base, move))

    def flow(self, k: int, base: Floats, start: Floats | None = None) -> Flow | None:
        """Solve outage ``k`` with the plain solver. From a solved ``start`` that takes no step."""
        return self.system(k, base).solve(start)

    def settle(
        self, k: int, base: Floats, seconds: float, thorough: bool = False
    ) -> Flow | LeastViolation:
        """Give an outage whose power flow failed to the subproblem, if there is time.

        Args:
            thorough: Use Ipopt even on a large grid.
        """
        if seconds <= 0:
            return unmoved(self.equations, self.response(k).circuit, base)
        if len(self.intact.nodes) > _LARGEST_SUBPROBLEM and not thorough:
            return partial_outage(self, k, base)
        from relax.security.subproblem import least_violation

        least = least_violation(
            self.equations,
            self.levers,
            self.response(k),
            base,
            Clock(seconds),
            self.outages[k].weight,
        )
        is_solution = least.mismatch < 1e-5 or (self.pricing.official and least.move is not None)
        flow = self.system(k, base, least.move).solve(least.x) if is_solution else None
        return replace(flow, move=least.move) if flow else least

    def run_engine(
        self,
        outages: Ints,
        base: Floats,
        near: float,
        keep_states: bool,
        move: Floats | None = None,
    ) -> Sweep:
        """Return the batched engine's raw answer."""
        listed, tolerances = [self.outages[k] for k in outages], (ALLOWANCE, 2 * ALLOWANCE, near)
        moved, drawn = self.levers.apply(base, move)
        return self.engine.solve(listed, moved, tolerances, keep_states, drawn=drawn)

    def is_steep(self, row: Ints) -> Flags:
        """Say which rows are hard limits, which the search charges at the last slope."""
        return self.limits.is_voltage(row // 2) & self.pricing.official

    def charges(self, row: Ints, excess: Floats) -> tuple[Floats, Floats]:
        """Return the charge on the excess of some rows, and its slope."""
        pricing, steep = self.pricing, self.is_steep(row)
        return (
            np.where(steep, pricing.slopes[-1] * excess.clip(0), pricing.charge(excess)),
            np.where(steep, pricing.slopes[-1], pricing.slope(excess)),
        )

    def sweep(
        self,
        outages: Ints,
        base: Floats,
        near: float,
        keep_states: bool,
        moves: Moves | None = None,
    ) -> Chunk:
        """Run the power flow for some outages.

        Args:
            near: Also report limits that are within this fraction of being violated.
        """
        moves = moves or {}
        if self.batched:
            still = outages[~np.isin(outages, list(moves))]
            groups = [(np.array([k]), moves[k]) for k in outages.tolist() if k in moves]
            chunk = Chunk.join(
                [
                    self._batch(own, base, near, keep_states, move)
                    for own, move in [(still, None), *groups]
                    if own.size
                ]
            )
            chunk = self._charged(chunk, moves)
        else:
            flows = {k: self.system(k, base, moves.get(k)).solve() for k in outages.tolist()}
            chunk = self.measure(flows, base, near, moves)
            chunk.states = chunk.states if keep_states else {}
        within = chunk.excess <= ALLOWANCE
        keep = ~within | (rank_within(2 * chunk.row + within, -chunk.excess) < _NEAREST)
        keep |= np.isin(chunk.outage, list(moves))
        chunk.outage, chunk.row, chunk.excess = (
            chunk.outage[keep],
            chunk.row[keep],
            chunk.excess[keep],
        )
        return chunk

    def _batch(
        self, outages: Ints, base: Floats, near: float, keep_states: bool, move: Floats | None
    ) -> Chunk:
        raw = self.run_engine(outages, base, near, keep_states, move)
        position, row = raw.found[:2].astype(int)
        limits, kept = row >= 0, np.flatnonzero(raw.solved() & keep_states)
        states = {int(outages[k]): raw.states[k] for k in kept}
        found = (outages[position[limits]], row[limits], raw.found[2, limits])
        return Chunk(outages, raw.violation(), *found, states)

    def _charged(self, chunk: Chunk, moves: Moves) -> Chunk:
        """Replace each outage's sum of violations by their charge, where the two differ."""
        if self.pricing.official:
            worse = best_of_each(chunk.row // 2 * len(self.outages) + chunk.outage, chunk.excess)
            charge, _ = self.charges(chunk.row[worse], chunk.excess[worse] - ALLOWANCE)
            total = sum_by(chunk.outage[worse], charge, len(self.outages))[chunk.outages]
            chunk.violation = np.where(np.isnan(chunk.violation), np.nan, total)
        if moves:
            paid = [self.levers.charge(k, moves[k]) if k in moves else 0.0 for k in chunk.outages]
            chunk.violation = chunk.violation + paid
        return chunk

    def measure(
        self, flows: dict[int, Flow | None], base: Floats, near: float, moves: Moves
    ) -> Chunk:
        """Describe outages that the plain solver has solved, or has failed on."""
        before = self.limits.intact_excess(base)
        violation, found = np.full(len(flows), np.nan), [np.zeros((3, 0))]
        for position, (k, flow) in enumerate(flows.items()):
            if flow is not None:
                excess = self.limits.excess(self.response(k), flow).ravel()
                violation[position] = (excess.reshape(-1, 2).max(axis=1) - ALLOWANCE).clip(0).sum()
                rows = np.flatnonzero(
                    excess > -near * self.limits.size(np.arange(len(excess)) // 2)
                )
                moved = (
                    np.abs(excess[rows] - np.r_[before, np.inf][rows.clip(max=len(before))])
                    > NOTICEABLE_CHANGE
                )
                rows = rows[moved | (excess[rows] > ALLOWANCE)]
                found.append(np.array([np.full(len(rows), k), rows, excess[rows]]))
        outage, row, excess = np.hstack(found)
        states = {k: flow.x for k, flow in flows.items() if flow}
        outages = np.array(list(flows), int)
        chunk = Chunk(outages, violation, outage.astype(int), row.astype(int), excess, states)
        return self._charged(chunk, moves)


def _rebuild(
    network: Network, outages: Sequence[Outage], policy: Policy, engine: str, penalty: float | None
) -> OutageSolver:
    return OutageSolver(expand(network), outages, policy, engine, penalty)
