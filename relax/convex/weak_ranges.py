"""Find the element whose range keeps a proven bound far below the value of its relaxation."""

from __future__ import annotations

import numpy as np

from relax.circuit.circuit import Circuit
from relax.convex.builder import Model
from relax.convex.certificate import into_dual_cone
from relax.convex.compiled import Compiled
from relax.convex.solvers.answer import Answer

#: A bound is worth a note if it lies more than this part of the relaxation's value below that.
_WEAK = 1e-3
#: In per unit.
_TIE = 1e-4
_OF_BRANCHES = ("series power", "series current")


def is_weak(answer: Answer) -> bool:
    """Say whether a solve proves too much less than its own value, or has failed."""
    lost = answer.objective - answer.proved
    is_far = answer.status == "solved" and lost > _WEAK * max(abs(answer.objective), 1e-3)
    return is_far or answer.status == "failed"


def has_ties(circuit: Circuit) -> bool:
    """Say whether some branch is so short that the solver's regularisation hides its drop."""
    branches = circuit.branches
    return bool(np.any(branches.in_service & (np.hypot(branches.r, branches.x) < _TIE)))


def weak_bound_cause(
    circuit: Circuit, model: Model, compiled: Compiled, answer: Answer
) -> str | None:
    """Say what a converged solve loses most of its bound to, if it loses too much.

    The certificate charges each variable's dual residual ``r`` at the far end of its range, which
    costs ``|r|`` times the distance from the solver's point to that end.
    """
    if answer.status != "solved" or not is_weak(answer):
        return None

    conic = compiled.conic
    residual = conic.P @ answer.x + conic.c + conic.A.T @ into_dual_cone(conic, answer.z)
    distance = np.abs(np.where(residual > 0, conic.lower, conic.upper) - answer.x)
    lost = np.abs(residual) * np.where(residual == 0, 0.0, distance)
    losses = [
        (lost[columns].max(), model.position[own.id], int(lost[columns].argmax()))
        for own in compiled.problem.variables()
        if own.id in model.position and (columns := compiled.columns(own)).size
    ]
    if not losses:
        return None
    _, position, entry = max(losses)
    vector = model.vectors[position]
    return _cause(circuit, vector.label.family, int(vector.free[entry]))


def _cause(circuit: Circuit, family: str, row: int) -> str:
    at = circuit.layout
    network = circuit.network
    if family in _OF_BRANCHES and row < len(network.branches):
        return f"branch {row + 1}, whose current can be very large. A rating would mend that"
    if family in _OF_BRANCHES:
        station = circuit.station_of_branch[row - len(network.branches)]
        return f"converter {station + 1}, whose current can be very large"
    if family == "dc current":
        return f"dc branch {row + 1}, whose current can be very large. A rating would mend that"

    if family == "limits" and row in at.vm:
        return f"{circuit.node_name(row - at.vm[0])}, at whose voltage the solver was inexact"

    generators = slice(len(network.generators))
    for entries, noun, quantity in (
        (at.p[generators], "generator", "active power"),
        (at.q[generators], "generator", "reactive power"),
        (at.dc_p, "dc generator", "power"),
        (at.dc_current, "dc branch", "flow"),
        (at.converter_p, "converter", "active power"),
        (at.converter_q, "converter", "reactive power"),
    ):
        if family == "limits" and row in entries:
            element = f"{noun} {row - entries[0] + 1}"
            return f"{element}, whose {quantity} has very wide limits or none"
    return f"entry {row} of the variables '{family}', whose range is very wide"
