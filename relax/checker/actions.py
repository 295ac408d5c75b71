"""Test that the corrective actions of an outage are allowed, and price them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relax.arrays import Floats
from relax.checker.findings import Findings, Grade
from relax.checker.physics import Reading
from relax.network.model import Network
from relax.network.point import Action
from relax.network.tables import Table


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
    units = network.generators
    limits = (units.p_min, units.p_max)
    moved = change["generator_p"] != 0
    findings.outside(Grade.RULE, units, "set point", "MW", point.generator_p, limits, moved)
    rise = change["generator_p"]
    prices = network.corrective
    paid = (prices.up * rise.clip(0) - prices.down * rise.clip(max=0)).sum()
    power = base.converter_power - change["converter_p"]
    return replace(base, point=point, converter_power=power), float(paid)


def _allowed(network: Network) -> dict[str, tuple[Table, Floats | float]]:
    """Return the table of each control that can be corrective, and the largest move of each row."""
    reach = network.corrective.reach
    stations = network.converters
    holders = [np.zeros(0, int)]
    holders += [getattr(network, k).bus for k in ("generators", "converters") if k in reach]
    converters = reach.get("converters", np.zeros(1))
    return {
        "generator_p": (network.generators, reach.get("generators", 0.0)),
        "vm": (
            network.buses,
            np.where(np.isin(np.arange(len(network.buses)), np.concatenate(holders)), np.inf, 0.0),
        ),
        "converter_p": (stations, converters),
        "converter_q": (stations, converters),
        "dc_vm": (network.dc_buses, np.inf if "converters" in reach else 0.0),
        "dc_line_p": (network.dc_lines, converters.max() if converters.size else np.inf),
        "shunt_b": (network.shunts, reach.get("shunts", np.inf if network.go_rules else 0.0)),
        "tap": (network.taps, reach.get("taps", 0.0)),
        "shift": (network.taps, reach.get("shifts", 0.0)),
    }
