"""The elements of a pandapower network that become generators and dc lines, with their costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.errors import InputError
from relax.io.case_tables import Source
from relax.io.foreign import names, note, numbers, svc_susceptance, with_svcs
from relax.network.curves import Curve, convex_envelope
from relax.network.tables import Branches, Buses, DcLines, Generators, Role

#: Tables whose controllable rows are generators, with the sign of the power that they inject.
DISPATCHABLE = {"sgen": 1.0, "load": -1.0, "storage": -1.0}


def is_controllable(table: Any) -> Flags:
    """Say which rows an optimisation may dispatch."""
    return numbers(table, "controllable", 0.0) != 0


@dataclass
class Sources:
    """The sources of one network.

    Attributes:
        row_of: Gives the rows of the buses with some indices.
    """

    net: Any
    case: Source
    row_of: Callable[[Any], Ints]

    def tables(self, buses: Buses, branches: Branches, inner_buses: Any) -> dict[str, Any]:
        """Return the tables of the network. ``inner_buses`` are those of its extended wards."""
        net = self.net
        units = self._machines(Generators.of(), "ext_grid")
        units = self._machines(units, "gen")
        for kind, sign in DISPATCHABLE.items():
            units = self._dispatchable(units, kind, sign)
            text = f"Not controllable, and so a part of its bus's load: {kind}"
            if kind != "load":
                note(self.case, ~is_controllable(net[kind]), net[kind].index, text)
        wards = net.xward
        units = units.append(
            len(wards),
            **self._identity("xward", wards) | {"bus": self.row_of(np.array(inner_buses, int))},
            is_internal=True,
            vm=numbers(wards, "vm_pu", 1.0),
            p_max=0.0,
        )
        buses = self._with_fixed_voltages(buses, units.bus[units.source_table == "xward"])
        buses, units = self._compensators(buses, units)
        buses, branches, units = self._statcoms(buses, branches, units)
        if not self._costs:
            self.case.notes.append("The network has no costs, so all generation costs 1 $/MWh.")
            units = units.replace(p_cost=Curve((0.0, self.case.base_mva)))
        lines = self._dc_lines()
        is_live = buses.in_service
        return {
            "buses": buses,
            "branches": branches,
            "generators": units.keeping(is_live[units.bus]),
            "dc_lines": lines.keeping(is_live[lines.from_bus] & is_live[lines.to_bus]),
        }

    def _identity(self, kind: str, table: Any, bus: str = "bus") -> dict[str, Any]:
        return {
            "source_table": kind,
            "source_index": table.index,
            "name": names(table["name"]),
            "in_service": table["in_service"].to_numpy(bool),
            bus: self.row_of(table[bus].to_numpy(int)),
        }

    def _power(self, table: Any, column: str, default: float | Floats = 0.0) -> Floats:
        return numbers(table, column, default) / self.case.base_mva

    def _ranges(self, kind: str, table: Any, sign: float = 1.0) -> dict[str, Floats]:
        """Return the limits, as injections. One that is not given is infinite."""
        table = self._with_capability(kind, table)
        columns = {}
        for own, unit in (("p", "mw"), ("q", "mvar")):
            low = sign * self._power(table, f"min_{own}_{unit}", -np.inf)
            high = sign * self._power(table, f"max_{own}_{unit}", np.inf)
            columns[f"{own}_min"], columns[f"{own}_max"] = (low, high)[:: int(sign)]
        return columns

    def _with_capability(self, kind: str, table: Any) -> Any:
        """Take the reactive limits from a unit's capability curve, at its scheduled power."""
        has_curve = numbers(table, "reactive_capability_curve", 0.0) != 0
        if "q_capability_characteristic" not in self.net or not has_curve.any():
            return table
        text = "As in pandapower, its reactive limits are those of its capability curve at its p_mw"
        note(self.case, has_curve, table.index, f"{text}: {kind}")

        curves = self.net.q_capability_curve_table.groupby("id_q_capability_curve")
        low, high = (numbers(table, f"{own}_q_mvar", np.nan) for own in ("min", "max"))
        for row in np.flatnonzero(has_curve):
            points = curves.get_group(table["id_q_capability_characteristic"].iloc[row])
            low[row], high[row] = (
                np.interp(table["p_mw"].iloc[row], points["p_mw"], points[own])
                for own in ("q_min_mvar", "q_max_mvar")
            )
        return table.assign(min_q_mvar=low, max_q_mvar=high)

    def _machines(self, units: Generators, kind: str) -> Generators:
        table = self.net[kind]
        is_swing = (kind == "ext_grid") | (numbers(table, "slack", 0.0) != 0)
        p = self._power(table, "p_mw") * numbers(table, "scaling", 1.0)
        ranges = self._ranges(kind, table)
        if kind == "gen":
            is_fixed = (numbers(table, "controllable", 1.0) == 0) & ~is_swing
            ranges |= {own: np.where(is_fixed, p, ranges[own]) for own in ("p_min", "p_max")}
        stored = self.net[f"res_{kind}"].reindex(table.index)
        weight = numbers(table, "slack_weight", 0.0)
        return units.append(
            len(table),
            **self._identity(kind, table),
            **ranges,
            **self._curves(kind, table),
            role=np.where(is_swing, Role.SWING, Role.BY_BUS),
            p=np.where(is_swing & (kind == "ext_grid"), self._power(stored, "p_mw"), p),
            q=self._power(stored, "q_mvar"),
            vm=numbers(table, "vm_pu", 1.0),
            participation=np.where(is_swing & (weight == 0), 1.0, weight),
        )

    def _with_fixed_voltages(self, buses: Buses, in_wards: Ints) -> Buses:
        """Hold the intact voltage of each machine that is not controllable, and in each ward."""
        low, high = buses.vm_min.copy(), buses.vm_max.copy()
        low[in_wards] = high[in_wards] = numbers(self.net.xward, "vm_pu", 1.0)
        for kind, default in (("gen", 1.0), ("ext_grid", 0.0)):
            table = self.net[kind]
            is_fixed = table["in_service"].to_numpy(bool) & (
                numbers(table, "controllable", default) == 0
            )
            rows = self.row_of(table["bus"].to_numpy(int))[is_fixed]
            low[rows] = high[rows] = numbers(table, "vm_pu", 1.0)[is_fixed]
        return buses.replace(
            vm_min=low,
            vm_max=high,
            margin_below=(low - buses.vm_min).clip(0),
            margin_above=(buses.vm_max - high).clip(0),
        )

    def _dispatchable(self, units: Generators, kind: str, sign: float) -> Generators:
        table = self.net[kind][is_controllable(self.net[kind])]
        factor = sign * numbers(table, "scaling", 1.0)
        return units.append(
            len(table),
            **self._identity(kind, table),
            **self._ranges(kind, table, sign),
            **self._curves(kind, table, sign),
            role=Role.POWER,
            p=factor * self._power(table, "p_mw"),
            q=factor * self._power(table, "q_mvar"),
        )

    def _compensators(self, buses: Buses, units: Generators) -> tuple[Buses, Generators]:
        """Add the SVCs: as generators if they hold a voltage, and otherwise as shunts."""
        table = self.net.svc
        identity = self._identity("svc", table)
        bus = identity["bus"]
        ohms = buses.base_kv[bus] ** 2 / self.case.base_mva
        reactor, capacitor = (numbers(table, f"x_{k}_ohm", np.nan) / ohms for k in ("l", "cvar"))
        susceptance = tuple(
            svc_susceptance(reactor, capacitor, np.radians(numbers(table, column, default)))
            for column, default in (
                ("min_angle_degree", 90.0),
                ("max_angle_degree", 180.0),
                ("thyristor_firing_angle_degree", np.nan),
            )
        )
        vm = numbers(table, "set_vm_pu", 1.0)
        return with_svcs(buses, units, susceptance, vm, is_controllable(table), **identity)

    def _statcoms(
        self, buses: Buses, branches: Branches, units: Generators
    ) -> tuple[Buses, Branches, Generators]:
        """Add each SSC as a source of reactive power behind its impedance."""
        table = self.net.ssc
        identity = self._identity("ssc", table)
        bus = identity["bus"]
        on = identity["in_service"] & buses.in_service[bus]
        inner = len(buses) + np.arange(len(table))
        ohms = buses.base_kv[bus] ** 2 / self.case.base_mva
        holds = is_controllable(table)
        start = {name: getattr(buses, name)[bus] for name in ("base_kv", "vm", "va")}
        both = {"in_service": on, "is_internal": True}
        r, x = (numbers(table, own, np.nan) / ohms for own in ("r_ohm", "x_ohm"))
        voltages = [numbers(table, own, 1.0) for own in ("set_vm_pu", "vm_internal_pu")]
        return (
            buses.append(len(table), vm_min=0.5, vm_max=1.5, **start, **both),
            branches.append(len(table), from_bus=bus, to_bus=inner, r=r, x=x, **both),
            units.append(
                len(table),
                **identity | {"bus": inner},
                remote_bus=np.where(holds, bus, inner),
                vm=np.where(holds, *voltages),
                p_max=0.0,
            ),
        )

    def _dc_lines(self) -> DcLines:
        """Return the dc lines. The loss is at the receiving end, so each runs as its power does."""
        table = self.net.dcline
        p = self._power(table, "p_mw")
        loss = self._power(table, "loss_mw")
        is_reversed = p < 0
        note(self.case, is_reversed, table.index, "Its ends are swapped, as its flow is: dcline")
        ends = [
            {
                "{}_bus": self.row_of(table[f"{end}_bus"].to_numpy(int)),
                "vm_{}": numbers(table, f"vm_{end}_pu", 1.0),
                "q_{}_min": self._power(table, f"min_q_{end}_mvar", -np.inf),
                "q_{}_max": self._power(table, f"max_q_{end}_mvar", np.inf),
            }
            for end in ("from", "to")
        ]
        sides = {
            key.format(end): np.where(is_reversed, ends[1 - k][key], ends[k][key])
            for k, end in enumerate(("from", "to"))
            for key in ends[k]
        }
        return DcLines.of(
            len(table),
            **self._identity("dcline", table, "from_bus") | sides,
            # pandapower's power flow takes an idle line's loss from its from bus.
            p=np.where(p == 0, loss, np.abs(p)),
            p_max=self._power(table, "max_p_mw", np.inf),
            loss_fixed=loss,
            loss_linear=numbers(table, "loss_percent", 0.0) / 100,
            p_cost=self._curves("dcline", table)["p_cost"],
        )

    def _curves(self, kind: str, table: Any, sign: float = 1.0) -> dict[str, list[Curve]]:
        curves = {}
        for own in "pq":
            found = [self._costs.get((kind, index, own), Curve()) for index in table.index]
            curves[f"{own}_cost"] = found if sign > 0 else [curve.mirrored() for curve in found]
        return curves

    @cached_property
    def _costs(self) -> dict[tuple[str, int, str], Curve]:
        """The curves, by an element's table and index, and by ``"p"`` or ``"q"``."""
        mva = self.case.base_mva
        costs = {}
        table = self.net.poly_cost
        for own, unit in (("p", "mw"), ("q", "mvar")):
            columns = (f"c{own}0_eur", f"c{own}1_eur_per_{unit}", f"c{own}2_eur_per_{unit}2")
            terms = np.transpose([numbers(table, c, 0.0) * mva**k for k, c in enumerate(columns)])
            for kind, index, row in zip(table["et"], table["element"], terms, strict=True):
                costs[kind, int(index), own] = Curve(tuple(np.trim_zeros(row, "b").tolist()))
        for row in self.net.pwl_cost.itertuples():
            starts, ends, slopes = np.array(row.points, float).T
            place = f"pwl_cost {row.Index}"
            if np.any(starts[1:] != ends[:-1]) or np.any(ends <= starts):
                raise InputError(f"{self.case.source}: the pieces of {place} do not follow on.")
            totals = np.cumsum(np.r_[starts[0] * slopes[0], (ends - starts) * slopes])
            corners = zip((np.r_[starts[0], ends] / mva).tolist(), totals.tolist(), strict=True)
            hull, drop = convex_envelope(list(corners))
            if drop > 1e-9 * np.abs(totals).max():
                self.case.notes.append(f"Not convex, so replaced by its lower envelope: {place}.")
            costs[row.et, int(row.element), row.power_type] = Curve(points=tuple(hull))
        return costs
