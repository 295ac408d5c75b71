"""Ranges of quantities, and the solves that narrow them under a cutoff on the objective."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.arrays import Floats, Ints
from relax.convex.builder import Model, combine, stack, take
from relax.convex.certificate import Dual
from relax.convex.compiled import Compiled
from relax.convex.conic import Conic
from relax.convex.solver import Solver, solve_conic
from relax.run.budget import Budget

#: A range is not probed from a side that some solution has come this near to, in its unit.
_TOUCHING = 1e-3
#: An edge is stated this much wider than is proved, so that it checks under other round-off.
_SPARE = 1e-7
#: An edge may give up this much, in its unit, to take half the room in a certificate.
_LOST_BY_ROUNDING = 1e-4


@dataclass(eq=False)
class Interval:
    """What is proved about a vector: ``lower ≤ value ≤ upper``. ``unit`` is its typical size."""

    lower: Floats
    upper: Floats
    unit: Floats

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, unit: ArrayLike = 1.0) -> Interval:
        """Copy limits that broadcast against one another."""
        return cls(*(np.array(part, float) for part in np.broadcast_arrays(lower, upper, unit)))

    @property
    def is_empty(self) -> bool:
        """Whether the limits contradict one another."""
        return bool(np.any(self.lower > self.upper))


@dataclass(frozen=True, eq=False)
class Wanted:
    """Some entries of a vector, with the ranges to narrow."""

    quantity: cp.Expression
    interval: Interval
    rows: Ints


@dataclass(frozen=True, eq=False)
class Edge:
    """A proof that ``sign·probe[entry] ≥ least``, in the probe's unit.

    Attributes:
        sign: 1 for a lower edge, and -1 for an upper one.
        least: Infinite if nothing lies below the cutoff.
    """

    entry: int
    sign: int
    least: float
    dual: Dual

    def to_data(self) -> dict[str, Any]:
        """Return it as a part of a certificate."""
        return vars(self) | {"dual": self.dual.to_data()}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Edge:
        """Invert :meth:`to_data`."""
        return cls(data["entry"], data["sign"], float(data["least"]), Dual.from_data(data["dual"]))


class Probes:
    """The least and the greatest value of some quantities, over a model below a cutoff.

    Attributes:
        edges: The ranges of ``quantities`` before any probe, with shape (2, quantities).
    """

    def __init__(
        self, model: Model, objective: cp.Expression, cutoff: float, wanted: Sequence[Wanted]
    ) -> None:
        self.model = model
        self.objective = objective
        self.cutoff = cutoff
        self.wanted = [
            replace(own, rows=own.rows[own.interval.upper[own.rows] > own.interval.lower[own.rows]])
            for own in wanted
        ]
        self.unit, low, high = (
            np.concatenate([[], *(getattr(own.interval, name)[own.rows] for own in self.wanted)])
            for name in ("unit", "lower", "upper")
        )
        self.edges = np.array([low, high]) / self.unit

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def quantities(self) -> cp.Expression:
        """The wanted entries whose ranges have a width, each divided by its unit."""
        return combine((1 / self.unit, stack(*(take(w.quantity, w.rows) for w in self.wanted))))

    def search(
        self,
        solver: Solver,
        budget: Budget,
        workers: int,
        batch: int,
        seen: Floats | None,
        **settings: Any,
    ) -> list[Edge]:
        """Solve for the edges, and return those that moved.

        Args:
            batch: The probes to solve at a time. Their solutions show edges that cannot move, which
                are then passed over. It is fixed, so that no range depends on the number of
                workers.
            seen: The quantities at a point that is known to lie below the cutoff.
        """
        if not len(self) or budget.stop:
            return []
        columns = self._region.columns
        clock = budget.clock

        def extreme(side: int, entry: int) -> tuple[Edge | None, Floats | None]:
            if clock.remaining <= 0:
                return None, None
            sign = 1 - 2 * side
            conic = self._conic(entry, sign)
            answer = solve_conic(conic, clock, solver, retry=False, **settings)
            edge = None
            if answer.dual is not None and answer.proved > sign * self.edges[side, entry]:
                dual, proved = _shortened(answer.dual, answer.proved, conic)
                least = min(proved * (1 - _SPARE), proved * (1 + _SPARE)) - _SPARE
                if least > sign * self.edges[side, entry]:
                    edge = Edge(entry, sign, least, dual)
            return edge, answer.x[columns] if answer.status == "solved" else None

        found = []
        waiting = np.ones(self.edges.shape, bool)
        if seen is not None:
            waiting &= np.abs(self.edges - seen) > _TOUCHING
        # Clarabel releases the interpreter lock, so threads use every core.
        with ThreadPoolExecutor(workers) as pool:
            while waiting.any() and not budget.stop:
                entries, sides = (index[:batch].tolist() for index in np.nonzero(waiting.T))
                waiting[sides, entries] = False
                budget.spend(len(entries) * self._region.below.work)
                for edge, point in pool.map(extreme, sides, entries):
                    found += [] if edge is None else [edge]
                    waiting &= True if point is None else np.abs(self.edges - point) > _TOUCHING
                if any(edge.least == np.inf for edge in found):
                    break
        return found

    def proves(self, edge: Edge) -> bool:
        """Say whether an edge's dual vector proves it. No solver is used."""
        return edge.dual.proves(self._conic(edge.entry, edge.sign)) >= edge.least

    def least_below(self, edges: Sequence[Edge], cutoff: float) -> list[float]:
        """Return the edges that the same dual vectors prove under a higher cutoff."""
        raised = below_cutoff(self._region.conic, self.cutoff, cutoff)
        return [
            edge.dual.proves(replace(raised, c=self._conic(edge.entry, edge.sign).c))
            for edge in edges
        ]

    def apply(self, edges: Sequence[Edge]) -> None:
        """Narrow the wanted ranges to some edges."""
        starts = np.cumsum([0, *(len(own.rows) for own in self.wanted)])
        for edge in edges:
            part = int(np.searchsorted(starts, edge.entry, "right")) - 1
            interval = self.wanted[part].interval
            row = self.wanted[part].rows[edge.entry - starts[part]]
            limit = edge.sign * edge.least * self.unit[edge.entry]
            if edge.sign > 0:
                interval.lower[row] = max(interval.lower[row], limit)
            else:
                interval.upper[row] = min(interval.upper[row], limit)

    @cached_property
    def _region(self) -> _Region:
        model = self.model.copy()
        probe = model.alias("probes", self.quantities, *self.edges)
        compiled = Compiled(model, self.objective)
        below = below_cutoff(compiled.conic, self.cutoff)
        return _Region(compiled.conic, below, compiled.columns(probe))

    def _conic(self, entry: int, sign: int) -> Conic:
        slope = np.zeros(len(self._region.below.c))
        slope[self._region.columns[entry]] = sign
        return replace(self._region.below, c=slope)


def _shortened(dual: Dual, proved: float, conic: Conic) -> tuple[Dual, float]:
    """Return a dual vector and its edge, in single precision if that loses next to nothing."""
    with np.errstate(over="ignore"):
        single = replace(dual, z=dual.z.astype(np.float32))
    rounded = single.proves(conic)
    return (single, rounded) if rounded >= proved - _LOST_BY_ROUNDING else (dual, proved)


@dataclass(frozen=True, eq=False)
class _Region:
    """A model with its objective, the same below its cutoff, and the columns of the probes."""

    conic: Conic
    below: Conic
    columns: Ints


def below_cutoff(conic: Conic, cutoff: float, raised: float | None = None) -> Conic:
    """Turn the objective into the constraint that it is at most ``cutoff``. ``P`` is diagonal.

    With ``t = cutoff - offset - c·x`` and ``k`` a typical ``t``, the constraint ``½ xᵀP x ≤ t`` is
    the cone ``‖(t/k - 1, √(2P/k) x)‖ ≤ t/k + 1``.

    Args:
        raised: Another cutoff to state, in the scale of the first, so that the same duals fit.
    """
    room = (cutoff if raised is None else raised) - conic.offset
    slope = sp.csr_array(conic.c[None])
    curvature = conic.P.diagonal()
    curved = np.flatnonzero(curvature)
    k = max(abs(cutoff) / 10, 1e-6)
    roots = sp.csr_array(
        (-np.sqrt(2 * curvature[curved] / k), (np.arange(len(curved)), curved)),
        (len(curved), len(curvature)),
    )
    linear = conic.zero + conic.nonnegative
    rows = sp.csr_array(conic.A)
    if curved.size:
        added = sp.vstack([slope / k, slope / k, roots])
        limit = np.r_[room / k + 1, room / k - 1, np.zeros(len(curved))]
        changes: dict[str, Any] = {"soc": np.r_[len(limit), conic.soc]}
    else:
        added = slope
        limit = np.array([room])
        changes = {"nonnegative": conic.nonnegative + 1}
    return replace(
        conic,
        P=sp.csc_array(conic.P.shape),
        offset=0.0,
        A=sp.vstack([rows[:linear], added, rows[linear:]], format="csc"),
        b=np.r_[conic.b[:linear], limit, conic.b[linear:]],
        **changes,
    )
