"""Solve lists of outages, with the batched engine or the plain one. This is what a worker holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.arrays import Floats, Ints, rank_within
from relax.clock import Clock
from relax.network.circuit import Circuit
from relax.network.expansion import expand
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.response import Policy, Response, respond
from relax.powerflow.equations import Equations
from relax.powerflow.limits import NOTICEABLE_CHANGE, Limits
from relax.powerflow.newton import Flow, System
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


@dataclass
class Chunk:
    """What the power flow made of some outages.

    Attributes:
        violation: Per outage: the sum of its violations, or NaN if it did not converge.
        outage, row, excess: The sides of limits that are violated or near.
        states: The solved state vectors by outage, if they were asked for.
    """

    outages: Ints
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    states: dict[int, Floats] = field(default_factory=dict)


def choose_engine(intact: Circuit, outages: int, engine: str) -> str:
    """Resolve ``auto`` to ``batched`` or ``plain``."""
    at = intact.layout
    tail = 13 * len(at.converter_p) + len(at.dc_vm) + len(at.dc_current) + 7 * len(intact.line_from)
    suits = outages > _FEW_OUTAGES and tail <= _LARGEST_TAIL
    return engine if engine != "auto" else "batched" if suits else "plain"


class OutageSolver:
    """Solves the outages of one network, named by their positions in ``outages``."""

    def __init__(
        self,
        intact: Circuit,
        outages: Sequence[Outage],
        policy: Policy = Policy(),
        engine: str = "auto",
    ) -> None:
        self.intact, self.outages, self.policy = intact, outages, policy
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
        )

    @cached_property
    def engine(self) -> Engine:
        """The batched engine. Importing it loads numba."""
        from relax.powerflow.batched.engine import Engine

        return Engine(self.intact, self.policy, self.limits)

    def response(self, k: int) -> Response:
        """Return the rules of outage ``k``."""
        response = self._responses.get(k) or respond(
            self.intact.after(self.outages[k]), self.policy
        )
        if len(self._responses) < self.capacity // 4:
            self._responses[k] = response
        return response

    def flow(self, k: int, base: Floats, start: Floats | None = None) -> Flow | None:
        """Solve outage ``k`` with the plain solver. From a solved ``start`` that takes no step."""
        return System(self.equations, self.response(k), base).solve(start)

    def settle(self, k: int, base: Floats, seconds: float) -> Flow | LeastViolation:
        """Give an outage whose power flow failed to the subproblem, if there is time."""
        if seconds <= 0:
            return unmoved(self.equations, self.response(k).circuit, base)
        from relax.security.subproblem import least_violation

        least = least_violation(self.equations, self.response(k), base, Clock(seconds))
        return (self.flow(k, base, least.x) if least.mismatch < 1e-5 else None) or least

    def run_engine(self, outages: Ints, base: Floats, near: float, keep_states: bool) -> Sweep:
        """Return the batched engine's raw answer."""
        listed = [self.outages[k] for k in outages]
        return self.engine.solve(listed, base, (ALLOWANCE, 2 * ALLOWANCE, near), keep_states)

    def sweep(self, outages: Ints, base: Floats, near: float, keep_states: bool) -> Chunk:
        """Run the power flow for some outages.

        Args:
            near: Also report limits that are within this fraction of being violated.
        """
        if self.batched:
            raw = self.run_engine(outages, base, near, keep_states)
            position, row = raw.found[:2].astype(int)
            limits = row >= 0
            chunk = Chunk(
                outages,
                raw.violation(),
                outages[position[limits]],
                row[limits],
                raw.found[2, limits],
            )
            chunk.states = {
                int(outages[k]): raw.states[k] for k in np.flatnonzero(raw.solved() & keep_states)
            }
        else:
            flows = {int(k): self.flow(k, base) for k in outages}
            chunk = self.measure(flows, base, near)
            chunk.states = chunk.states if keep_states else {}
        within = chunk.excess <= ALLOWANCE
        keep = ~within | (rank_within(2 * chunk.row + within, -chunk.excess) < _NEAREST)
        chunk.outage, chunk.row, chunk.excess = (
            chunk.outage[keep],
            chunk.row[keep],
            chunk.excess[keep],
        )
        return chunk

    def measure(self, flows: dict[int, Flow | None], base: Floats, near: float) -> Chunk:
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
        return Chunk(
            np.array(list(flows), int),
            violation,
            outage.astype(int),
            row.astype(int),
            excess,
            states,
        )


def _rebuild(
    network: Network, outages: Sequence[Outage], policy: Policy, engine: str
) -> OutageSolver:
    return OutageSolver(expand(network), outages, policy, engine)
