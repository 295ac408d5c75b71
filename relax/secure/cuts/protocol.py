"""What a cut generator is, and what it is given."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relax.arrays import Floats
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.limit_table import limit_table, set_point_table
from relax.errors import InputError
from relax.secure.cuts.planes import Cuts

#: The keys of a user's own terms start here, below those of any limit or outage.
_OWN_KEYS = -(2**50)


@dataclass(frozen=True, eq=False)
class CutRequest:
    """The outages at the centre of a round, for which cuts are wanted.

    Attributes:
        radius: How far the master may step, as a fraction of each set point's range.
        explicit: The outages that the master holds exactly, and needs no cuts for.
        weights: What the search multiplies each outage's violation by, or None for 1.
        passive: The outages for which the master will start no corrective action.
    """

    evaluator: ContingencyEvaluator
    centre: Evaluation
    radius: float
    explicit: Collection[int] = ()
    weights: Floats | None = None
    passive: Collection[int] = ()

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The ``contingency``, ``element``, ``side`` and ``excess_pu`` of each limit.

        It has the limits that are violated, the worst first, and then with a negative excess those
        that are near.
        """
        table = limit_table(self.evaluator, self.centre)
        return table[~np.isin(self.centre.outage[table.index], list(self.explicit))]

    @cached_property
    def set_points(self) -> pd.DataFrame:
        """The ``quantity``, ``row``, ``value``, ``lower`` and ``upper`` of each set point."""
        return set_point_table(self.evaluator.intact, self.centre.base)

    def linearise(self, limits: pd.DataFrame) -> Cuts:
        """Return the cut ``σ ≥ excess + ∇excess·(u - u⁰)`` for each of some rows of ``limits``.

        ``u`` are the set points. The cuts of one limit in one outage share their ``σ``, whichever
        round they are from. Each outage that has no power flow adds the cut of its subproblem.
        """
        if not isinstance(limits, pd.DataFrame) or not limits.index.isin(self.limits.index).all():
            raise InputError("linearise takes rows of request.limits, with their index.")
        centre = self.centre
        solver = self.evaluator.solver
        rows = limits.index.to_numpy(int)
        outage = centre.outage[rows]
        gradient = self.evaluator.gradients(centre, rows, np.arange(len(rows)), self.radius)
        value = centre.excess[rows].copy()
        for k in np.flatnonzero(np.isin(outage, list(centre.actions))):
            value[k] -= gradient[k] @ (solver.controls.chain @ centre.actions[outage[k]])
        cuts = Cuts(
            *self._through_centre(gradient, value),
            key=centre.limit[rows] * len(centre.violation) + outage,
            outage=outage,
            separate=np.ones(len(rows), bool),
            hard=solver.is_hard(centre.row[rows]),
        )
        return cuts + self._without_power_flow()

    def planes(self, gradient: ArrayLike, value: ArrayLike, terms: ArrayLike) -> Cuts:
        """Return cuts ``σ[term] ≥ value + gradient·(u - u⁰)`` of your own making, in per unit.

        Args:
            gradient: Shape (cuts, set points).
            terms: A whole number of 0 or more for each cut. Those with the same one share a ``σ``.
        """
        intact = self.evaluator.intact
        slopes = np.atleast_2d(np.asarray(gradient, float))
        heights = np.atleast_1d(np.asarray(value, float))
        numbers = np.atleast_1d(np.asarray(terms, int))
        if slopes.shape != (len(heights), len(intact.set_points)) or numbers.shape != heights.shape:
            raise InputError(
                f"Each plane needs a value, a term and a gradient of {len(intact.set_points)} "
                "entries."
            )
        never = np.zeros(len(heights), bool)
        with_loads = np.pad(slopes, ((0, 0), (0, len(intact.load_rows))))
        parts = self._through_centre(with_loads, heights)
        return Cuts(*parts, _OWN_KEYS + numbers, np.full(len(heights), -1), never, never)

    def _without_power_flow(self) -> Cuts:
        centre = self.centre
        outage = np.array([k for k in centre.unsolved if k not in self.explicit], int)
        gradient = self.evaluator.unsolved_gradients(centre, outage)
        never = np.zeros(len(outage), bool)
        parts = self._through_centre(gradient, centre.violation[outage])
        return Cuts(*parts, -1 - outage, outage, never, never)

    def _through_centre(self, gradient: Floats, value: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the slopes by the set points and by the loads, and the constants."""
        entries = self.evaluator.intact.set_points
        by_set_point, by_load = np.hsplit(gradient, [len(entries)])
        return by_set_point, by_load, value - by_set_point @ self.centre.base[entries]


class CutGenerator(Protocol):
    """Turns evaluated outages into cuts. A function like :meth:`cuts` serves too.

    Three members are optional. A true ``is_globally_valid`` says that the cuts hold everywhere, so
    that the search steps without a trust region; no bound is ever taken from that.
    ``start(evaluator)`` is called before each search, and returns the generator to use for it.
    ``record(multipliers, evaluation, radius)`` is told how the last cuts fared.
    """

    def cuts(self, request: CutRequest) -> Cuts:
        """Return all the cuts that the next master is to have."""
