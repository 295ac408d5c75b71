"""Solve every outage at one set of set points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from relax.arrays import Floats, Ints
from relax.clock import Clock
from relax.network.circuit import Circuit
from relax.network.outages import Outage
from relax.network.response import Policy, Response, respond
from relax.powerflow.equations import Equations
from relax.powerflow.limits import Limits
from relax.powerflow.newton import Flow, System
from relax.powerflow.sensitivity import set_point_gradients
from relax.security.subproblem import LeastViolation, least_violation

#: Violations are counted beyond this, in per unit. Masters aim for zero, so a step that falls a
#: hair short of its linearisation is not punished, and the checker still finds no violation.
_ALLOWANCE = 5e-7
#: A limit is near if it is within this fraction of its size.
_NEAR = 0.1
#: Responses and solved states are kept while they hold no more than this many numbers.
_KEPT_NUMBERS = 3_000_000


@dataclass(frozen=True, eq=False)
class Assessment:
    """All outages at one intact state.

    Attributes:
        violation: Per outage: the sum of its violations, in per unit.
        outage, row, excess: The sides of limits that are violated or near, as numbered by
            :class:`~relax.powerflow.limits.Limits`, and how far beyond the limit each is.
        unsolved: For the outages with no power flow solution, the subproblem's answer.
    """

    base: Floats
    violation: Floats
    outage: Ints
    row: Ints
    excess: Floats
    unsolved: dict[int, LeastViolation]
    flows: dict[int, Flow] = field(repr=False)

    def count_beyond(self, tolerance: float) -> int:
        """Count the outages that exceed a limit by over ``tolerance``, or have no solution."""
        unsolved = {k for k, least in self.unsolved.items() if least.violation > tolerance}
        return len(unsolved.union(self.outage[self.excess > tolerance].tolist()))


class Assessor:
    """Solves the outages of one network: by power flow, and by the subproblem where that fails.

    Args:
        tick: Called with the number of outages done and their total.
    """

    def __init__(
        self,
        intact: Circuit,
        outages: Sequence[Outage],
        clock: Clock,
        policy: Policy = Policy(),
        tick: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.intact, self.outages, self.clock, self.policy, self.tick = (
            intact,
            outages,
            clock,
            policy,
            tick,
        )
        self.equations = Equations(intact)
        self.limits = Limits(self.equations)
        self._capacity = _KEPT_NUMBERS // intact.layout.size
        self._responses: dict[int, Response] = {}

    def response(self, k: int) -> Response:
        """Return the rules of outage ``k``."""
        response = self._responses.get(k) or respond(
            self.intact.after(self.outages[k]), self.policy
        )
        if len(self._responses) < self._capacity:
            self._responses[k] = response
        return response

    def solve(self, k: int, base: Floats) -> Flow | LeastViolation:
        """Solve outage ``k``."""
        system = System(self.equations, self.response(k), base)
        flow = system.solve()
        if flow is not None:
            return flow
        least = least_violation(self.equations, system.response, base, self.clock)
        return (system.solve(least.x) if least.mismatch < 1e-5 else None) or least

    def state(self, assessment: Assessment, k: int) -> Flow | LeastViolation:
        """Return outage ``k`` as it was assessed, solving it again if it was not kept."""
        return (
            assessment.unsolved.get(k) or assessment.flows.get(k) or self.solve(k, assessment.base)
        )

    def assess(self, base: Floats) -> Assessment:
        """Solve every outage."""
        count = len(self.outages)
        violation, unsolved, flows = np.zeros(count), {}, {}
        outages, rows = [np.zeros(0, int)], [np.zeros(0, int)]
        excesses: list[Floats] = [np.zeros(0)]
        with self.clock.phase("screen"):
            for k in range(count):
                state = self.solve(k, base)
                self.tick(k + 1, count)
                if isinstance(state, LeastViolation):
                    unsolved[k], violation[k] = state, state.violation
                    continue
                if k < self._capacity:
                    flows[k] = state
                excess = self.limits.excess(self.response(k), state)
                violation[k] = (excess.max(axis=1) - _ALLOWANCE).clip(0).sum()
                near = np.flatnonzero(
                    excess > -_NEAR * self.limits.size(np.arange(len(excess)))[:, None]
                )
                outages.append(np.full(len(near), k))
                rows.append(near)
                excesses.append(excess.ravel()[near])
        outage, row = np.concatenate(outages), np.concatenate(rows)
        return Assessment(base, violation, outage, row, np.concatenate(excesses), unsolved, flows)

    def gradients(self, assessment: Assessment, k: int, rows: Ints, reach: float) -> Floats:
        """Differentiate some of outage ``k``'s rows by the set points, then by the loads."""
        flow, response = self.state(assessment, k), self.response(k)
        assert isinstance(flow, Flow)
        system = System(self.equations, response, assessment.base)
        try:
            return set_point_gradients(
                system, flow, self.limits.gradient(response, flow, rows), reach
            )
        except RuntimeError:
            # At a singular point there is no derivative, and a flat cut claims nothing false.
            return np.zeros((len(rows), len(self.intact.set_points) + len(self.intact.load_rows)))
