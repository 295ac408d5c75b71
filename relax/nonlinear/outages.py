"""Outage states: exact equations, soft limits, and the response rules as complementarity.

A rule on an entry ``x`` with error ``F`` (see :mod:`relax.circuit.response`) becomes

    F·(x - upper) ≤ ε        F·(x - lower) ≤ ε        lower ≤ x ≤ upper

At ε = 0 these are inequalities (7a) and (7b) of Waseem and Manshadi for AGC, and (7c) and
(7d) for voltage control. :mod:`relax.nonlinear.complementarity` solves such a program.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, assemble, scatter, sum_by
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveControls
from relax.circuit.response import Response
from relax.nonlinear.physics import add_states, select
from relax.nonlinear.program import Program, Solution, pick

STAGES = (1e-2, 1e-3, 1e-4, 1e-6)


@dataclass(frozen=True)
class OutageStart:
    """One explicit contingency state.

    Attributes:
        x: A state to start from.
        elastic: Whether buses may be out of balance, for a state with no known solution.
        weight: The outage's weight.
    """

    response: Response
    x: Floats
    elastic: bool
    weight: float = 1.0


class OutageStates:
    """Outage states added to a program, tied to the set points ``z[base]``.

    Args:
        price: The objective's cost of one per unit of violation.
        watch: State only those limits that the start is within this fraction of. None for all.
    """

    def __init__(
        self,
        program: Program,
        controls: CorrectiveControls,
        base: Ints,
        starts: Sequence[OutageStart],
        price: float,
        watch: float | None = None,
    ) -> None:
        self.program = program
        self.price = price
        self.watch = watch
        self.controls = controls
        intact = controls.intact
        self.responses = [start.response for start in starts]
        self.circuits = [response.circuit for response in self.responses]
        self.start = np.array([start.x for start in starts])
        self.weights = np.array([start.weight for start in starts])
        lower, upper = self._bounds(intact)
        self.states = add_states(program, intact, self.circuits, lower, upper, self.start)
        self._add_soft_limits(intact)
        self._add_interface_limits(intact)
        self._add_rules(base)
        at = intact.layout
        pricing = controls.pricing
        self.elastic = np.zeros(self.start.shape, bool)
        self.elastic[:, np.r_[at.va, at.vm, at.dc_vm]] = [
            [s.elastic or pricing.is_go] for s in starts
        ]
        self.elastic &= self.states.row >= 0
        rows = self.states.row[self.elastic]
        self.surplus, self.short = (
            self._blocks(len(rows), pricing.mismatch_weight)[1] for _ in range(2)
        )
        for sign, blocks in ((1.0, self.surplus), (-1.0, self.short)):
            for block in blocks:
                program.add_terms(rows, sign * sp.eye_array(len(rows)), block)

    def mismatch(self, solution: Solution) -> Floats:
        """Return the power drawn beyond the load, by state and equation row."""
        drawn = np.zeros(self.start.shape)
        drawn[self.elastic] = (solution.values[self.surplus] - solution.values[self.short]).sum(
            axis=0
        )
        return drawn

    def actions(self, solution: Solution) -> Floats:
        """Return each state's action of the controls."""
        actions = np.hstack(
            [solution.values[self.shift], self.mismatch(solution)[:, self.controls.unbalanced]]
        )
        return np.where(np.abs(actions) > 1e-6, actions, 0.0)

    def load_prices(self, solution: Solution) -> Floats:
        """Return the rise in the objective per unit of active load, over all of these states."""
        rows = self.states.row[:, self.circuits[0].load_rows]
        return np.where(rows >= 0, solution.row_prices[rows], 0.0).sum(axis=0)

    def _bounds(self, intact: Circuit) -> tuple[Floats, Floats]:
        """Only controls have hard limits after an outage. Voltages are merely kept positive."""
        at = intact.layout
        lower, upper = np.full((2, *self.start.shape), [[[-np.inf]], [[np.inf]]])
        voltages = np.r_[at.vm, at.dc_vm]
        lower[:, voltages] = 0.3
        upper[:, voltages] = 2.0
        lower[:, at.converter_current] = 0.0
        for k, response in enumerate(self.responses):
            switches = response.switches | (response.lower == response.upper)
            limited = response.entry[switches]
            lower[k, limited] = response.lower[switches]
            upper[k, limited] = response.upper[switches]
            dead = ~response.circuit.live
            lower[k, dead] = upper[k, dead] = intact.idle[dead]
        return lower, upper

    def _blocks(self, count: int, weight: float = 1.0) -> tuple[ca.MX, Ints]:
        """Add violations that are charged by block. Return their totals, and the blocks' places."""
        pricing = self.controls.pricing
        blocks = [
            self.program.variables(0.0, width, np.zeros(count), weight * slope * self.price)
            for width, slope in zip(pricing.widths, pricing.slopes, strict=True)
        ]
        return sum(block.symbol for block in blocks), np.array([block.index for block in blocks])

    def _add_soft_limits(self, intact: Circuit) -> None:
        program = self.program
        states = self.states
        at = intact.layout
        rating = self.circuits[0].branches.rating
        rated = np.array([circuit.branches.in_service for circuit in self.circuits]) & np.isfinite(
            rating
        )
        if self.watch is not None:
            flows = ca.Function("flows", [states.x], [ca.fmax(*states.flow_squared)])(self.start.T)
            rated &= np.sqrt(flows.full().T) > (1 - self.watch) * rating
        limit = np.broadcast_to(rating, rated.shape)[rated]
        excess, _ = self._blocks(len(limit))
        for squared, factor in zip(states.flow_squared, states.rating_factor, strict=True):
            room = select(squared, rated) - (ca.DM(limit) * select(factor, rated) + excess) ** 2
            program.constrain(-np.inf, 0.0, room / ca.DM(2 * limit))

        rating = self.circuits[0].dc_branches.rating
        rated = np.array(
            [circuit.dc_branches.in_service for circuit in self.circuits]
        ) & np.isfinite(rating)
        limit = np.broadcast_to(rating, rated.shape)[rated]
        excess, _ = self._blocks(len(limit))
        for flow in states.dc_flow:
            program.constrain(-np.inf, limit, select(flow, rated) - excess)

        p, q, radius = intact.circles
        limit = np.tile(radius, len(self.start))
        squared = ca.vec(pick(states.x, p) ** 2 + pick(states.x, q) ** 2)
        if limit.size:
            program.constrain(-np.inf, 0.0, squared - (limit + self._blocks(len(limit))[0]) ** 2)

        entries = np.r_[at.vm, at.dc_vm, at.converter_current]
        lower, upper = (np.tile(limit[entries], (len(self.start), 1)) for limit in intact.bounds)
        lower[:, : len(at.vm)] = [circuit.nodes.vm_min for circuit in self.circuits]
        upper[:, : len(at.vm)] = [circuit.nodes.vm_max for circuit in self.circuits]
        watched = np.array([circuit.live[entries] for circuit in self.circuits])
        lower[:, len(entries) - len(at.converter_current) :] = -np.inf
        if self.watch is not None:
            span = upper - np.where(np.isinf(lower), 0.0, lower)
            near = self.watch * np.minimum(span, np.where(np.isinf(lower), np.inf, 0.1))
            watched &= (self.start[:, entries] > upper - near) | (
                self.start[:, entries] < lower + near
            )
        # lower ≤ x - above + below ≤ upper
        index = states.index[:, entries][watched]
        identity = sp.eye_array(len(index))
        price = self.price * self.controls.pricing.slopes[-1]
        above, below = (
            program.variables(0.0, np.inf, np.zeros(len(index)), price).index for _ in range(2)
        )
        program.constrain(
            lower[watched],
            upper[watched],
            linear=[(identity, index), (-identity, above), (identity, below)],
        )

    def _add_interface_limits(self, intact: Circuit) -> None:
        if not len(intact.interfaces):
            return
        flow = ca.vec(self.states.interface_flow)
        above, below = (self._blocks(flow.numel())[0] for _ in range(2))
        lower = np.tile(intact.interfaces.p_min, len(self.start))
        upper = np.tile(intact.interfaces.p_max, len(self.start))
        self.program.constrain(lower, upper, flow - above + below)

    def _add_rules(self, base: Ints) -> None:
        program = self.program
        states = self.states
        responses = self.responses
        first_rule = np.cumsum([0, *(len(response.entry) for response in responses)])
        first_group = np.cumsum([0, *(response.group_count for response in responses)])
        member = np.concatenate(
            [r.member_rule + k for r, k in zip(responses, first_rule, strict=False)]
        )
        group = np.concatenate(
            [r.balancing.group + k for r, k in zip(responses, first_group, strict=False)]
        )
        share = np.concatenate([response.balancing.share for response in responses])
        entry = np.concatenate(
            [k * states.index.shape[1] + r.entry for k, r in enumerate(responses)]
        )
        lower, upper, offset, switches = (
            np.concatenate([getattr(response, name) for response in responses])
            for name in ("lower", "upper", "offset", "switches")
        )
        index = states.index.ravel()
        groups = first_group[-1]

        # Beyond this size of Δ every member is at a limit, so the bound removes no solution.
        reach = np.zeros(groups)
        np.maximum.at(reach, group, (upper - lower)[member] / np.abs(share))
        delta = program.variables(-1.01 * reach, 1.01 * reach, np.zeros(groups)).index
        # F = 0 unless a limit is reached, and a limit that does not exist cannot be.
        error = program.variables(
            np.where(np.isfinite(upper[switches]), -np.inf, 0.0),
            np.where(np.isfinite(lower[switches]), np.inf, 0.0),
            np.zeros(np.count_nonzero(switches)),
        )
        stated = np.flatnonzero(upper > lower)
        direction = self.controls.direction
        self.shift = self._add_shifts(base)
        terms = [
            (
                -sp.block_diag([r.on_base @ direction for r in responses], format="csr"),
                self.shift.ravel(),
            ),
            (sp.block_diag([response.on_state for response in responses], format="csr"), index),
            (-sp.vstack([response.on_base for response in responses], format="csr"), base),
            (assemble((len(entry), groups), (member, group, -share)), delta),
            (scatter(np.flatnonzero(switches), len(entry), -1.0), error.index),
        ]
        program.constrain(
            offset[stated], offset[stated], linear=[(m[stated], at) for m, at in terms]
        )
        anchors = [response.anchor for response in responses]
        by_shift = sp.block_diag([anchor @ direction for anchor in anchors])
        program.constrain(
            0.0,
            0.0,
            linear=[
                (sp.block_diag(anchors), index),
                (-sp.vstack(anchors), base),
                (-by_shift, self.shift.ravel()),
            ],
        )

        self.switch_entry = index[entry[switches]]
        self.switch_error = error.index
        controlled = pick(ca.vec(states.x), entry[switches])
        rows = []
        for limit in (lower[switches], upper[switches]):
            finite = np.flatnonzero(np.isfinite(limit))
            product = pick(error.symbol, finite) * (pick(controlled, finite) - ca.DM(limit[finite]))
            rows.append(program.constrain(-np.inf, STAGES[0], product))
        self.product_rows = np.concatenate(rows)
        self.member_entry = index[entry[member]]
        self.member_group = group
        self.member_limits = np.concatenate(
            [response.member_limits() for response in responses], axis=1
        )
        self._add_shortfalls(groups, np.sign(share))

    def _add_shifts(self, base: Ints) -> Ints:
        """Add each state's changes to the set points. Return their places, by state and control."""
        controls = self.controls
        count = len(self.responses)
        shift = self.program.variables(
            -controls.reach, controls.reach, np.zeros((count, len(controls.reach)))
        ).index
        entries = np.tile(controls.shifted, count)
        identity = sp.eye_array(len(shift))
        prices = self.price * (
            controls.price[:, None] * self.weights[:, None] + controls.reluctance
        )
        fall, rise = (self.program.variables(0.0, np.inf, 0 * own, own).index for own in prices)
        self.program.constrain(
            0.0, 0.0, linear=[(identity, shift), (identity, fall), (-identity, rise)]
        )
        lower, upper = (limit[entries] for limit in controls.intact.bounds)
        self.program.constrain(lower, upper, linear=[(identity, shift), (identity, base[entries])])
        return shift.reshape(count, len(controls.reach))

    def _add_shortfalls(self, groups: int, sign: Floats) -> None:
        """Let a group be short, or in surplus, only while its members have no room left."""
        program = self.program
        rows = self.states.row.ravel()
        spread = sp.block_diag([response.spread for response in self.responses], format="csr")
        self.shortfalls = []
        for direction, limit in zip((-1.0, 1.0), self.member_limits, strict=True):
            finite = np.isfinite(limit)
            bounded = sum_by(self.member_group, ~finite, groups) == 0
            amount = program.variables(
                0.0, np.where(bounded, np.inf, 0.0), np.zeros(groups), self.price
            )
            program.add_terms(rows, -direction * spread, amount.index)
            room = program.variables(-np.inf, np.inf, np.zeros(groups))
            total = sum_by(
                self.member_group, direction * sign * np.where(finite, limit, 0.0), groups
            )
            members = scatter(self.member_group, groups, direction * sign)
            program.constrain(
                total,
                total,
                linear=[(members, self.member_entry), (sp.eye_array(groups), room.index)],
            )
            program.start[room.index] = total - members @ program.start[self.member_entry]
            products = program.constrain(-np.inf, STAGES[0], amount.symbol * room.symbol)
            self.product_rows = np.r_[self.product_rows, products]
            self.shortfalls.append((amount.index, room.index))

    def fix_shortfalls(self, values: Floats) -> None:
        """Remove each shortfall, or else hold all of its group's members at their limits."""
        program = self.program
        entry = self.switch_entry
        error = self.switch_error
        for (amount, room), limit in zip(self.shortfalls, self.member_limits, strict=True):
            exhausted = values[amount] > np.maximum(values[room], 1e-7)
            program.upper[amount[~exhausted]] = 0.0
            spent = exhausted[self.member_group]
            held = self.member_entry[spent]
            program.lower[held] = program.upper[held] = limit[spent]
            freed = error[np.isin(entry, held)]
            program.lower[freed] = -np.inf
            program.upper[freed] = np.inf
