"""The relaxed subproblem of one state, and the globally valid cuts that it gives.

Let ``y`` be the active powers that tie the state to the master. For any slope ``g``, every point of
the subproblem, and so every exact state, obeys

    charge ≥ min(charge - g·y) + g·y

The minimum is a conic problem, and a dual vector proves a lower bound on it. An intact state with
hard limits has no charge, so its cuts are feasibility cuts.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, scatter
from relax.convex.builder import Model, take
from relax.convex.certificate import Dual
from relax.convex.compiled import Compiled
from relax.convex.conic import Conic
from relax.convex.costs import add_cost_of_powers
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.soc import Soc
from relax.convex.security.coupling import OutageCoupling, add_entries, dispatch_entries, ranges_of
from relax.convex.security.problem import RelaxedScopf
from relax.convex.solver import QUICK, Solver, solve_conic
from relax.run.clock import Clock

#: A smaller slope is the solver's noise.
_FLAT = 1e-7


@dataclass(frozen=True, eq=False)
class Plane:
    """``charge ≥ constant + slope·y`` in per unit, with the dual vector that proves it."""

    slope: Floats
    constant: float
    dual: Dual


@dataclass(frozen=True, eq=False)
class ValidCut(Plane):
    """A plane below the charge of an outage, or of the intact state if ``outage`` is None.

    Attributes:
        relaxation: Describes the subproblem that its dual vector belongs to.
    """

    outage: int | None
    relaxation: Mapping[str, Any]

    def to_data(self) -> dict[str, Any]:
        """Return it as a part of a certificate."""
        stated = {"slope": self.slope, "outage": self.outage, "relaxation": self.relaxation}
        return stated | {"dual": self.dual.to_data()}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ValidCut:
        """Invert :meth:`to_data`, but for the constant, which is yet to be proved."""
        dual = Dual.from_data(data["dual"])
        return cls(data["slope"], -np.inf, dual, data["outage"], data["relaxation"])


class SubproblemModel:
    """The relaxed state after outage ``k``, with free set points, or for None the intact state.

    Attributes:
        charge, coupled: The objective, and ``y``.
    """

    def __init__(self, ranges: RelaxedScopf, k: int | None, relaxation: Relaxation) -> None:
        self.ranges = ranges
        self.model = model = Model()
        if k is None:
            entries = dispatch_entries(ranges)
            state = ranges.base.add(model, relaxation)
            limits = ranges_of(ranges.base, entries)
            self.coupled = model.alias("coupling", take(state.formulation.x, entries), *limits)
        else:
            proven = ranges.outages[k]
            coupling = OutageCoupling(proven)
            limits = ranges_of(ranges.base, coupling.read)
            set_points = add_entries(model, ranges.base, coupling.read, limits)
            with model.after(k):
                state, before, after = proven.add_ruled(model, set_points, relaxation)
                self.coupled = coupling.of(set_points, before, after)
                if self.coupled.size:
                    self.coupled = model.alias("coupling", self.coupled, *coupling.limits)
        self.charge = state.charge

    def compile(self) -> Subproblem:
        """Return it in standard form."""
        compiled = Compiled(self.model, self.charge)
        columns = compiled.columns(self.coupled) if self.coupled.size else np.zeros(0, int)
        return Subproblem(compiled.conic, columns)

    def with_cost(self) -> tuple[Conic, float]:
        """Return the intact state with its cost in the objective, and the weight of its charge."""
        ranges = self.ranges
        circuit = ranges.base.circuit
        model = self.model.copy()
        x = scatter(dispatch_entries(ranges), circuit.layout.size) @ self.coupled
        cost = add_cost_of_powers(model, circuit, x, ranges.costs)
        weight = ranges.price_of(None) / ranges.costs.scale if ranges.base.budget else 1.0
        return Compiled(model, cost + weight * self.charge).conic, weight


def dispatch_limits(ranges: RelaxedScopf) -> Floats:
    """Return the range of the intact state's ``y``, with shape (2, entries).

    A certificate needs finite ranges, so a unit without limits gets those that its bus implies.
    """
    limits = ranges_of(ranges.base, dispatch_entries(ranges))
    if np.isfinite(limits).all():
        return limits
    intact = SubproblemModel(ranges, None, Soc()).compile()
    return np.array([intact.conic.lower, intact.conic.upper])[:, intact.columns]


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The least charge of a state, with the columns of ``y``. It can be sent to a worker."""

    conic: Conic
    columns: Ints

    def proves(self, slope: Floats, dual: Dual) -> float:
        """Return the constant of a cut. No solver is used."""
        tilt = scatter(self.columns, len(self.conic.c)) @ slope
        return dual.proves(replace(self.conic, c=self.conic.c - tilt))

    def tangent(self, y: Floats, steepest: float, solver: Solver, clock: Clock) -> Plane | None:
        """Return the highest cut at a point, if any is proved.

        The state may leave the point, at the price ``steepest`` for each per unit. So there is
        always a solution, and no slope is steeper than that.
        """
        conic = self.conic
        count = len(y)
        wider = conic.with_columns(
            np.full(count, steepest), np.zeros(count), np.full(count, np.inf)
        )
        picks = scatter(self.columns, len(conic.c)).T
        distance = sp.eye_array(count)
        rows = sp.block_array([[picks, -distance], [-picks, -distance]])
        return self.supporting(wider.with_rows(rows, np.r_[y, -y]), 1.0, solver, clock)

    def supporting(self, whole: Conic, weight: float, solver: Solver, clock: Clock) -> Plane | None:
        """Return the cut at the optimum of a problem that adds terms in ``y`` to this one.

        Args:
            weight: That of the charge in its objective.
        """
        answer = solve_conic(whole, clock, solver, retry=False, **QUICK)
        z = answer.z[whole.leading_rows(self.conic)] / weight
        if not np.isfinite(z).all():
            return None
        slope = (self.conic.c + self.conic.A.T @ z)[self.columns]
        slope = np.where(np.abs(slope) > _FLAT, slope, 0.0)
        dual = Dual(np.zeros(0), z)
        constant = self.proves(slope, dual)
        return Plane(slope, constant, dual) if np.isfinite(constant) else None
