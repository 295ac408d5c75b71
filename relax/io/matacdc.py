"""Read a dc grid from a file of its own: native MatACDC, or the dc tables of an ac-dc case."""

from dataclasses import replace
from typing import Any

import numpy as np

from relax.errors import InputError
from relax.io.case_tables import CaseTables
from relax.io.matlab import Matrix, Value
from relax.io.matpower import account_for_the_rest
from relax.io.matpower_dc import CONVERTER_COLUMNS, read_dc_grid
from relax.network.model import Network

_BUS = "busdc_i busac_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc"
_BRANCH = "fbusdc tbusdc r l c rateA rateB rateC status"
_CONVERTER = (
    "busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc basekVac Vmmax Vmmin Imax status "
    "LossA LossB LossCrec LossCinv droop Pdcset Vdcset dVdcset"
)


def add_dc_grid(network: Network, variables: dict[str, Value], source: str) -> Network:
    """Return an ac network with the dc grid that a file's variables describe."""
    if len(network.dc_buses):
        raise InputError(f"{source}: {network.origin.source} has a dc grid already.")
    fields = {name.rpartition(".")[2]: value for name, value in variables.items()}
    native = "baseMVAac" in fields
    case = CaseTables(
        {f"mpc.{k}": v for k, v in ({"baseMVA": network.base_mva} | fields).items()}, source
    )
    if case.base_mva != network.base_mva:
        raise InputError(f"{source}: its baseMVA is not the {network.base_mva:g} of the ac case.")
    if native:
        _rewrite_native(case)
    dc_buses, dc_branches, dc_generators, converters = read_dc_grid(case, network.buses, native)
    if not len(dc_buses):
        raise InputError(f"{source}: there is no busdc table, so this is no dc grid.")
    account_for_the_rest(case)
    return replace(
        network,
        dc_buses=dc_buses,
        dc_branches=dc_branches,
        dc_generators=dc_generators,
        converters=converters,
        notes=(*network.notes, *case.notes),
    )


def _rewrite_native(case: CaseTables) -> None:
    """Put MatACDC's tables back in the layout, and on the power base, of an ac-dc case."""
    bases = {name: case.number(name) for name in ("baseMVAac", "baseMVAdc")}
    for name, value in bases.items():
        if not 0 < value < np.inf:
            raise InputError(f"{case.source}: {name} is {value:g}; it must be above zero.")
    ac, dc = (case.base_mva / value for value in bases.values())
    case.unread["dcpol"] = case.number("pol")
    buses, branches, stations = (
        case.table(name, columns=columns, required=True, by_position=True)
        for name, columns in (("busdc", _BUS), ("branchdc", _BRANCH), ("convdc", _CONVERTER))
    )
    buses.note(buses["Pdc"] != 0, "In MatACDC, Pdc is a start value and not a load: dc bus row")
    ac_bus = dict(zip(buses["busdc_i"], buses["busac_i"], strict=True))
    joined = np.array([ac_bus.get(number, 0) for number in stations["busdc_i"]], float)
    stations.refuse_any(joined == 0, "dc bus {} has no ac bus in busdc", stations["busdc_i"])
    stations.refuse_any(
        (stations["type_dc"] == 3) & ("Vdcset" not in stations),
        "droop control needs the columns droop, Pdcset and Vdcset",
    )
    stations.note(
        stations.get("dVdcset", 0.0) != 0, "The droop's dead band is not modelled: converter"
    )

    start = dict(zip(buses["busdc_i"], buses["Vdc"], strict=True))
    given = {name: stations.get(name, 0.0) for name in _CONVERTER.split()[20:]}
    given |= {name: stations[name] for name in _CONVERTER.split()[:20]}
    given |= {name: given[name] * ac for name in ("rtf", "xtf", "rc", "xc")}
    given |= {name: given[name] / ac for name in ("bf", "Imax")}
    # The current limit is the only one, so the limits on power are set where they cannot bind.
    most = given["Imax"] * given["Vmmax"] * case.base_mva
    given |= {
        "busac_i": joined,
        "transformer": (given["rtf"] != 0) | (given["xtf"] != 0),
        "reactor": (given["rc"] != 0) | (given["xc"] != 0),
        "droop": given["droop"] * case.base_mva,
        "Vdcset": np.where(
            given["type_dc"] == 3, given["Vdcset"], [start[k] for k in given["busdc_i"]]
        ),
    }
    given |= {"Pacmax": most, "Pacmin": -most, "Qacmax": most, "Qacmin": -most}
    constants = {"islcc": 0.0, "tm": 1.0, "filter": 1.0}
    tables: dict[str, tuple[Any, dict[str, Any]]] = {
        "convdc": (stations, {k: (constants | given)[k] for k in CONVERTER_COLUMNS.split()}),
        "busdc": (buses, {k: buses[k] * (k != "Pdc") for k in _BUS.split() if k != "busac_i"}),
        "branchdc": (branches, {k: branches[k] * (dc if k == "r" else 1) for k in _BRANCH.split()}),
    }
    for name, (rows, columns) in tables.items():
        values = np.column_stack([np.broadcast_to(own, len(rows)) for own in columns.values()])
        widths = np.full(len(rows), len(columns))
        case.unread[name] = Matrix(
            name, rows.matrix.line, values, rows.matrix.lines, widths, list(columns)
        )
