"""The relaxed state after one outage, and how far a solution of it is from an exact one."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from relax.blocks.state import StateBlock
from relax.circuit.circuit import Circuit
from relax.convex.builder import value
from relax.convex.security.agc import Agc
from relax.convex.security.states import RelaxedState
from relax.convex.tightness import residuals


class OutageBlock(StateBlock):
    """The expressions of a :class:`StateBlock` after an outage, with those of its AGC rule.

    The rule is ``responded = clip(scheduled + share·delta[group], least, most)``, with an entry for
    each unit that responds. Power is counted as fed into the grid, in per unit.

    Attributes:
        penalty: What the state is charged, in $/h.
        delta: The signal Δ of each balancing group: an ac island or a dc grid.
        units: The name of each unit that responds.
        scheduled, responded: What each feeds before and after the outage.
        group, share, least, most: Its group, its share of Δ, and its limits.
    """

    def __init__(self, state: RelaxedState, agc: Agc, price: float) -> None:
        super().__init__(state.formulation)
        nothing = cp.Constant(np.zeros(0))
        self.penalty = price * state.charge
        self.scheduled, self.responded, self.delta = state.response or (nothing, nothing, nothing)
        self.units = [_unit_name(state.formulation.circuit, entry) for entry in agc.entry.tolist()]
        self.group = agc.group
        self.share = agc.share
        self.least = agc.least
        self.most = agc.most

    def agc_rows(self, name: str) -> list[dict[str, Any]]:
        """Return, after a solve, how far each unit is from its rule."""
        mva = self.formulation.circuit.network.base_mva
        delta = value(self.delta)[self.group]
        fed = value(self.responded)
        ruled = np.clip(value(self.scheduled) + self.share * delta, self.least, self.most)
        columns = {
            "delta_mw": delta * mva,
            "p_mw": fed * mva,
            "rule_mw": ruled * mva,
            "distance_mw": np.abs(fed - ruled) * mva,
        }
        return [
            {"contingency": name, "element": unit, **{key: own[k] for key, own in columns.items()}}
            for k, unit in enumerate(self.units)
        ]

    def tightness_row(self, name: str) -> dict[str, Any]:
        """Return, after a solve, the worst residual of each kind in this state."""
        summary = residuals(self.formulation).summary(self.formulation.circuit.network.base_mva)
        distance = max((row["distance_mw"] for row in self.agc_rows(name)), default=0.0)
        penalty = float(value(self.penalty)[0])
        return {"contingency": name, **summary, "agc_distance_mw": distance, "penalty": penalty}


def _unit_name(circuit: Circuit, entry: int) -> str:
    at = circuit.layout
    for noun, entries in (
        ("generator", at.p[: len(circuit.network.generators)]),
        ("dc line", at.p[circuit.line_from]),
        ("dc line", at.p[circuit.line_to]),
        ("dc generator", at.dc_p),
        ("converter", at.converter_p),
        ("converter", at.converter_p_dc),
        ("converter", at.station_p),
    ):
        if entry in entries:
            return f"{noun} {int(np.argmax(entries == entry)) + 1}"
    raise ValueError(f"entry {entry} belongs to no unit")
