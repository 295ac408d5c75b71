"""How the controls of a state respond, relative to the set points of the intact state.

Every control obeys a rule of one form. A controlled entry ``x_i`` of the state has limits and an
error ``F_i`` that is linear in the state, in the set points ``x⁰`` and in the balancing signals Δ:

    F_i = 0 while lower_i < x_i < upper_i,   F_i ≤ 0 at upper_i,   F_i ≥ 0 at lower_i

With ``F = p - p⁰ - αΔ`` this is ``p = clip(p⁰ + αΔ)``. With ``F = κ(v - v⁰)`` on ``q`` it holds a
voltage until the reactive power runs out. The power flow and the nonlinear model both read the
rules from here, so they cannot disagree about the security model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.arrays import Entries, Flags, Floats, Ints, assemble, best_of_each, sum_by
from relax.circuit.balancing import Balancing, assign_balancing
from relax.circuit.circuit import Circuit
from relax.network.tables import BusType, Control, Role

#: κ: a typical grid strength, in pu of power per pu of voltage. It puts all errors on one scale.
VOLTAGE_STIFFNESS = 10.0
#: Stands in for an infinite limit when units at one bus share their duty, in per unit.
_WIDE_RANGE = 100.0
#: Plants that hold one bus let it sag by this much per unit of reactive power, which settles their
#: shares even when some are at their limits.
_SHARING_DROOP = 1e-8


@dataclass(frozen=True)
class Policy:
    """Departures from the default security model, for a textbook power flow.

    Attributes:
        q_limits: Whether reactive power stops at its limits.
        single_slack: One unit per island takes up the whole imbalance, and no unit is clipped.
        bus_types: Whether generators at load buses hold their reactive power, not the voltage.
        as_tool: Units may hold remote buses, and every swing bus holds its angle. This is for the
            intact state alone.
    """

    q_limits: bool = True
    single_slack: bool = False
    bus_types: bool = False
    as_tool: bool = False


@dataclass(frozen=True, eq=False)
class Response:
    """The rules of one state: ``F = on_state @ x - on_base @ x⁰ - offset - share·Δ[group]``.

    A group whose members are all at their limits leaves a shortfall ``s``, negative for a surplus.
    It enters the balance equations as an injection of ``spread @ s``.

    Attributes:
        entry, lower, upper: Per rule: the state entry it controls, and that entry's limits.
        follows: Which rules keep a control at the same fraction of its range as another.
        member_rule: The rule of each member of ``balancing``.
        anchor: One equation per group, ``anchor @ (x - x⁰) = 0``, which fixes an island's angle or
            a dc grid's voltage level and so determines Δ.
    """

    circuit: Circuit
    entry: Ints
    lower: Floats
    upper: Floats
    on_state: sp.csr_array
    on_base: sp.csr_array
    offset: Floats
    follows: Flags
    balancing: Balancing
    member_rule: Ints
    anchor: sp.csr_array
    spread: sp.csr_array

    @property
    def group_count(self) -> int:
        """The number of balancing signals."""
        return len(self.balancing.island)

    @cached_property
    def switches(self) -> Flags:
        """Which rules can reach a limit. Those that only repeat a set point cannot."""
        first = self.on_state.indptr
        repeats = (np.diff(first) == 1) & (self.on_state.indices[first[:-1]] == self.entry)
        repeats[self.member_rule] = False
        limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        switching: Flags = limited & (self.upper > self.lower) & ~repeats
        return switching

    def error(self, x: Floats, delta: Floats, base: Floats) -> Floats:
        """Return ``F`` for each rule."""
        error: Floats = self.on_state @ x - self.on_base @ base - self.offset
        error[self.member_rule] -= self.balancing.share * delta[self.balancing.group]
        return error

    def member_limits(self) -> tuple[Floats, Floats]:
        """Return each member's value when it feeds its island the least, and the most."""
        lower, upper = self.lower[self.member_rule], self.upper[self.member_rule]
        feeds = self.balancing.share > 0
        return np.where(feeds, lower, upper), np.where(feeds, upper, lower)


def duty_ranges(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the foot and the span of the ranges by which units share the control of a voltage."""
    low = np.where(np.isinf(lower), np.minimum(upper, 0) - _WIDE_RANGE, lower)
    return low, np.where(np.isinf(upper), np.maximum(lower, 0) + _WIDE_RANGE, upper) - low


def regulating_units(circuit: Circuit, policy: Policy) -> Flags:
    """Say which units hold their bus's voltage."""
    units = circuit.units
    regulates = circuit.holds_voltage.copy() if policy.q_limits else units.in_service.copy()
    if policy.bus_types:
        # As in MATPOWER, a dc line makes both of its buses voltage buses.
        is_line = np.arange(len(units)) >= len(circuit.network.generators)
        is_slack = np.isin(units.bus, circuit.references)
        names_bus = units.remote_bus >= 0
        regulates &= (
            (circuit.nodes.type[units.bus] != BusType.LOAD) | is_line | is_slack | names_bus
        )
    else:
        regulates &= ~units.is_frozen
    if policy.as_tool:
        regulates &= units.role != Role.POWER
    return regulates


def held_buses(circuit: Circuit, policy: Policy) -> Ints:
    """Return the node whose voltage each unit would hold. A remote one must be in its island."""
    units = circuit.units
    is_reached = circuit.island[units.remote_bus] == circuit.island[units.bus]
    is_remote = policy.as_tool & (units.remote_bus >= 0) & is_reached
    return np.where(is_remote, units.remote_bus, units.bus)


class _Rules:
    """Collects rules by controlled entry. A later rule for an entry replaces an earlier one."""

    def __init__(self, circuit: Circuit) -> None:
        size = circuit.layout.size
        self.live = circuit.live
        self.lower, self.upper = (limit.copy() for limit in circuit.bounds)
        self.has_rule = np.zeros(size, bool)
        self.reads = np.zeros((2, size), int)
        self.gain = np.zeros((2, size))
        self.relative = np.ones(size, bool)
        self.offset = np.zeros(size)
        self.follows = np.zeros(size, bool)

    def set(self, where: Flags | bool, entry: Ints, *terms: tuple[Ints, ArrayLike]) -> None:
        """Let ``F = Σ gain·(x - x⁰)[read]`` over one or two ``(read, gain)`` terms."""
        keep = where & self.live[entry]
        chosen = entry[keep]
        self.has_rule[chosen] = self.relative[chosen] = True
        self.gain[:, chosen] = self.offset[chosen] = 0.0
        self.follows[chosen] = False
        for k, (read, gain) in enumerate(terms):
            self.reads[k, chosen] = read[keep]
            self.gain[k, chosen] = np.broadcast_to(gain, keep.shape)[keep]

    def hold(self, entry: Ints) -> None:
        """Keep entries at their set points, whatever their limits."""
        self.set(True, entry, (entry, 1.0))
        self.unlimit(entry)

    def unlimit(self, entry: Ints) -> None:
        self.lower[entry] = -np.inf
        self.upper[entry] = np.inf

    def hold_voltage(self, entry: Ints, voltage: Ints, sign: float) -> None:
        """Let entries that inject ``sign·x`` hold a voltage each.

        Among those that hold the same voltage, the one of widest range leads, and the others stay
        at the same fraction of their own ranges, so that all reach their limits together.
        """
        low, span = duty_ranges(self.lower[entry], self.upper[entry])
        held, position = np.unique(voltage, return_inverse=True)
        leader = best_of_each(position, span)[position] if held.size else position
        follows = leader != np.arange(len(entry))
        ratio = span / span[leader]
        self.set(~follows, entry, (voltage, sign * VOLTAGE_STIFFNESS))
        self.set(follows, entry, (entry, 1.0), (entry[leader], -ratio))
        self.follows[entry[follows]] = True
        self.relative[entry[follows]] = False
        self.offset[entry[follows]] = (low - ratio * low[leader])[follows]
        self.unlimit(entry[follows])


def respond(circuit: Circuit, policy: Policy = Policy()) -> Response:
    """Write out the rule of every control in a state."""
    at = circuit.layout
    balancing = assign_balancing(circuit, policy.single_slack)
    rules = _Rules(circuit)
    _active_power_rules(rules, circuit, balancing)
    if policy.single_slack:
        rules.unlimit(np.r_[at.p, at.converter_p, at.dc_p])
    if policy.as_tool:
        units = circuit.units
        holds_angle = (units.role == Role.SWING) & ~np.isin(units.bus, circuit.references)
        holds_angle &= units.in_service
        rules.hold_voltage(at.p[holds_angle], at.va[units.bus[holds_angle]], 1.0)
    _reactive_power_rules(rules, circuit, balancing, policy)

    entry = np.flatnonzero(rules.has_rule)
    rows = np.arange(len(entry))
    shape = (len(entry), at.size)
    reads = rules.reads[:, entry]
    gain = rules.gain[:, entry]
    on_state, on_base = (
        assemble(shape, (rows, reads, g)) for g in (gain, gain * rules.relative[entry])
    )
    on_state.eliminate_zeros()
    on_base.eliminate_zeros()
    anchor, spread = _anchor_and_spread(circuit, balancing)
    return Response(
        circuit=circuit,
        entry=entry,
        lower=rules.lower[entry],
        upper=rules.upper[entry],
        on_state=on_state,
        on_base=on_base,
        offset=rules.offset[entry],
        follows=rules.follows[entry],
        balancing=balancing,
        member_rule=np.searchsorted(entry, balancing.entry),
        anchor=anchor,
        spread=spread,
    )


def _active_power_rules(rules: _Rules, circuit: Circuit, balancing: Balancing) -> None:
    at = circuit.layout
    stations = circuit.converters
    sources = circuit.dc_generators
    held = np.r_[at.p[: len(at.p) - len(circuit.line_to)], at.dc_p]
    rules.set(True, held, (held, 1.0))
    if len(stations) or len(sources):
        mode = stations.dc_control
        voltage = at.dc_vm[stations.dc_bus]
        gain = 1 / np.where(stations.dc_droop > 0, stations.dc_droop, 1.0)
        rules.set(True, at.converter_p, (at.station_p, 1.0))
        rules.set(mode == Control.DROOP, at.converter_p, (at.converter_p_dc, -1.0), (voltage, gain))
        rules.set(
            mode == Control.AC_POWER_DROOP, at.converter_p, (at.converter_p, 1.0), (voltage, gain)
        )
        source_voltage = at.dc_vm[sources.dc_bus]
        gain = 1 / np.where(sources.droop > 0, sources.droop, 1.0)
        rules.set(sources.control == Control.DROOP, at.dc_p, (at.dc_p, 1.0), (source_voltage, gain))
        entry = np.r_[at.converter_p, at.dc_p]
        holds = (np.r_[mode, sources.control] == Control.VOLTAGE) & (rules.upper > rules.lower)[
            entry
        ]
        holds &= ~np.isin(entry, balancing.entry)
        rules.hold_voltage(entry[holds], np.r_[voltage, source_voltage][holds], 1.0)
    rules.set(True, balancing.entry, (balancing.entry, 1.0))


def _reactive_power_rules(
    rules: _Rules, circuit: Circuit, balancing: Balancing, policy: Policy
) -> None:
    at = circuit.layout
    units = circuit.units
    stations = circuit.converters
    rules.hold(np.r_[at.shunt_b, at.tap, at.shift])
    rules.set(True, at.q, (at.q, 1.0))
    if policy.q_limits:
        follows = units.in_service & (units.q_per_p != 0)
        rules.set(follows, at.q, (at.q, 1.0), (at.p, -units.q_per_p))
        rules.relative[at.q[follows]] = False
        rules.unlimit(at.q[follows])
    regulates = regulating_units(circuit, policy)
    if not policy.q_limits:
        # A unit with no range cannot take a share, unless nothing else at its bus can either.
        fixed = regulates & (units.q_max == units.q_min)
        regulates &= ~(fixed & np.isin(units.bus, units.bus[regulates & ~fixed]))
        rules.unlimit(at.q[fixed])
    held = held_buses(circuit, policy)
    is_shared = regulates & np.isin(held, held[regulates & (held != units.bus)])
    alone = regulates & ~is_shared
    rules.hold_voltage(at.q[alone], at.vm[held[alone]], 1.0)
    sag = VOLTAGE_STIFFNESS * _SHARING_DROOP / units.q_share
    rules.set(is_shared, at.q, (at.vm[held], VOLTAGE_STIFFNESS), (at.q, sag))

    if len(stations):
        voltage = at.vm[stations.bus]
        island = circuit.island
        able = stations.in_service & ~stations.is_lcc & (stations.q_max > stations.q_min)
        forms_grid = np.isin(at.converter_p, balancing.entry[balancing.bus < len(circuit.nodes)])
        forms_grid &= ~np.isin(island[stations.bus], island[units.bus[regulates]])
        holds = able & ((stations.ac_control == Control.VOLTAGE) | forms_grid)
        holds &= ~np.isin(stations.bus, units.bus[regulates])
        gain = stations.ac_droop_gain * (able & (stations.ac_control == Control.DROOP))
        rules.set(True, at.converter_q, (at.station_q, 1.0), (voltage, -gain))
        rules.hold_voltage(at.converter_q[holds], voltage[holds], -1.0)
    if not policy.q_limits:
        rules.unlimit(np.r_[at.q, at.converter_q])


def _anchor_and_spread(circuit: Circuit, balancing: Balancing) -> tuple[sp.csr_array, sp.csr_array]:
    """Anchor an ac island at its reference, and a dc grid at its members' mean voltage.

    A shortfall is spread over an island's loads in proportion, or else where it is anchored.
    """
    at = circuit.layout
    island = circuit.island
    offset = len(circuit.nodes)
    count = len(balancing.island)
    level = np.r_[at.va, at.dc_vm]
    weight = np.zeros(len(island))
    weight[circuit.references] = 1.0
    on_dc = balancing.bus >= offset
    np.add.at(weight, balancing.bus[on_dc], np.abs(balancing.share[on_dc]))
    labels, first_bus = np.unique(island, return_index=True)
    weight[first_bus[sum_by(island, weight, len(labels)) == 0]] = 1.0

    load = np.r_[circuit.nodes.p_load, circuit.dc_buses.p_load].clip(0)
    island_load = sum_by(island, load, len(labels))[island]
    pattern = np.divide(load, island_load, out=weight.copy(), where=island_load > 0)
    group = np.full(len(labels), -1)
    group[balancing.island] = np.arange(count)

    def entries(values: Floats) -> Entries:
        used = (values > 0) & (group[island] >= 0)
        return group[island[used]], level[used], values[used]

    shape = (count, at.size)
    return assemble(shape, entries(weight)), assemble(shape, entries(pattern)).T.tocsr()
