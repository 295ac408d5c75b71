"""Build the master from whole vectors. An array over time is flattened hour by hour."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.extension import ExactState, LiftedState, Model
from ucommit.study import Flags, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactSchedule(ExactState):
    """A checked schedule, by hour and in per unit. ``x`` holds each hour's injection."""

    on: Flags
    p: Floats
    q: Floats
    storage: Floats
    energy: Floats
    resources: Floats
    #: With a dc network: the load that each bus sheds, and the overflow of each limited line.
    shed: Floats
    overflow: Floats

    def of_scenario(self, number: int) -> ExactSchedule:
        """Return the part for one scenario, from 0. Every array but ``on`` has them in turn."""
        states = slice(number * len(self.on), (number + 1) * len(self.on))
        names = ("x", "p", "q", "storage", "energy", "resources", "shed", "overflow")
        return replace(self, **{name: getattr(self, name)[states] for name in names})


@dataclass(frozen=True)
class _InScenario:
    """A schedule that is being lifted, as the variables of one scenario see it."""

    whole: LiftedState
    number: int

    @property
    def state(self) -> ExactSchedule:
        return schedule_of(self.whole).of_scenario(self.number)

    def on(self, circuit: Any) -> Any:
        return self.whole.on(circuit)

    def value(self, expression: Any) -> Floats:
        return self.whole.value(expression)


def schedule_of(state: LiftedState) -> ExactSchedule:
    """Return the schedule that is being lifted into a master."""
    assert isinstance(state.state, ExactSchedule)
    return state.state


@dataclass
class Master(Model):
    """A model of all hours, with its costs in $.

    Attributes:
        is_linear: It is for a linear solver, which takes the limits of variables as they are, and
            has tangents in place of quadratic costs.
        scenario: The one that the next variables belong to.
    """

    costs: list[cp.Expression] = field(default_factory=list)
    is_linear: bool = True
    scenario: int = 0

    def by_hour(
        self,
        family: str,
        lower: ArrayLike,
        upper: ArrayLike,
        exact: Callable[[LiftedState], ArrayLike],
        stated: str = "both",
    ) -> cp.Expression:
        """Return an array between two limits, as a vector.

        Args:
            exact: Gives its value in a checked schedule.
            stated: The limits that become constraints: ``both``, ``lower`` or ``none``. An optimum
                must obey the others anyway.
        """
        low, high = (np.ravel(limit).astype(float) for limit in np.broadcast_arrays(lower, upper))
        high = np.maximum(low, high)
        scenario = self.scenario
        vector = self.variable(
            family,
            low,
            high,
            exact=lambda state: np.ravel(exact(_InScenario(state, scenario))),
            enforce=stated == "both" and not self.is_linear,
        )
        if stated == "lower" and vector.size and not self.is_linear:
            self.limit(family, -vector, -low, where=high > low)
        return vector

    def limit(
        self,
        family: str,
        expression: cp.Expression,
        limit: ArrayLike = 0.0,
        where: Flags | bool = True,
    ) -> None:
        """Require ``expression ≤ limit`` where flagged."""
        self.at_most(family, expression, np.where(np.ravel(where), np.ravel(limit), np.inf))

    def pay(self, price: ArrayLike, expression: cp.Expression) -> None:
        """Add ``price·expression`` to the cost."""
        if np.any(price) and expression.size:
            self.costs.append(np.broadcast_to(np.ravel(price), expression.shape) @ expression)


def rows(chosen: ArrayLike, size: int) -> sp.csr_array:
    """Return the matrix that picks some entries of a vector."""
    columns = np.ravel(chosen)
    return sp.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size)
    )


def times(factor: ArrayLike, expression: cp.Expression) -> cp.Expression:
    """Multiply entry by entry. A factor for one hour is repeated over the hours."""
    return (
        sp.diags_array(np.resize(np.asarray(factor, float), expression.size)).tocsr() @ expression
    )


def each_hour(hours: int, matrix: Any) -> sp.csr_array:
    """Apply a matrix within each hour."""
    return sp.kron(sp.eye_array(hours), matrix, format="csr")


def earlier(hours: int, width: int) -> sp.csr_array:
    """Return the matrix that gives each entry's value an hour before, and 0 in the first hour."""
    return sp.eye_array(hours * width, k=-width, format="csr")


def recent(hours: int, span: ArrayLike) -> sp.csr_array:
    """Return the matrix that adds up each entry's last ``span`` values, its own included."""
    spans = np.minimum(span, hours)
    lag, unit = np.nonzero(np.arange(spans.max(initial=0))[:, None] < spans)
    hour, term = np.nonzero(np.arange(hours)[:, None] >= lag)
    row = hour * len(spans) + unit[term]
    size = hours * len(spans)
    return sp.csr_array((np.ones(len(row)), (row, row - lag[term] * len(spans))), (size, size))
