"""Test that an outage state is what the controls would make of the intact one."""

from __future__ import annotations

import numpy as np

from relax.arrays import Flags, Floats, Ints, sum_by
from relax.checker.findings import TOLERANCE, Grade
from relax.checker.physics import Reading
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.tables import Control, Converters, DcGenerators, DcLines, Table


def examine_response(network: Network, outage: Outage, before: Reading, after: Reading) -> None:
    """Add every departure from the security model to ``after.findings``."""
    with np.errstate(all="ignore"):
        examination = _Examination(network, outage, before, after)
        examination.active_power()
        examination.held_dc_voltages()
        examination.reactive_power()


def in_area(network: Network, outage: Outage) -> Flags:
    """Flag the generators in an area that a lost element touches, or all if it touches none."""
    terminals = {
        "branch": (network.branches.from_bus, network.branches.to_bus),
        "generator": (network.generators.bus,),
        "converter": (network.converters.bus,),
    }
    area = network.buses.area
    touched = [area[bus[k - 1]] for kind, k in outage.elements for bus in terminals.get(kind, ())]
    return np.isin(area[network.generators.bus], touched or area)


def _unless_spent(wanted: Floats, value: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how much of a wanted rise (or fall, if negative) the control still had room for."""
    return np.maximum(np.minimum(wanted, upper - value), np.minimum(-wanted, value - lower))


def _rating(table: Converters | DcGenerators | DcLines) -> Floats:
    """Return the weight by which elements share an imbalance. None counts as above 100 pu."""
    return np.maximum(abs(table.p_min), abs(table.p_max)).clip(max=100.0)


class _Examination:
    def __init__(self, network: Network, outage: Outage, before: Reading, after: Reading) -> None:
        self.network = network
        self.before = before
        self.after = after
        self.old = before.point
        self.new = after.point
        self.grid = after.grid
        units = network.generators
        stations = network.converters
        sources = network.dc_generators
        lines = network.dc_lines
        grid = self.grid
        self.responds = (
            grid.on["generator"] & (units.participation > 0) & (units.p_max > units.p_min)
        )
        if network.go_rules:
            self.responds &= in_area(network, outage)
        self.movable_source = grid.on["dc_generator"] & (sources.p_max > sources.p_min)

        # Support spreads outwards from the islands that balance themselves, link by link.
        # ``serves`` is the island that a converter or dc line feeds in this way, or -1.
        sides = np.hstack(
            [
                [grid.island[stations.bus], grid.dc_island[stations.dc_bus]],
                grid.island[[lines.from_bus, lines.to_bus]],
            ]
        )
        usable = np.r_[
            grid.on["converter"] & (stations.p_max > stations.p_min),
            grid.on["dc_line"] & (lines.p_max > lines.p_min),
        ]
        source_grid = grid.dc_island[sources.dc_bus]
        supported = np.r_[
            grid.island[units.bus[self.responds]],
            source_grid[self.movable_source & (sources.control != Control.POWER)],
        ]
        serves = np.full(len(usable), -1)
        self.source_shares = np.zeros(len(sources), bool)
        while True:
            reached = np.isin(sides, supported)
            frontier = usable & (reached[0] != reached[1])
            last_resort = self.movable_source & ~np.isin(source_grid, supported)
            if frontier.any():
                serves[frontier] = np.where(reached[0], sides[1], sides[0])[frontier]
            elif last_resort.any():
                self.source_shares |= last_resort
            else:
                break
            supported = np.r_[supported, serves[frontier], source_grid[self.source_shares]]
        self.station_serves, self.line_serves = np.split(serves, [len(stations)])
        self.forms_grid = self.station_serves == grid.island[stations.bus]

    def departs(self, table: Table, what: str, unit: str, amounts: Floats, where: Flags) -> None:
        self.after.findings.add(Grade.RULE, table, what, unit, amounts, where)

    def active_power(self) -> None:
        network = self.network
        grid = self.grid
        old = self.old
        new = self.new
        on = self.grid.on
        units = network.generators
        stations = network.converters
        sources = network.dc_generators
        lines = network.dc_lines
        station_grid = grid.dc_island[stations.dc_bus]
        source_grid = grid.dc_island[sources.dc_bus]
        in_own_mode = on["converter"] & ~self.forms_grid
        regulated = np.r_[
            station_grid[in_own_mode & (stations.dc_control != Control.POWER)],
            source_grid[on["dc_generator"] & (sources.control != Control.POWER)],
        ]
        shares_dc = (self.station_serves == station_grid) & ~np.isin(station_grid, regulated)
        source_shares = self.source_shares & ~np.isin(source_grid, regulated)
        taken_before = self.before.converter_power.real
        taken = self.after.converter_power.real

        into_from_bus = self.line_serves == grid.island[lines.from_bus]
        self._shared(
            (
                units,
                self.responds,
                grid.island[units.bus],
                units.participation,
                old.generator_p,
                new.generator_p,
            ),
            (
                stations,
                shares_dc | self.forms_grid,
                self.station_serves,
                np.where(self.forms_grid, -1, 1) * _rating(stations),
                taken_before,
                taken,
            ),
            (
                sources,
                source_shares,
                source_grid,
                _rating(sources),
                old.dc_generator_p,
                new.dc_generator_p,
            ),
            (
                lines,
                self.line_serves >= 0,
                self.line_serves,
                np.where(into_from_bus, -1, 1) * _rating(lines),
                old.dc_line_p,
                new.dc_line_p,
            ),
        )
        moved = "does not respond, yet its power moved"
        self.departs(
            units,
            moved,
            "MW",
            abs(new.generator_p - old.generator_p),
            on["generator"] & ~self.responds,
        )
        self.departs(
            lines,
            moved,
            "MW",
            abs(new.dc_line_p - old.dc_line_p),
            on["dc_line"] & (self.line_serves < 0),
        )

        fall = old.dc_vm - new.dc_vm
        mode = stations.dc_control
        station_fall = fall[stations.dc_bus]
        source_fall = fall[sources.dc_bus]
        wanted = np.select(
            [mode == Control.POWER, mode == Control.VOLTAGE, mode == Control.DROOP],
            [
                new.converter_p - old.converter_p,
                station_fall,
                station_fall / stations.dc_droop - (new.converter_p_dc - old.converter_p_dc),
            ],
            station_fall / stations.dc_droop - (taken - taken_before),
        )
        off_mode = _unless_spent(wanted, taken, stations.p_min, stations.p_max)
        self.departs(stations, "off its dc control mode", "pu", off_mode, in_own_mode & ~shares_dc)
        rise = new.dc_generator_p - old.dc_generator_p
        wanted = np.select(
            [sources.control == Control.POWER, sources.control == Control.VOLTAGE],
            [-rise, source_fall],
            source_fall / sources.droop - rise,
        )
        off_mode = _unless_spent(wanted, new.dc_generator_p, sources.p_min, sources.p_max)
        self.departs(
            sources, "off its control mode", "pu", off_mode, on["dc_generator"] & ~source_shares
        )

        # Those that share a dc grid's imbalance keep the mean of their voltages, by rating.
        sharing_grid = np.r_[station_grid[shares_dc], source_grid[source_shares]]
        weight = np.r_[_rating(stations)[shares_dc], _rating(sources)[source_shares]]
        count = grid.dc_island.max(initial=0) + 1
        drift = sum_by(
            sharing_grid, weight * np.r_[station_fall[shares_dc], source_fall[source_shares]], count
        )
        drift = abs(drift / sum_by(sharing_grid, weight, count))[grid.dc_island]
        self.departs(
            network.dc_buses,
            "its grid's voltage level moved",
            "pu",
            drift,
            np.isin(grid.dc_island, sharing_grid),
        )

    def held_dc_voltages(self) -> None:
        """Require a dc bus that alone keeps its grid in balance to keep its voltage.

        Once its controllers are at their limits nothing steadies that grid. What it then lacks is
        mismatch, as on an ac island whose units are all at their limits.
        """
        network = self.network
        stations = network.converters
        sources = network.dc_generators
        on = np.r_[self.grid.on["converter"] & ~self.forms_grid, self.grid.on["dc_generator"]]
        bus = np.r_[stations.dc_bus, sources.dc_bus]
        mode = np.r_[stations.dc_control, sources.control]
        is_able = np.r_[stations.p_max > stations.p_min, sources.p_max > sources.p_min]

        rows = np.arange(len(network.dc_buses))
        holds = on & (mode == Control.VOLTAGE)
        dc_grid = self.grid.dc_island
        holding_buses = sum_by(dc_grid, np.isin(rows, bus[holds]), dc_grid.max(initial=0) + 1)
        has_droop = np.isin(dc_grid, dc_grid[bus[on & (mode >= Control.DROOP)]])
        is_alone = np.isin(rows, bus[holds & is_able]) & (holding_buses[dc_grid] == 1) & ~has_droop
        drift = abs(self.new.dc_vm - self.old.dc_vm)
        self.departs(network.dc_buses, "its held voltage moved", "pu", drift, is_alone)

    def _shared(self, *kinds: tuple[Table, Flags, Ints, Floats, Floats, Floats]) -> None:
        """Test ``p = clip(p⁰ + weight·Δ)`` with the Δ that best explains each island."""
        member, island, weight, old, new = (
            np.concatenate([kind[k] for kind in kinds]) for k in range(1, 6)
        )
        lower, upper = (
            np.concatenate([kind[0].columns()[name] for kind in kinds])
            for name in ("p_min", "p_max")
        )
        island, count = np.where(member, island, 0), island.max(initial=0) + 1
        implied = (new - old) / weight
        at_upper, at_lower = new > upper - TOLERANCE / 10, new < lower + TOLERANCE / 10
        free = member & ~at_upper & ~at_lower
        # Members at a limit only show that Δ went at least as far as it took to get there.
        least, most = np.full(count, -np.inf), np.full(count, np.inf)
        raised = member & np.where(weight > 0, at_upper, at_lower)
        lowered = member & np.where(weight > 0, at_lower, at_upper)
        np.maximum.at(least, island[raised], implied[raised])
        np.minimum.at(most, island[lowered], implied[lowered])
        total = sum_by(island[free], abs(weight[free]), count)
        mean = sum_by(island[free], (abs(weight) * implied)[free], count) / total
        delta = np.where(total > 0, mean, np.clip(0.0, least, most))
        error = abs(new - np.clip(old + weight * delta[island], lower, upper))
        for (table, where, *_), own in zip(
            kinds, np.split(error, np.cumsum([len(kind[0]) for kind in kinds])), strict=False
        ):
            self.departs(table, "off its share of the response", "MW", own, where)

    def reactive_power(self) -> None:
        network = self.network
        grid = self.grid
        old = self.old
        new = self.new
        on = self.grid.on
        units = network.generators
        stations = network.converters
        lines = network.dc_lines
        fall = old.vm - new.vm
        held = np.zeros(len(network.buses), bool)
        regulates = (units.q_per_p == 0) & ~units.is_frozen
        self.departs(
            units,
            "is frozen, yet its reactive power moved",
            "Mvar",
            abs(new.generator_q - old.generator_q),
            on["generator"] & units.is_frozen,
        )
        for table, kind, bus, q, lower, upper in (
            (units, "generator", units.bus, new.generator_q, units.q_min, units.q_max),
            (
                lines,
                "dc_line",
                lines.from_bus,
                new.dc_line_q_from,
                lines.q_from_min,
                lines.q_from_max,
            ),
            (lines, "dc_line", lines.to_bus, new.dc_line_q_to, lines.q_to_min, lines.q_to_max),
        ):
            what = "has reactive power to spare, yet let its voltage move"
            is_free = on[kind] & (regulates if table is units else True)
            self.departs(table, what, "pu", _unless_spent(fall[bus], q, lower, upper), is_free)
            held[bus[is_free & (upper > lower)]] = True
        self.departs(network.shunts, "moved", "Mvar", abs(new.shunt_b - old.shunt_b), on["shunt"])
        self.departs(
            network.taps,
            "moved",
            "pu",
            abs(new.tap - old.tap) + abs(new.shift - old.shift),
            network.taps.in_service,
        )

        island = grid.island[stations.bus]
        alone = self.forms_grid & ~np.isin(island, grid.island[held])
        holds = (
            ~stations.is_lcc
            & ~held[stations.bus]
            & ((stations.ac_control == Control.VOLTAGE) | alone)
        )
        gain = stations.ac_droop_gain * (~stations.is_lcc & (stations.ac_control == Control.DROOP))
        wanted = np.where(
            holds,
            fall[stations.bus],
            gain * fall[stations.bus] - (new.converter_q - old.converter_q),
        )
        given = -self.after.converter_power.imag
        off_mode = _unless_spent(wanted, given, -stations.q_max, -stations.q_min)
        self.departs(stations, "off its ac control mode", "pu", off_mode, on["converter"])
