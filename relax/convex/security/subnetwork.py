"""Prove that no dispatch secures an outage, from the part of the grid around it.

The part is cut out, and the nodes on its rim may take or give any power. Its generators are free
within their limits. So every state after the outage, whatever the dispatch and the response, is a
state of the part, and what its relaxation cannot avoid no dispatch can.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.neighbourhood import hops_from
from relax.circuit.pricing import Pricing
from relax.convex.builder import Model
from relax.convex.certificate import Dual
from relax.convex.compiled import Compiled
from relax.convex.exact import LiftedState
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import describe
from relax.convex.security.soft import SoftState, widened
from relax.convex.solver import Solver, solve_conic
from relax.defaults import SECURE_TOLERANCE
from relax.network.outages import Outage
from relax.results.certificate import Bound
from relax.run.clock import Clock

#: No state is secure if the mismatch, with every limit eased by its tolerance, must exceed this.
UNSECURABLE_MISMATCH = 2 * SECURE_TOLERANCE
#: A range for each bus mismatch, in per unit. Any above the tolerance would be valid.
_MOST_MISMATCH = 10.0


@dataclass(frozen=True, eq=False)
class Question:
    """The least value of ``objective``, in per unit, over the states with no more than ``most``."""

    model: Model
    objective: cp.Expression
    relaxation: Relaxation
    most: float

    def answer(self, solver: Solver) -> Bound:
        """Solve, and return a proven lower bound."""
        answer = solve_conic(Compiled(self.model, self.objective).conic, Clock(), solver)
        if answer.dual is None:
            return Bound(0.0)
        proof = {
            "relaxation": describe(self.relaxation),
            "most": self.most,
            "dual": answer.dual.to_data(),
        }
        return Bound(float(np.clip(answer.proved, 0.0, self.most)), proof)

    def proves(self, proof: Mapping[str, Any]) -> float:
        """Return the lower bound that a certificate proves. No solver is used."""
        proved = Dual.from_data(proof["dual"]).proves(Compiled(self.model, self.objective).conic)
        return float(np.clip(proved, 0.0, self.most))


@dataclass(frozen=True, eq=False)
class LocalSubnetwork:
    """The part of an outage state near the lost elements, with the whole dc side.

    Attributes:
        rim: The nodes whose balances are left out.
    """

    circuit: Circuit
    rim: Ints

    @classmethod
    def around(cls, intact: Circuit, outage: Outage, nodes: int) -> "LocalSubnetwork":
        """Cut it out of the state after the outage, keeping the balances of so many nodes."""
        state = intact.after(outage)
        hops = hops_from(intact, outage)
        inner = np.isin(np.arange(len(hops)), np.argsort(hops, kind="stable")[:nodes])
        lines = state.branches
        units = state.units
        touching = lines.in_service & (inner[lines.from_bus] | inner[lines.to_bus])
        is_dc_line = np.arange(len(units)) >= len(state.network.generators)
        inner[len(state.network.buses) :] = True
        kept = inner.copy()
        kept[np.r_[lines.from_bus[touching], lines.to_bus[touching]]] = True
        kept[np.r_[state.converters.bus, units.bus[is_dc_line]]] = True
        part = state.energised(np.r_[kept, state.dc_buses.in_service])
        # A generator on the rim adds nothing to its free power, and may have no finite range.
        part = replace(part, units=part.units.keeping(inner[units.bus] | is_dc_line))
        cut_off = lines.in_service & ~part.branches.in_service
        is_whole = abs(state.interface_weights) @ cut_off == 0
        part = replace(part, interfaces=state.interfaces.only(np.flatnonzero(is_whole)))
        rim = np.flatnonzero(part.nodes.in_service & ~inner)
        drawn = np.full(len(part.island), np.hypot(_MOST_MISMATCH, _MOST_MISMATCH))
        drawn[rim] = np.inf
        return cls(replace(part, most_drawn=drawn), rim)

    def least_mismatch(self, relaxation: Relaxation) -> Question:
        """Ask for the least total bus mismatch, with each limit moved out by the tolerance."""
        model = Model()
        at = self.circuit.layout
        rows = np.r_[at.va, at.vm, at.dc_vm, at.converter_p_dc]
        rows = rows[self.circuit.live[rows]]
        exchange = self._exchange(model)

        def exact_mismatch(sign: float, state: LiftedState) -> Floats:
            mismatch = state.on(self.circuit).mismatch + state.value(exchange)
            return (sign * mismatch[rows]).clip(0)

        surplus, short = (
            model.variable(
                "mismatch",
                np.zeros(len(rows)),
                np.full(len(rows), _MOST_MISMATCH),
                exact=partial(exact_mismatch, sign),
            )
            for sign in (-1.0, 1.0)
        )
        drawn = scatter(rows, at.size) @ (surplus - short) + exchange
        relaxation.add(model, widened(self.circuit, Pricing(1.0), SECURE_TOLERANCE), drawn)
        return Question(model, cp.sum(surplus + short), relaxation, _MOST_MISMATCH)

    def least_violation(self, relaxation: Relaxation, known: float) -> Question:
        """Ask for the least total of violation and mismatch.

        Args:
            known: The total of some state. No state with more needs to be covered.
        """
        model = Model()
        pricing = Pricing(1.0)
        wide = widened(self.circuit, pricing, known)
        drawn = self._exchange(model)
        soft = SoftState(model, self.circuit, wide, pricing, known, relaxation, drawn)
        return Question(model, soft.charge, relaxation, known)

    def _exchange(self, model: Model) -> cp.Expression:
        """Return the power that leaves through the rim, by equation row."""
        at = self.circuit.layout
        rows = np.r_[at.va[self.rim], at.vm[self.rim]]
        if not rows.size:
            return cp.Constant(np.zeros(at.size))
        free = np.full(len(rows), np.inf)
        power = model.variable(
            "exchange", -free, free, exact=lambda state: -state.on(self.circuit).mismatch[rows]
        )
        return scatter(rows, at.size) @ power


@dataclass(frozen=True, eq=False)
class Unsecurable:
    """What is proved about an outage at any dispatch, in per unit.

    Attributes:
        mismatch: The least bus mismatch of a state that keeps its limits to within the tolerance.
        violation: The least total of violation and mismatch.
    """

    mismatch: Bound = Bound(0.0)
    violation: Bound = Bound(0.0)

    @property
    def is_proved(self) -> bool:
        """Whether no state after the outage is secure."""
        return self.mismatch.value > UNSECURABLE_MISMATCH
