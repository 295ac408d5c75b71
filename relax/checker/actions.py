"""Test that the corrective actions of an outage are allowed, and price them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.checker.findings import Findings, Grade
from relax.checker.physics import Reading
from relax.network.model import Network
from relax.network.point import Action
from relax.network.tables import Control, Table


def take_actions(
    network: Network, base: Reading, actions: Sequence[Action], findings: Findings
) -> tuple[Reading, float]:
    """Return the intact state with its set points changed, and the price of that in $/h."""
    if not actions:
        return base, 0.0
    change = {name: np.zeros(len(values)) for name, values in vars(base.point).items()}
    for action in actions:
        change[action.control][action.row] += action.change
    allowed = _allowed(network)
    for name, amounts in change.items():
        table, reach = allowed.get(name, (Table.of(len(amounts)), 0.0))
        what = f"its {name} was moved further than allowed"
        findings.add(Grade.RULE, table, what, "pu", abs(amounts) - reach)
    change["converter_p_dc"] -= change["converter_p"]
    point = replace(base.point, **{k: getattr(base.point, k) + v for k, v in change.items()})
    for table, vm, moved in (
        (network.buses, point.vm, change["vm"] != 0),
        (network.dc_buses, point.dc_vm, change["dc_vm"] != 0),
    ):
        limits = (table.vm_min, table.vm_max)
        findings.outside(Grade.RULE, table, "voltage set point", "pu", vm, limits, moved)
    power = base.converter_power - change["converter_p"]
    for table, name, set_point in (
        (network.generators, "generator_p", point.generator_p),
        (network.converters, "converter_p", power.real),
        (network.dc_lines, "dc_line_p", point.dc_line_p),
    ):
        limits = (table.p_min, table.p_max)
        findings.outside(Grade.RULE, table, "set point", "MW", set_point, limits, change[name] != 0)

    rise = change["generator_p"]
    prices = network.corrective
    paid = (prices.up * rise.clip(0) - prices.down * rise.clip(max=0)).sum()
    return replace(base, point=point, converter_power=power), float(paid)


def _allowed(network: Network) -> dict[str, tuple[Table, Floats | float]]:
    """Return the table of each control that can be corrective, and the largest move of each row."""
    reach = network.corrective.reach
    stations = network.converters
    converters = reach.get("converters", np.zeros(1))
    by_unit, by_station = _voltage_holders(network)
    holds_dc = stations.in_service & (stations.dc_control == Control.VOLTAGE)

    def unlimited_at(table: Table, rows: Ints, control: str) -> Floats:
        return np.where(np.isin(np.arange(len(table)), rows) & (control in reach), np.inf, 0.0)

    voltages = unlimited_at(network.buses, network.generators.bus[by_unit], "generators")
    voltages += unlimited_at(network.buses, stations.bus[by_station], "converters")
    dc_voltages = unlimited_at(network.dc_buses, stations.dc_bus[holds_dc], "converters")
    return {
        "generator_p": (network.generators, reach.get("generators", 0.0)),
        "vm": (network.buses, voltages),
        "converter_p": (stations, converters),
        "converter_q": (stations, np.where(by_station | stations.is_lcc, 0.0, converters)),
        "dc_vm": (network.dc_buses, dc_voltages),
        "dc_line_p": (network.dc_lines, converters.max() if converters.size else np.inf),
        "shunt_b": (network.shunts, reach.get("shunts", np.inf if network.go_rules else 0.0)),
        "tap": (network.taps, reach.get("taps", 0.0)),
        "shift": (network.taps, reach.get("shifts", 0.0)),
    }


def _voltage_holders(network: Network) -> tuple[Flags, Flags]:
    """Flag the generators, and the converters, that hold an ac voltage in the intact state."""
    units = network.generators
    lines = network.dc_lines
    stations = network.converters
    by_unit = units.in_service & (units.q_max > units.q_min) & (units.q_per_p == 0)
    held = np.r_[
        units.bus[by_unit],
        lines.from_bus[lines.in_service & (lines.q_from_max > lines.q_from_min)],
        lines.to_bus[lines.in_service & (lines.q_to_max > lines.q_to_min)],
    ]
    by_station = stations.in_service & (stations.ac_control == Control.VOLTAGE)
    return by_unit, by_station & ~np.isin(stations.bus, held)
