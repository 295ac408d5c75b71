"""What may be chosen anew after each outage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.pricing import Pricing
from relax.network.outages import Outage
from relax.network.point import Action
from relax.network.tables import Control, Labels

#: The action of each outage that has one, by its position in the list.
CorrectiveActions = dict[int, Floats]
#: In $/h per unit.
_RELUCTANCE = 0.01


@dataclass(frozen=True, eq=False)
class CorrectiveControls:
    """An action is a vector: a change to each ``shifted`` set point, then a mismatch per balance.

    The controls then follow their usual rules, around the changed set points.

    Attributes:
        shifted: Entries of the intact state.
        control, row: For each, the field of an operating point that it is, and the row there.
        sign: The change to that field per unit of shift.
        reach, span: The most that each may change either way, and the size of its range.
        price: Shape (2, shifted): the charge per unit of a fall and of a rise.
        unbalanced: Rows of the balances at which more power may be drawn, at the pricing's charge.
        weights: Each outage's weight, which multiplies ``price``.
    """

    intact: Circuit
    pricing: Pricing
    shifted: Ints
    control: Labels
    row: Ints
    sign: Floats
    reach: Floats
    span: Floats
    price: Floats
    unbalanced: Ints
    weights: Floats

    @classmethod
    def of(cls, intact: Circuit, pricing: Pricing, outages: Sequence[Outage]) -> CorrectiveControls:
        """Return the controls that the case's rules and objective allow."""
        at = intact.layout
        rows = intact.load_rows
        corrective = intact.network.corrective
        lower, upper = intact.bounds
        span = (upper - lower).clip(max=100.0)
        span[at.station_q] = span[at.converter_q]
        parts: list[tuple[Any, ...]] = [
            (np.zeros(0, int), np.zeros(0, object), np.zeros(0, int), np.zeros(0), np.zeros(0))
        ]
        for name, entries, side, most in _candidates(intact):
            row = np.flatnonzero(np.isin(entries, intact.set_points) & (most > 0))
            names = np.full(len(row), name, object)
            parts.append((entries[row], names, row, np.full(len(row), side), most[row]))
        shifted, control, row, sign, reach = map(np.concatenate, zip(*parts, strict=True))
        price = np.zeros((2, len(shifted)))
        priced = control == "generator_p"
        for way, given in enumerate((corrective.down, corrective.up)):
            price[way, priced] = np.broadcast_to(given, len(intact.network.generators))[row[priced]]
        return cls(
            *(intact, pricing, shifted, control, row, sign, reach, span[shifted]),
            price=price / pricing.price,
            unbalanced=rows[intact.live[rows] & pricing.is_go],
            weights=np.array([outage.weight for outage in outages]),
        )

    def __len__(self) -> int:
        return len(self.shifted) + len(self.unbalanced)

    @property
    def reluctance(self) -> float:
        """A charge on every shift, too small to matter, that keeps the idle ones at zero."""
        return _RELUCTANCE / self.pricing.price

    @cached_property
    def direction(self) -> sp.csr_array:
        """Maps shifts onto the state. A converter's power moves at all three of its terminals."""
        at = self.intact.layout
        own = np.flatnonzero(self.control == "converter_p")
        return assemble(
            (at.size, len(self.shifted)),
            (self.shifted, np.arange(len(self.shifted)), 1.0),
            (at.station_p[self.row[own]], own, 1.0),
            (at.converter_p_dc[self.row[own]], own, -1.0),
        )

    @cached_property
    def chain(self) -> sp.csr_array:
        """Turns a gradient by the set points and then by the loads into one by the action."""
        size = self.intact.layout.size
        by_load = scatter(self.unbalanced, size)[self.intact.load_rows]
        return sp.block_diag([self.direction[self.intact.set_points], by_load], format="csr")

    @cached_property
    def step(self) -> Floats:
        """The step of each control, or 0 if it is continuous."""
        return np.r_[self.intact.steps[self.shifted], np.zeros(len(self.unbalanced))]

    def shifts(self, base: Floats, action: Floats) -> Floats:
        """Return an action's shifts, cut short where they would pass a limit."""
        lower, upper = (limit[self.shifted] - base[self.shifted] for limit in self.intact.bounds)
        return action[: len(self.shifted)].clip(lower.clip(max=0), upper.clip(min=0))

    def on_steps(self, base: Floats, action: Floats) -> Floats:
        """Return an action with each discrete control at the nearest step that it can reach."""
        own = np.flatnonzero(self.step)
        step = self.step[own]
        entries = self.shifted[own]
        lower, upper = self.intact.bounds
        room = np.minimum(
            [base[entries] - lower[entries], upper[entries] - base[entries]], self.reach[own]
        )
        down, up = np.floor(room / step + 1e-6)
        rounded = action.copy()
        rounded[own] = step * np.round(action[own] / step).clip(-down, up)
        return rounded

    def apply(self, base: Floats, action: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the set points after an action, and the extra power drawn by equation row."""
        if action is None:
            return base, None
        drawn = np.zeros(len(base))
        drawn[self.unbalanced] = action[len(self.shifted) :]
        return base + self.direction @ self.shifts(base, action), drawn

    def actions(self, base: Floats, action: Floats) -> list[Action]:
        """Return the changes to set points that an action makes."""
        change = self.sign * self.shifts(base, action)
        return [
            Action(self.control[k], int(self.row[k]), float(change[k]))
            for k in np.flatnonzero(change)
        ]

    def action_of(self, actions: Sequence[Action]) -> Floats:
        """Invert :meth:`actions`. An action that no control can make is left to the checker."""
        action = np.zeros(len(self))
        for given in actions:
            own = np.flatnonzero((self.control == given.control) & (self.row == given.row))
            action[own] += self.sign[own] * given.change
        return action

    def action_like(self, fewer: CorrectiveControls, action: Floats) -> Floats:
        """Return an action of some of these controls as an action of all of them."""
        shift, mismatch = np.split(action, [len(fewer.shifted)])
        own, theirs = np.nonzero(self.shifted[:, None] == fewer.shifted)
        shifts = np.zeros(len(self.shifted))
        shifts[own] = shift[theirs]
        return np.r_[shifts, mismatch]

    def charge(self, outage: int, action: Floats) -> float:
        """Return what an outage's action costs, as :class:`Pricing` counts it."""
        shift, mismatch = np.split(action, [len(self.shifted)])
        paid = self.weights[outage] * (self.price * [-shift, shift]).clip(0).sum()
        return float(paid + self.pricing.charge(np.abs(mismatch)).sum())


def _candidates(intact: Circuit) -> list[tuple[str, Ints, float, Floats]]:
    """List each control that may move: its name, entries, sign, and the reach of each row."""
    at = intact.layout
    network = intact.network
    stations = intact.converters
    reach = dict(network.corrective.reach)
    units = network.generators
    if network.go_rules:
        reach.setdefault("shunts", np.full(len(at.shunt_b), np.inf))

    def unlimited_at(buses: Ints, where: Flags, count: int) -> Floats:
        return np.where(np.isin(np.arange(count), buses[where]), np.inf, 0.0)

    found = []
    voltages = np.zeros(len(network.buses))
    regulates = intact.holds_voltage
    if "generators" in reach:
        found.append(("generator_p", at.p[: len(units)], 1.0, reach["generators"]))
        voltages += unlimited_at(units.bus, regulates[: len(units)], len(voltages))
    if "converters" in reach:
        on = stations.in_service
        own = reach["converters"]
        holds_dc = on & (stations.dc_control == Control.VOLTAGE)
        holds_ac = on & (stations.ac_control == Control.VOLTAGE)
        holds_ac &= ~np.isin(stations.bus, intact.units.bus[regulates])
        voltages += unlimited_at(stations.bus, holds_ac, len(voltages))
        lines = np.full(len(intact.line_from), own.max(initial=0) if len(own) else np.inf)
        found += [
            ("converter_p", at.converter_p, -1.0, own),
            ("converter_q", at.station_q, -1.0, np.where(holds_ac | stations.is_lcc, 0.0, own)),
            ("dc_vm", at.dc_vm, 1.0, unlimited_at(stations.dc_bus, holds_dc, len(at.dc_vm))),
            ("dc_line_p", at.p[intact.line_from], -1.0, lines),
        ]
    found.append(("vm", at.vm[: len(voltages)], 1.0, voltages))
    for name, control, entries in (
        ("shunts", "shunt_b", at.shunt_b),
        ("taps", "tap", at.tap),
        ("shifts", "shift", at.shift),
    ):
        found += [(control, entries, 1.0, reach[name])] if name in reach else []
    return found
