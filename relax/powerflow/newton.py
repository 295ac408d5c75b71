"""Newton's method on the physical equations and the response rules together.

The unknowns are a state ``x``, and a signal Δ and a shortfall per balancing group. Each rule is in
one of three regimes: obeyed, at its lower limit or at its upper limit. Regimes change both ways
between steps until the whole system holds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from relax.arrays import Flags, Floats, Ints, join_entries, sum_by
from relax.circuit.response import Response
from relax.powerflow.equations import Equations

TOLERANCE = 1e-9
#: Rounding in very stiff branches can stall the residual above ``TOLERANCE``, but not above this.
STALL_TOLERANCE = 1e-7
#: The most that one step may change a voltage, in pu, and an angle difference, in radians.
VOLTAGE_STEP = 0.2
_ANGLE_STEP = 0.8
LOWEST_VOLTAGE = 0.3
HIGHEST_VOLTAGE = 2.0
#: A diagonal entry is the pivot if it is at least this part of the largest in its column.
_PIVOT_SHARE = 0.1


@dataclass(frozen=True)
class _Strategy:
    """When regimes may change, and how many steps are allowed."""

    switch_below: float
    steps: int
    worst_only: bool = False


#: Switching early is fast but can cycle. Switching a few at a time, once converged, rarely does.
_STRATEGIES = (_Strategy(0.5, 25), _Strategy(1e-4, 120, worst_only=True))


@dataclass
class Flow:
    """A solved state.

    Attributes:
        delta, shortfall: Per balancing group. A shortfall means that the equations have no
            solution under the rules, and is the power that is missing.
        regime: Per rule: -1 at its lower limit, 1 at its upper limit, else 0.
        action: The corrective action that the subproblem chose for it, if any.
    """

    x: Floats
    delta: Floats
    shortfall: Floats
    regime: Ints
    action: Floats | None = None


@dataclass(frozen=True, eq=False)
class Factorisation:
    """The factors of a Jacobian whose rows and columns were each moved to their ``place``."""

    factors: SuperLU
    place: Ints

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        """Solve with the Jacobian, or with its transpose if ``trans`` is ``"T"``."""
        moved = np.empty_like(right)
        moved[self.place] = right
        solution: Floats = self.factors.solve(moved, trans)[self.place]
        return solution


class System:
    """The square system of one state. Its rows are the layout's, then two for each group.

    Args:
        base: The intact state, whose set points the rules refer to.
        drawn: Power drawn beyond the load, by equation row.
    """

    def __init__(
        self, equations: Equations, response: Response, base: Floats, drawn: Floats | None = None
    ) -> None:
        self.equations = equations
        self.response = response
        self.base = base
        self.drawn = 0.0 if drawn is None else drawn
        circuit = response.circuit
        balancing = response.balancing
        groups = response.group_count
        size = circuit.layout.size
        self.deltas = size + np.arange(groups)
        self.shortfalls = size + groups + np.arange(groups)
        self.size = size + 2 * groups
        self.physical = np.zeros(size, bool)
        self.physical[circuit.equations] = True
        self.dead = np.flatnonzero(~circuit.live)
        rules = response.on_state.tocoo()
        anchor = response.anchor.tocoo()
        spread = response.spread.tocoo()
        self.rule_of_term = np.r_[rules.row, response.member_rule]
        self.rule_terms = np.r_[rules.data, -balancing.share]
        rows, columns, self.fixed_terms = join_entries(
            [
                (self.dead, self.dead, 1.0),
                (self.deltas[anchor.row], anchor.col, anchor.data),
                (spread.row, self.shortfalls[spread.col], -spread.data),
            ]
        )
        self.stated = self.physical[equations.rows]
        self.rows = np.r_[
            equations.rows[self.stated],
            rows,
            response.entry[self.rule_of_term],
            response.entry,
            self.shortfalls,
            self.shortfalls,
        ]
        self.columns = np.r_[
            equations.columns[self.stated],
            columns,
            rules.col,
            self.deltas[balancing.group],
            response.entry,
            self.deltas,
            self.shortfalls,
        ]

    def solve(self, start: Floats | None = None) -> Flow | None:
        """Solve from ``start``, or else from ``base``. Failure returns None and proves nothing."""
        for strategy in _STRATEGIES:
            with np.errstate(all="ignore"):
                flow = self._iterate(
                    self.base if start is None else start, strategy, start is not None
                )
            if flow is not None:
                return flow
        return None

    def factorise(self, x: Floats, regime: Ints) -> Factorisation:
        """Factor the Jacobian. A group with no free member has its Δ pinned, else its shortfall."""
        free = regime == 0
        spent = self.spent(regime)
        physics = self.equations.jacobian(self.response.circuit, x)[self.stated]
        values = np.concatenate(
            [
                physics,
                self.fixed_terms,
                self.rule_terms * free[self.rule_of_term],
                ~free,
                spent,
                ~spent,
            ]
        )
        place = np.r_[self.equations.elimination_place, self.deltas, self.shortfalls]
        entries = (values, (place[self.rows], place[self.columns]))
        matrix = sp.csc_array(entries, shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return Factorisation(splu(matrix, "NATURAL", _PIVOT_SHARE, relax=1, panel_size=1), place)

    def spent(self, regime: Ints) -> Flags:
        """Which groups have no member left that can move."""
        response = self.response
        return (
            sum_by(
                response.balancing.group, regime[response.member_rule] == 0, response.group_count
            )
            == 0
        )

    def flow_at(self, x: Floats, is_solved: bool = True) -> Flow:
        """Return a state with the signals and the regimes that it shows, taking no step."""
        response = self.response
        circuit = self.response.circuit
        groups = self.response.group_count
        x = np.where(circuit.live, x, circuit.idle)
        flow = Flow(
            x, np.zeros(groups), np.zeros(groups), (response.lower == response.upper).astype(int)
        )
        if is_solved:
            self._rebalance(flow)
        error = response.error(x, flow.delta, self.base) * response.switches
        error[response.member_rule] = 0.0
        flow.regime[(error < -1e-6) & (x[response.entry] > response.upper - 1e-6)] = 1
        flow.regime[(error > 1e-6) & (x[response.entry] < response.lower + 1e-6)] = -1
        return flow

    def _iterate(self, start: Floats, strategy: _Strategy, may_be_solved: bool) -> Flow | None:
        circuit = self.response.circuit
        flow = self.flow_at(start, may_be_solved)
        at = circuit.layout
        x = flow.x
        voltages = np.r_[at.vm, at.dc_vm]
        ends = self.equations.flow_entries[circuit.branches.in_service]
        previous = np.inf
        since_switch = 0
        for count in range(strategy.steps):
            residual = self._residual(flow)
            size = np.abs(residual).max()
            if (
                may_be_solved
                and not count
                and size < STALL_TOLERANCE
                and not self._switch(flow, False)
            ):
                return flow
            if count and size < strategy.switch_below and self._switch(flow, strategy.worst_only):
                residual = self._residual(flow)
                since_switch = 0
                size = np.abs(residual).max()
            if count and size < (
                STALL_TOLERANCE if size > previous / 2 and since_switch else TOLERANCE
            ):
                return flow
            if not np.isfinite(size) or since_switch > 15:
                return None
            previous = size
            since_switch = since_switch + 1
            try:
                step = self.factorise(x, flow.regime).solve(-residual)
            except RuntimeError:
                return None
            turn = np.abs(step[ends[:, 0]] - step[ends[:, 1]]).max(initial=0)
            step /= max(1.0, np.abs(step[voltages]).max() / VOLTAGE_STEP, turn / _ANGLE_STEP)
            x += step[: at.size]
            flow.shortfall += step[self.shortfalls]
            self._rebalance(flow)
            if not LOWEST_VOLTAGE < x[voltages].min() <= x[voltages].max() < HIGHEST_VOLTAGE:
                return None
        return None

    def _residual(self, flow: Flow) -> Floats:
        response = self.response
        x = flow.x
        residual = np.zeros(self.size)
        physics = self.equations.residual(response.circuit, x) - response.spread @ flow.shortfall
        residual[: len(x)] = (physics + self.drawn) * self.physical
        limit = np.where(flow.regime > 0, response.upper, response.lower)
        error = response.error(x, flow.delta, self.base)
        residual[response.entry] = np.where(flow.regime == 0, error, x[response.entry] - limit)
        residual[self.deltas] = response.anchor @ (x - self.base)
        return residual

    def _switch(self, flow: Flow, worst_only: bool) -> bool:
        """Fix rules that have passed a limit, and free those that pull away from theirs."""
        response = self.response
        value = flow.x[self.response.entry]
        error = response.error(flow.x, flow.delta, self.base)
        beyond = np.maximum(value - response.upper, response.lower - value)
        fault = np.where(flow.regime == 0, beyond, flow.regime * error) * response.switches
        fault[response.member_rule] = 0.0
        fault[np.isnan(fault)] = 0.0
        wrong = fault > max(TOLERANCE, 0.7 * fault.max(initial=0) * worst_only)
        reached = np.where(value > response.upper, 1, -1)
        flow.regime[wrong] = np.where(flow.regime == 0, reached, 0)[wrong]
        return bool(wrong.any())

    def _rebalance(self, flow: Flow) -> None:
        """Share each group's present total among its members by the clipped rule, exactly."""
        response = self.response
        balancing = self.response.balancing
        least, most = response.member_limits()
        set_point = np.clip(
            self.base[balancing.entry], np.minimum(least, most), np.maximum(least, most)
        )
        moved = np.sign(balancing.share) * (flow.x[balancing.entry] - set_point)
        for group, need in enumerate(
            sum_by(balancing.group, moved, response.group_count) + flow.shortfall
        ):
            mine = np.flatnonzero(balancing.group == group)
            direction = 1 if need >= 0 else -1
            share = balancing.share[mine]
            # Each member stops at its own size of Δ. The total is piecewise linear between those.
            stops = np.abs(((most if need >= 0 else least)[mine] - set_point[mine]) / share)
            order = np.argsort(stops)
            weight = np.abs(share[order])
            stop = stops[order]
            given_by_stopped = np.r_[0.0, np.cumsum(weight * stop)]
            reach = (abs(need) - given_by_stopped[:-1]) / np.cumsum(weight[::-1])[::-1]
            enough = np.flatnonzero(reach <= stop)
            size = reach[enough[0]] if enough.size else stop.max(initial=0.0)
            stopped = stops < size if enough.size else np.ones(len(mine), bool)
            flow.delta[group] = direction * size
            flow.shortfall[group] = 0.0 if enough.size else need - direction * given_by_stopped[-1]
            flow.x[balancing.entry[mine]] = set_point[mine] + direction * share * np.minimum(
                stops, size
            )
            flow.regime[response.member_rule[mine]] = stopped * direction * np.sign(share)
