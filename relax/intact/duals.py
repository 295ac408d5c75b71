"""The multipliers of the intact state's limits, and the parts of each price, for a result.

One more MW of load at a bus moves the state by ``d``, under the rules that hold after an outage. At
an optimum its price is the sum of what that costs at the generators, ``Σ λ_g·d_g``, at the limits,
``Σ μ·∇g·d``, and in the outages. The first is the price of energy times ``Σ d_g``, which is 1 plus
the marginal losses.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.response import respond
from relax.nonlinear.intact import ExactModel
from relax.powerflow.equations import Equations
from relax.powerflow.newton import System
from relax.powerflow.sensitivity import load_gradients
from relax.report.result import Result

#: An entry that is farther from its limit, in per unit, was held by a trust region or by nothing.
_AT_A_LIMIT = 1e-4
_PARTS = ("price_energy", "price_losses", "price_congestion", "price_security")

_Columns = dict[str, dict[str, Floats]]


def with_duals(
    result: Result, model: ExactModel, x: Floats, prices: Floats | None, duals: Floats | None
) -> Result:
    """Add the columns, if the dispatch is an optimum of the model that has multipliers.

    Args:
        prices, duals: From the model's methods of those names.
    """
    if prices is None or duals is None:
        return result
    program = model.program
    index = model.state.index[0]
    of_rows, of_bounds = np.split(duals, [len(program.row_lower)])
    room = np.minimum(x - program.lower[index], program.upper[index] - x)
    of_bounds = np.where(room < _AT_A_LIMIT, of_bounds, 0.0)

    columns = _multipliers(model, of_rows, of_bounds)
    parts = _parts(model.circuit, x, prices, model.limit_gradient(x, of_rows) + of_bounds)
    if result.problem == "opf":
        del parts["price_security"]
    at = model.circuit.layout
    for name, rows in (("buses", at.va), ("dc_buses", at.dc_vm)):
        columns[name] = {part: values[rows] for part, values in parts.items()} | columns[name]

    tables: dict[str, Any] = {}
    for name, added in columns.items():
        table = getattr(result, name)
        tables[name] = table.assign(**{key: own[: len(table)] for key, own in added.items()})
    return replace(result, **tables)


def _multipliers(model: ExactModel, of_rows: Floats, of_bounds: Floats) -> _Columns:
    """Return what widening each limit would save. That of a lower limit is negative."""
    circuit = model.circuit
    at = circuit.layout
    mva = circuit.network.base_mva

    def of(name: str) -> dict[str, Floats]:
        values = np.zeros(len(getattr(circuit, name)))
        for elements, rows in model.program.limits.get(name, ()):
            values[elements] += of_rows[rows]
        return {"multiplier": values / mva}

    return {
        "buses": {"vm_multiplier": of_bounds[at.vm]},
        "dc_buses": {"vm_multiplier": of_bounds[at.dc_vm]},
        "converters": {
            "p_multiplier": of_bounds[at.converter_p] / mva,
            "q_multiplier": of_bounds[at.converter_q] / mva,
            "current_multiplier": of_bounds[at.converter_current],
        },
        **{name: of(name) for name in ("branches", "dc_branches", "interfaces")},
    }


def _parts(circuit: Circuit, x: Floats, prices: Floats, of_limits: Floats) -> dict[str, Floats]:
    """Return the parts of the price of each equation, in $/MWh. They are NaN where AGC has none."""
    at = circuit.layout
    outputs = np.r_[at.p, at.dc_p]
    balances = np.r_[at.va[circuit.units.bus], at.dc_vm[circuit.dc_generators.dc_bus]]
    system = System(Equations(circuit), respond(circuit), x)
    functions = np.zeros((3, system.size))
    functions[0, outputs] = 1.0
    functions[1, outputs] = np.nan_to_num(prices[balances])
    functions[2, : at.size] = of_limits
    # The limits on a generator's output are in the price at its bus.
    functions[2, outputs] = 0.0
    try:
        flow = system.flow_at(x, is_solved=False)
        output, generation, congestion = load_gradients(system, flow, sp.csr_array(functions))
    except RuntimeError:
        return dict.fromkeys(_PARTS, np.full(at.size, np.nan))
    energy = generation / np.where(np.abs(output) > 1e-6, output, np.nan)
    parts = (energy, generation - energy, congestion, prices - generation - congestion)
    return {k: own / circuit.network.base_mva for k, own in zip(_PARTS, parts, strict=True)}
