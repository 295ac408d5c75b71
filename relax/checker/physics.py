"""Kirchhoff's laws and the equipment limits, worked out from voltages and currents."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relax.arrays import Complexes, Floats
from relax.checker.findings import Findings, Grade
from relax.checker.grid import Grid
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint
from relax.network.tables import FILTER_VOLTAGE_MARGIN


@dataclass(frozen=True, eq=False)
class Reading:
    """What an operating point implies, in per unit.

    Attributes:
        flow, dc_flow: Power into each branch at its two ends, shape (2, branches).
        loading, dc_loading: The worse end's share of the rating that applies. NaN without one.
        converter_power: Power into each converter from its own ac node.
        converter_current: The size of the current there.
    """

    point: OperatingPoint
    grid: Grid
    findings: Findings
    flow: Complexes
    dc_flow: Floats
    loading: Floats
    dc_loading: Floats
    converter_power: Complexes
    converter_current: Floats


def examine(
    network: Network, point: OperatingPoint, outage: Outage | None = None, steps: bool = True
) -> Reading:
    """Test one state against the equations and limits of the intact grid, or of an outage.

    Args:
        steps: Discrete controls must lie on their steps.
    """
    if outage and outage.load_changes:
        network = replace(network, buses=outage.loaded(network.buses, network.base_mva))
    with np.errstate(all="ignore"):
        examination = _Examination(network, point, outage)
        examination.passive_controls(steps)
        return examination.run()


def branch_flows(network: Network, voltage: Complexes, tap: Floats, shift: Floats) -> Complexes:
    """Return the power into both ends of every branch, were it closed, with shape (2, branches)."""
    branches = network.branches
    rows = network.taps.branch
    ratio = branches.tap * np.exp(1j * branches.shift)
    ratio[rows] = tap * np.exp(1j * shift)
    near, far = voltage[branches.from_bus] / ratio, voltage[branches.to_bus]
    series = (near - far) / (branches.r + 1j * branches.x)
    magnetising = (branches.g_from + 1j * branches.b_from) * branches.tap**2
    into_near = series + (0.5j * branches.b + magnetising) * near
    into_far = (0.5j * branches.b + branches.g_to + 1j * branches.b_to) * far - series
    return np.array([near * into_near.conj(), far * into_far.conj()])


class _Examination:
    def __init__(self, network: Network, point: OperatingPoint, outage: Outage | None) -> None:
        self.network = network
        self.point = point
        self.after_outage = outage is not None
        self.grid = Grid.of(network, outage)
        self.findings = Findings(outage.name if outage else "base", network.base_mva)
        self.voltage = np.where(self.grid.lit, point.vm * np.exp(1j * point.va), 1.0)
        buses = network.buses
        #: Power arriving at each bus, less the power leaving it.
        self.surplus = (
            -(buses.p_load + 1j * buses.q_load) - (buses.g_shunt - 1j * buses.b_shunt) * point.vm**2
        )
        self.dc_surplus = -network.dc_buses.p_load
        self.vm_limits = (
            buses.emergency_vm if outage else (buses.vm_min.copy(), buses.vm_max.copy())
        )

    def run(self) -> Reading:
        network = self.network
        point = self.point
        grid = self.grid
        findings = self.findings
        self._injections()
        flow, loading = self._branches()
        self._interfaces(flow[0].real)
        dc_flow, dc_loading = self._dc_branches()
        converter_power, converter_current = self._stations()
        buses = network.buses
        dc_buses = network.dc_buses
        findings.add(
            Grade.BALANCE,
            buses,
            "active power out of balance",
            "MW",
            abs(self.surplus.real),
            grid.lit,
        )
        findings.add(
            Grade.BALANCE,
            buses,
            "reactive power out of balance",
            "Mvar",
            abs(self.surplus.imag),
            grid.lit,
        )
        findings.add(
            Grade.BALANCE, dc_buses, "power out of balance", "MW", abs(self.dc_surplus), grid.dc_lit
        )
        for table, vm, limits, lit in (
            (buses, point.vm, self.vm_limits, grid.lit),
            (dc_buses, point.dc_vm, (dc_buses.vm_min, dc_buses.vm_max), grid.dc_lit),
        ):
            findings.outside(Grade.LIMIT, table, "voltage", "pu", vm, limits, lit)
            findings.add(
                Grade.RULE,
                table,
                "has no voltage, though it is energised",
                "",
                np.nan,
                lit & np.isnan(vm),
            )
        return Reading(
            point,
            grid,
            findings,
            flow,
            dc_flow,
            loading,
            dc_loading,
            converter_power,
            converter_current,
        )

    def passive_controls(self, steps: bool) -> None:
        taps = self.network.taps
        shunts = self.network.shunts
        point = self.point
        for table, quantity, unit, name, value in (
            (taps, "ratio", "pu", "tap", point.tap),
            (taps, "shift", "degrees", "shift", point.shift),
            (shunts, "susceptance", "Mvar", "b", point.shunt_b),
        ):
            if not len(table):
                continue
            low, high, step = (getattr(table, f"{name}_{end}") for end in ("min", "max", "step"))
            on = self.grid.on["shunt"] if table is shunts else taps.in_service
            self.findings.outside(Grade.RULE, table, quantity, unit, value, (low, high), on)
            off = abs(value - low - step * np.round((value - low) / step))
            discrete = on & (step > 0) & steps
            self.findings.add(Grade.RULE, table, f"{quantity} off its steps", unit, off, discrete)

    def _injections(self) -> None:
        network = self.network
        point = self.point
        on = self.grid.on
        units = network.generators
        shunts = network.shunts
        lines = network.dc_lines
        dc_units = network.dc_generators
        for table, kind, quantity, unit, value, limits in (
            (
                units,
                "generator",
                "active power",
                "MW",
                point.generator_p,
                (units.p_min, units.p_max),
            ),
            (
                units,
                "generator",
                "reactive power",
                "Mvar",
                point.generator_q,
                (units.q_min, units.q_max),
            ),
            (lines, "dc_line", "active power", "MW", point.dc_line_p, (lines.p_min, lines.p_max)),
            (
                lines,
                "dc_line",
                "from-end reactive power",
                "Mvar",
                point.dc_line_q_from,
                (lines.q_from_min, lines.q_from_max),
            ),
            (
                lines,
                "dc_line",
                "to-end reactive power",
                "Mvar",
                point.dc_line_q_to,
                (lines.q_to_min, lines.q_to_max),
            ),
            (
                dc_units,
                "dc_generator",
                "power",
                "MW",
                point.dc_generator_p,
                (dc_units.p_min, dc_units.p_max),
            ),
        ):
            self.findings.outside(Grade.RULE, table, quantity, unit, value, limits, on[kind])
            self.findings.add(
                Grade.RULE,
                table,
                f"is off, yet its {quantity} is not zero",
                unit,
                abs(value),
                ~on[kind],
            )
        self.findings.add(
            Grade.RULE, shunts, "is off, yet is not zero", "Mvar", abs(point.shunt_b), ~on["shunt"]
        )
        window = (units.window_min, units.window_max)
        applies = on["generator"] & (not self.after_outage)
        self.findings.outside(
            Grade.RULE, units, "scheduled power", "MW", point.generator_p, window, applies
        )
        below = units.curve_q_min + units.curve_slope_below * point.generator_p - point.generator_q
        above = point.generator_q - units.curve_q_max - units.curve_slope_above * point.generator_p
        beyond = np.maximum(below, above)
        self.findings.add(
            Grade.LIMIT, units, "outside its capability curve", "Mvar", beyond, applies
        )
        off_factor = abs(point.generator_q - units.q_per_p * point.generator_p)
        has_factor = on["generator"] & (units.q_per_p != 0)
        self.findings.add(Grade.RULE, units, "off its power factor", "Mvar", off_factor, has_factor)
        beyond = np.hypot(point.generator_p, point.generator_q) - units.s_max
        self.findings.add(Grade.LIMIT, units, "outside its circle", "MVA", beyond, on["generator"])
        delivered = point.dc_line_p - lines.loss_fixed - lines.loss_linear * point.dc_line_p
        for bus, kind, power in (
            (units.bus, "generator", point.generator_p + 1j * point.generator_q),
            (shunts.bus, "shunt", 1j * point.shunt_b * point.vm[shunts.bus] ** 2),
            (lines.from_bus, "dc_line", -point.dc_line_p + 1j * point.dc_line_q_from),
            (lines.to_bus, "dc_line", delivered + 1j * point.dc_line_q_to),
        ):
            np.add.at(self.surplus, bus[on[kind]], power[on[kind]])
        np.add.at(self.dc_surplus, dc_units.dc_bus, point.dc_generator_p * on["dc_generator"])

    def _branches(self) -> tuple[Complexes, Floats]:
        branches = self.network.branches
        closed = self.grid.on["branch"]
        ends = np.array([branches.from_bus, branches.to_bus])
        size = abs(self.voltage[ends])
        taps = (self.point.tap, self.point.shift)
        flow = np.where(closed, branch_flows(self.network, self.voltage, *taps), 0.0)
        np.subtract.at(self.surplus, ends, flow)
        rating = branches.emergency_rating if self.after_outage else branches.rating
        allowed = rating * np.where(branches.rates_current, size, 1.0)
        overload = (abs(flow) - allowed).max(axis=0)
        self.findings.add(Grade.LIMIT, branches, "overloaded", "MVA", overload, closed)
        if not self.after_outage:
            across = self.point.va[branches.from_bus] - self.point.va[branches.to_bus]
            limits = (branches.angle_min, branches.angle_max)
            self.findings.outside(
                Grade.LIMIT, branches, "angle difference", "degrees", across, limits, closed
            )
            rating = np.where(np.isfinite(rating), rating, branches.nominal_rating)
        loading = (abs(flow) / rating / np.where(branches.rates_current, size, 1.0)).max(axis=0)
        return flow, np.where(closed & np.isfinite(rating), loading, np.nan)

    def _interfaces(self, p_from: Floats) -> None:
        table = self.network.interfaces
        across = np.array([p_from[list(own.branches)] @ own.weights for own in table.terms])
        limits = (table.p_min, table.p_max)
        self.findings.outside(Grade.LIMIT, table, "flow", "MW", across, limits, True)

    def _dc_branches(self) -> tuple[Floats, Floats]:
        branches = self.network.dc_branches
        closed = self.grid.on["dc_branch"]
        ends = np.array([branches.from_bus, branches.to_bus])
        near, far = self.point.dc_vm[ends]
        # Voltages say nothing about the current in a tie, so there the stated flow is used.
        current = np.where(
            branches.r > 0,
            branches.poles * (near - far) / branches.r,
            self.point.dc_branch_p / near,
        )
        flow = np.where(closed, [near * current, -far * current], 0.0)
        np.subtract.at(self.dc_surplus, ends, flow)
        ties = closed & (branches.r == 0)
        self.findings.add(
            Grade.RULE,
            branches,
            "has no resistance, yet its voltages differ",
            "pu",
            abs(near - far),
            ties,
        )
        rating = branches.emergency_rating if self.after_outage else branches.rating
        worse = np.abs(flow).max(axis=0)
        self.findings.add(Grade.LIMIT, branches, "overloaded", "MW", worse - rating, closed)
        return flow, np.where(closed & np.isfinite(rating), worse / rating, np.nan)

    def _stations(self) -> tuple[Complexes, Floats]:
        """Follow the current from each ac bus through transformer, filter and reactor."""
        stations = self.network.converters
        point = self.point
        findings = self.findings
        on = self.grid.on["converter"]
        if not len(stations):
            return np.zeros(0, complex), np.zeros(0)
        injected = point.converter_p + 1j * point.converter_q
        findings.add(
            Grade.RULE,
            stations,
            "is off, yet carries power",
            "MVA",
            abs(injected) + abs(point.converter_p_dc),
            ~on,
        )
        np.add.at(self.surplus, stations.bus[on], injected[on])
        np.add.at(self.dc_surplus, stations.dc_bus[on], point.converter_p_dc[on])

        secondary = self.voltage[stations.bus] / np.where(
            stations.has_transformer, stations.tap, 1.0
        )
        through_transformer = (-injected / secondary).conj()
        at_filter = (
            secondary
            - stations.has_transformer
            * (stations.transformer_r + 1j * stations.transformer_x)
            * through_transformer
        )
        current = through_transformer - 1j * stations.filter_b * at_filter
        at_valves = (
            at_filter
            - stations.has_reactor * (stations.reactor_r + 1j * stations.reactor_x) * current
        )
        power: Complexes = np.where(on, at_valves * current.conj(), 0.0)

        loss = (
            stations.loss_a + stations.loss_b * abs(current) + stations.loss_c * abs(current) ** 2
        )
        findings.add(
            Grade.BALANCE,
            stations,
            "off its loss curve",
            "MW",
            abs(power.real - point.converter_p_dc - loss),
            on,
        )
        findings.add(
            Grade.LIMIT,
            stations,
            "current above its maximum",
            "pu",
            abs(current) - stations.current_max,
            on,
        )
        findings.outside(
            Grade.RULE,
            stations,
            "active power",
            "MW",
            power.real,
            (stations.p_min, stations.p_max),
            on,
        )
        findings.outside(
            Grade.RULE,
            stations,
            "reactive power",
            "Mvar",
            power.imag,
            (stations.q_min, stations.q_max),
            on,
        )
        findings.add(
            Grade.LIMIT, stations, "outside its circle", "MVA", abs(power) - stations.s_max, on
        )
        if not self.after_outage:
            off_circle = abs(abs(power) - stations.rating)
            findings.add(
                Grade.RULE,
                stations,
                "LCC off its rated apparent power",
                "MVA",
                off_circle,
                on & stations.is_lcc,
            )
            over = abs(at_valves) - stations.modulation_max * point.dc_vm[stations.dc_bus]
            findings.add(Grade.RULE, stations, "over its modulation index", "pu", over, on)
            reactor = stations.reactor_x / (stations.reactor_r**2 + stations.reactor_x**2)
            most = abs(reactor) * stations.vm_max * (stations.vm_max - abs(at_filter))
            what = "beyond its reactive capability"
            where = on & stations.has_q_capability
            findings.add(Grade.RULE, stations, what, "Mvar", -power.imag - most, where)

        limits = (stations.vm_min, stations.vm_max)
        findings.outside(
            Grade.LIMIT,
            stations,
            "voltage",
            "pu",
            abs(at_valves),
            limits,
            on & stations.has_reactor,
        )
        margin = np.where(stations.has_reactor, FILTER_VOLTAGE_MARGIN, 1.0)
        low, high = stations.vm_min / margin, stations.vm_max * margin
        findings.outside(
            Grade.LIMIT,
            stations,
            "filter voltage",
            "pu",
            abs(at_filter),
            (low, high),
            on & stations.has_transformer,
        )
        direct = on & ~stations.has_transformer
        np.maximum.at(self.vm_limits[0], stations.bus[direct], low[direct])
        np.minimum.at(self.vm_limits[1], stations.bus[direct], high[direct])
        return power, abs(current)


def generation_cost(network: Network, reading: Reading) -> float:
    """Price an operating point in $/h, curve by curve."""
    point = reading.point
    on = reading.grid.on
    total = (network.buses.vm_weight * (point.vm - 1) ** 2)[reading.grid.lit].sum()
    for curves, powers, running in (
        (network.generators.p_cost, point.generator_p, on["generator"]),
        (network.generators.q_cost, point.generator_q, on["generator"]),
        (network.dc_generators.p_cost, point.dc_generator_p, on["dc_generator"]),
        (network.dc_lines.p_cost, point.dc_line_p, on["dc_line"]),
    ):
        for curve, power in zip(curves[running], powers[running], strict=True):
            total += sum(c * power**degree for degree, c in enumerate(curve.polynomial))
            if curve.points:
                xs, ys = np.transpose(curve.points)
                k = int(np.clip(np.searchsorted(xs, power), 1, len(xs) - 1))
                total += ys[k - 1] + (ys[k] - ys[k - 1]) * (power - xs[k - 1]) / (xs[k] - xs[k - 1])
    return float(total)
