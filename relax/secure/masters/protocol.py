"""What a master is, and what it is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import pandas as pd

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.states import flat_state
from relax.contingency.limit_table import set_point_table
from relax.secure.cuts.planes import Cuts
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal


class MasterSource(Protocol):
    """Gives the masters of one search."""

    circuit: Circuit
    #: The penalty, in $/h per unit of violation.
    price: float

    def get(self, given: Any) -> Master | None:
        """Return the master that a name or a part stands for, or None if it cannot be solved."""


@dataclass(frozen=True, eq=False)
class MasterProblem:
    """Minimise ``cost + price·Σ σ`` over the intact state, subject to the cuts and a trust region.

    Attributes:
        centre: The point that the cuts were made at. None in a first round, which has no cuts.
        radius: Each set point may move from the centre by this fraction of its range.
    """

    cuts: Cuts
    centre: Trial | None
    radius: float
    source: MasterSource = field(repr=False)

    @property
    def price(self) -> float:
        """The penalty, in $/h per unit of violation."""
        return self.source.price

    @property
    def set_points(self) -> pd.DataFrame:
        """The ``quantity``, ``row``, ``value``, ``lower`` and ``upper`` of each set point."""
        return set_point_table(self.source.circuit, self._centre)

    def set_points_of(self, block: Any) -> Any:
        """Return the set points as a cvxpy expression in a block's variables, near the centre."""
        from relax.convex.set_points import linearised_set_points

        return linearised_set_points(block.formulation, self._centre)

    def replace(self, **changes: Any) -> MasterProblem:
        """Return the problem with other ``cuts`` or another ``radius``."""
        return replace(self, **changes)

    def solve(self, form: Any = "ac") -> Proposal | None:
        """Solve it on the exact equations, or on a relaxation or a block. None on failure."""
        master = self.source.get(form)
        return None if master is None else master.propose(self)

    @property
    def _centre(self) -> Floats:
        return flat_state(self.source.circuit) if self.centre is None else self.centre.proposal.x


class Master(Protocol):
    """Proposes set points, given cuts. A function like :meth:`propose` serves too.

    A user's master needs only that method, and may also return a :class:`Result` or a state. The
    checker decides whether each point is exact.

    Attributes:
        is_exact: It means to propose exact points, so that it may lead the whole descent. Any other
            master only guides the first rounds.
        explicit: The outages that it holds exactly, and so needs no cuts for.
    """

    name: str
    is_exact: bool
    explicit: Sequence[int]

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Return a solution, or None on failure."""
