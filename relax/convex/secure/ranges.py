"""Ranges of quantities, and the solves that narrow them."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from relax.arrays import Floats, Ints
from relax.clock import Clock
from relax.convex.block import Model, combine, stack, take
from relax.convex.compiled import Compiled
from relax.convex.solver import QUICK, solve_conic
from relax.convex.tightening import ROUGH, below_cutoff, proved

#: A range is not probed from a side that some solution has come this near to, in its unit.
_TOUCHING = 1e-3


@dataclass(eq=False)
class Span:
    """What is proved about a vector: ``lower ≤ value ≤ upper``. ``unit`` is its typical size."""

    lower: Floats
    upper: Floats
    unit: Floats

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, unit: ArrayLike = 1.0) -> Span:
        """Copy limits that broadcast against one another."""
        return cls(*(np.array(part, float) for part in np.broadcast_arrays(lower, upper, unit)))

    @property
    def is_empty(self) -> bool:
        """Whether the limits contradict one another."""
        return bool(np.any(self.lower > self.upper))


#: Some entries of a vector, with the span to narrow.
Wanted = tuple[cp.Expression, Span, Ints]


def narrow(
    model: Model,
    objective: cp.Expression,
    cutoff: float,
    wanted: Sequence[Wanted],
    solver: str,
    clock: Clock,
    workers: int,
) -> None:
    """Minimise and maximise each wanted entry over the model, with the objective below a cutoff."""
    wanted = [(e, s, rows[s.upper[rows] > s.lower[rows]]) for e, s, rows in wanted]
    wanted = [own for own in wanted if own[2].size]
    if not wanted or clock.remaining <= 0:
        return
    unit, low, high = (
        np.concatenate([getattr(span, name)[rows] for _, span, rows in wanted])
        for name in ("unit", "lower", "upper")
    )
    edges, probe = np.array([low, high]) / unit, cp.Variable(len(unit))
    model = Model(list(model.constraints), model.boxes | {probe.id: (edges[0], edges[1])})
    model.equal(probe, combine((1 / unit, stack(*(take(e, rows) for e, _, rows in wanted)))))
    compiled = Compiled(model, objective)
    region, columns = below_cutoff(compiled.conic, cutoff), compiled.columns(probe)
    found, empty = edges.copy(), threading.Event()

    def extreme(side: int, k: int) -> Floats | None:
        if clock.remaining <= 0 or empty.is_set():
            return None
        sign, slope = 1.0 - 2 * side, np.zeros(len(region.c))
        slope[columns[k]] = sign
        answer = solve_conic(replace(region, c=slope), clock, solver, retry=False, **QUICK | ROUGH)
        found[side, k] = sign * max(proved(answer), sign * edges[side, k])
        if answer.status == "infeasible":
            empty.set()
        return answer.x[columns] if answer.status == "solved" else None

    # Each batch's solutions show edges that cannot move. Its size is fixed, so that the ranges do
    # not depend on the number of workers.
    waiting = np.ones(edges.shape, bool)
    with ThreadPoolExecutor(workers) as pool:
        while waiting.any():
            which, sides = (index[:4] for index in np.nonzero(waiting.T))
            waiting[sides, which] = False
            for seen in pool.map(extreme, sides, which):
                waiting &= True if seen is None else np.abs(edges - seen) > _TOUCHING
    parts = np.split(found * unit, np.cumsum([len(rows) for _, _, rows in wanted]), axis=1)
    for (_, span, rows), (least, most) in zip(wanted, parts, strict=False):
        span.lower[rows], span.upper[rows] = least, most
