"""Read a pandapower network. Its own converter gives the per-unit model of buses and branches."""

from __future__ import annotations

from copy import deepcopy
from numbers import Real
from typing import Any

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.errors import InputError, listing
from relax.io.case_tables import Source
from relax.io.foreign import (
    calling,
    names,
    note,
    numbers,
    optional_package,
    pi_model,
    power_base,
    voltage_limits,
)
from relax.io.tools.pandapower_attributes import note_the_rest
from relax.io.tools.pandapower_units import DISPATCHABLE, Sources, is_controllable
from relax.network.conventions import Conventions
from relax.network.data import Origin
from relax.network.model import Network
from relax.network.outages import Assembly
from relax.network.tables import Branches, Buses, BusType

_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc", "source_dc")
#: The options of ``runpp`` that a network can carry, and that are followed.
_FOLLOWED = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "switch_rx_ratio": 2,
    "voltage_depend_loads": True,
    "enforce_q_lims": False,
}
_PLAIN = {
    "mode": "pf",
    "check_connectivity": True,
    "init_vm_pu": "flat",
    "init_va_degree": "flat",
    "enforce_p_lims": False,
    "recycle": None,
}
#: The options that would change the answer, and are not followed.
_IGNORED = (
    "distributed_slack",
    "consider_line_temperature",
    "tdpf",
    "enforce_p_lims",
    "neglect_open_switch_branches",
    "trafo3w_losses",
)
#: The reactance to a bus that a closed switch has merged with another. Nothing flows in it.
_MERGED = 1e-4
_ISOLATED = 4


def pandapower_network(net: Any, origin: Origin, notes: list[str]) -> Network:
    """Return the network of a ``pandapowerNet``, which is not changed."""
    optional_package("pandapower", origin.source)
    case = Source(origin.source)
    case.notes += notes
    with calling("pandapower", origin.source):
        tables = _Conversion(net, case).tables()
        note_the_rest(net, case)
    return Network(case.base_mva, **tables, notes=tuple(case.notes), origin=origin)


class _Conversion:
    """The buses are those of the net, in its order, and then the inner ones of its elements."""

    def __init__(self, net: Any, case: Source) -> None:
        # The public ``to_ppc`` leaves out what is out of service, and some of the columns.
        from pandapower.auxiliary import _add_ppc_options
        from pandapower.pd2ppc import _pd2ppc
        from pandapower.pypower import idx_brch, idx_bus

        for name in _REFUSED:
            if name in net and (on := net[name].index[net[name]["in_service"]]).size:
                raise InputError(f"{case.source}: {name} {listing(on)} cannot be modelled.")
        for name in ("sn_mva", "f_hz"):
            if not isinstance(net.get(name), Real) or not 0 < net[name] < np.inf:
                raise InputError(f"{case.source}: {name} must be above 0, not {net.get(name)!r}.")
        self.net = net
        self.case = case
        self.options: dict[str, Any] = _FOLLOWED | dict(net.get("user_pf_options") or {})
        # The converter takes quadratic time over such loads, even if there are none.
        shares = [numbers(net.load, own, 0.0) for own in net.load if own.startswith("const_")]
        if not np.any(shares):
            self.options["voltage_depend_loads"] = False
        copy = deepcopy(net)
        for name in DISPATCHABLE:
            copy[name].loc[is_controllable(net[name]), "in_service"] = False
        copy["_options"] = {}
        _add_ppc_options(copy, **_PLAIN, **{key: self.options[key] for key in _FOLLOWED})
        model = _pd2ppc(copy)[0]
        self.lookups = copy._pd2ppc_lookups
        self.switches = copy.get("_impedance_bb_switches")
        self.bus = _by_name(model["bus"], idx_bus)
        self.branch = _by_name(model["branch"], idx_brch)
        self.ends = np.array([self.branch["F_BUS"], self.branch["T_BUS"]], int)
        self.node: Ints = self.lookups["bus"][net.bus.index]
        self.inner = np.setdiff1d(self.ends, self.node)
        #: For each node of the converter's model, the row of the first bus that is merged into it.
        self.row = np.zeros(len(self.bus["PD"]), int)
        self.row[self.node[::-1]] = np.arange(len(self.node))[::-1]
        self.row[self.inner] = len(self.node) + np.arange(len(self.inner))
        case.base_mva = power_base(np.r_[self.bus["PD"], numbers(net.gen, "p_mw", 0.0)] + 0j)

    def tables(self) -> dict[str, Any]:
        net = self.net
        buses = self._buses()
        buses, branches = self._branches(buses)
        sources = Sources(net, self.case, lambda index: self.row[self.lookups["bus"][index]])
        tables = sources.tables(buses, branches, self.lookups["aux"].get("xward", []))
        if ignored := [key for key in _IGNORED if self.options.get(key) not in (None, False, "hv")]:
            self.case.departs(f"its option {listing(ignored)} is not followed")
        if len(net.controller):
            self.case.departs("its controllers are not run")
        self.case.notes += [f"In this model of the net, {own}." for own, _ in self.case.departures]
        conventions = Conventions(
            "pandapower",
            bool(self.options["enforce_q_lims"]),
            "Ratings are currents.",
            tuple(self.case.departures),
        )
        return tables | {"conventions": conventions, "assemblies": self._three_windings()}

    def _buses(self) -> Buses:
        net = self.net
        case = self.case
        table = net.bus
        node = np.r_[self.node, self.inner]
        is_first = self.row[node] == np.arange(len(node))
        bus = {name: values[node] for name, values in self.bus.items()}
        is_live = bus["BUS_TYPE"] != _ISOLATED
        stored = net.res_bus.reindex(table.index)
        vm = np.r_[numbers(stored, "vm_pu", 1.0), np.ones(len(self.inner))]
        va = np.radians(np.r_[numbers(stored, "va_degree", 0.0), np.zeros(len(self.inner))])
        is_cut_off = table["in_service"].to_numpy(bool) & ~is_live[: len(table)]
        text = "As in pandapower, left out with its load, as no slack can be reached: bus"
        note(case, is_cut_off, table.index, text)
        if not is_first.all():
            case.notes.append(
                "Buses that closed switches join are one node, with all of their elements at the "
                "first of them. The others hang on it by internal branches."
            )
        p, q = (is_first * bus[f"{own}D"] / case.base_mva for own in "PQ")
        of_current = np.flatnonzero((bus["CID_P"] * p != 0) | (bus["CID_Q"] * q != 0))
        case.departs(
            "loads of constant current draw what they do at the stored voltage", of_current
        )
        low, high = (numbers(table, f"{own}_vm_pu", np.nan) for own in ("min", "max"))
        units = net.gen[net.gen["in_service"].to_numpy(bool)]
        rows = table.index.get_indexer(units["bus"])
        np.fmax.at(low, rows, numbers(units, "min_vm_pu", np.nan))
        np.fmin.at(high, rows, numbers(units, "max_vm_pu", np.nan))
        buses = Buses.of(
            len(table),
            id=table.index,
            name=names(table["name"]),
            **voltage_limits(case, low, high, table.index),
        ).append(len(self.inner), is_internal=True, vm_min=0.5, vm_max=1.5)
        return buses.replace(
            in_service=is_live,
            type=np.where(is_live & is_first, bus["BUS_TYPE"], BusType.LOAD),
            base_kv=bus["BASE_KV"],
            p_load=p * (1 - bus["CZD_P"] + bus["CID_P"] * (vm - 1)),
            q_load=q * (1 - bus["CZD_Q"] + bus["CID_Q"] * (vm - 1)),
            g_shunt=is_first * bus["GS"] / case.base_mva + p * bus["CZD_P"],
            b_shunt=is_first * bus["BS"] / case.base_mva - q * bus["CZD_Q"],
            vm=vm,
            va=np.where(bus["BUS_TYPE"] == BusType.REFERENCE, np.radians(bus["VA"]), va),
        )

    def _branches(self, buses: Buses) -> tuple[Buses, Branches]:
        branch = self.branch
        case = self.case
        scale = case.base_mva / self.net.sn_mva
        ends = self.row[self.ends]
        on: Flags = (branch["BR_STATUS"] > 0) & buses.in_service[ends].all(axis=0)
        identity = self._identity()
        if (uneven := on & ((branch["BR_R_ASYM"] != 0) | (branch["BR_X_ASYM"] != 0))).any():
            raise InputError(
                f"{case.source}: impedance {listing(identity['source_index'][uneven])} differs "
                "by direction, which cannot be modelled."
            )
        impedance = (branch["BR_R"] + 1j * branch["BR_X"]) * scale
        at_from = branch["BR_G"] + 1j * branch["BR_B"]
        at_to = at_from + branch["BR_G_ASYM"] + 1j * branch["BR_B_ASYM"]
        shunts = np.array([at_from, at_to]) / 2 / scale
        tap = np.where(branch["TAP"] == 0, 1.0, branch["TAP"])
        shift = np.radians(branch["SHIFT"])
        branches = Branches.of(
            len(on),
            in_service=on,
            from_bus=ends[0],
            to_bus=ends[1],
            shift=shift,
            rates_current=True,
            **pi_model(case, impedance, shunts, tap, on),
            **identity,
        )
        # Closed switches can join the two ends of a branch, which leaves only a shunt.
        is_loop = on & (ends[0] == ends[1])
        note(case, is_loop, branches.id, "Switches join its ends, so it is a shunt there: branch")
        series = (1 / tap**2 + 1 - 2 * np.cos(shift) / tap) / (branches.r + 1j * branches.x)
        loops = np.zeros(len(buses), complex)
        np.add.at(loops, ends[0, is_loop], (series + shunts[0] / tap**2 + shunts[1])[is_loop])
        buses = buses.replace(
            g_shunt=buses.g_shunt + loops.real, b_shunt=buses.b_shunt + loops.imag
        )
        first = self.row[self.node]
        merged = np.flatnonzero((first != np.arange(len(first))) & buses.in_service[first])
        branches = branches.keeping(~is_loop).append(
            len(merged), is_internal=True, from_bus=first[merged], to_bus=merged, x=_MERGED
        )
        return _with_inner_voltages(buses, branches), branches

    def _identity(self) -> dict[str, Any]:
        """Return each branch's table, index, name and ratings."""
        net = self.net
        count = self.ends.shape[1]
        columns: dict[str, Any] = {
            "source_table": np.full(count, "", object),
            "source_index": np.zeros(count, int),
            "name": np.full(count, "", object),
        }
        ratings = np.full((3, count), np.inf)
        for kind, (start, stop) in self.lookups["branch"].items():
            table = net[kind][self.switches] if kind == "switch" else net[kind]
            own = slice(start, stop)
            columns["source_table"][own] = kind
            columns["source_index"][own] = np.resize(table.index, stop - start)
            columns["name"][own] = np.resize(names(table["name"]), stop - start)
            mva = _rated_mva(kind, table, self.bus["BASE_KV"][self.ends[0, own]])
            ratings[:, own] = _ratings(self.case, kind, table, mva) / self.case.base_mva
        columns |= dict(zip(("nominal_rating", "rating", "emergency_rating"), ratings, strict=True))
        return columns | {"is_internal": columns["source_table"] == "xward"}

    def _three_windings(self) -> tuple[Assembly, ...]:
        start, stop = self.lookups["branch"].get("trafo3w", (0, 0))
        legs = np.arange(start + 1, stop + 1).reshape(3, -1).T.tolist()
        buses = self.net.trafo3w[["hv_bus", "mv_bus", "lv_bus"]].to_numpy(int).tolist()
        return tuple(
            Assembly(tuple(at), "", tuple(own)) for at, own in zip(buses, legs, strict=True)
        )


def _by_name(matrix: Any, indices: Any) -> dict[str, Floats]:
    """Return the columns of a table of pandapower's by the names in its module of indices."""
    return {
        name: matrix[:, column].real
        for name, column in vars(indices).items()
        if name.isupper() and isinstance(column, int) and column < matrix.shape[1]
    }


def _ratings(case: Source, kind: str, table: Any, mva: Floats) -> Floats:
    """Return the rated MVA of some branches, and their limits before an outage and after one."""
    normal = numbers(table, "max_loading_percent", np.nan)
    emergency = numbers(table, "max_loading_percent_nminus1", normal)
    is_assumed = np.isnan(emergency) & (mva[: len(table)] > 0)
    text = "It has no max_loading_percent, so it is limited only after an outage, to 100 %"
    note(case, is_assumed, table.index, f"{text}: {kind}")

    shares: list[Any] = [100.0, np.nan_to_num(normal), np.nan_to_num(emergency, nan=100.0)]
    ratings = np.array([mva * np.resize(own, len(mva)) / 100 for own in shares])
    if kind == "impedance":
        # runopp limits it to the power base of its own data.
        ratings[1] = numbers(table, "sn_mva", 0.0)
    return np.where(ratings > 0, ratings, np.inf)


def _rated_mva(kind: str, table: Any, kv: Floats) -> Floats:
    """Return the rated current of some branches as MVA at 1 pu, or 0 if they have none."""
    circuits = numbers(table, "parallel", 1.0) * numbers(table, "df", 1.0)
    if kind in ("line", "switch"):
        column = "max_i_ka" if kind == "line" else "in_ka"
        return np.sqrt(3) * kv * numbers(table, column, 0.0) * circuits
    if kind == "trafo3w":
        return np.concatenate([numbers(table, f"sn_{own}_mva", 0.0) for own in ("hv", "mv", "lv")])
    return numbers(table, "sn_mva", 0.0) * circuits * (kind == "trafo")


def _with_inner_voltages(buses: Buses, branches: Branches) -> Buses:
    """Start each inner bus where one of its branches would put it at no load."""
    voltage = buses.vm * np.exp(1j * buses.va)
    ratio = branches.tap * np.exp(1j * branches.shift)
    for near, far, factor in (
        (branches.to_bus, branches.from_bus, ratio),
        (branches.from_bus, branches.to_bus, 1 / ratio),
    ):
        leads_in = branches.in_service & buses.is_internal[far] & ~buses.is_internal[near]
        voltage[far[leads_in]] = (voltage[near] * factor)[leads_in]
    return buses.replace(
        vm=np.where(buses.is_internal, np.abs(voltage), buses.vm),
        va=np.where(buses.is_internal, np.angle(voltage), buses.va),
    )
