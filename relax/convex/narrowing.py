"""Proofs that narrow ranges under a cutoff: how they are made, guarded, and checked again.

Suppose that some solution has an objective below a cutoff. Then it lies in the relaxation, and
minimising and maximising a quantity over that part of the relaxation gives a range that it obeys.
Narrow ranges give cuts that the relaxation lacks. So after any number of such steps

    optimum ≥ min(cutoff, the bound of the relaxation with those cuts)

and an empty range proves the cutoff itself. A certificate lists the steps with their dual vectors.
The ranges hold below any lower cutoff too, so a later step may have one.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.convex.builder import Model
from relax.convex.certificate import Dual
from relax.convex.compiled import Compiled
from relax.convex.exact import ExactPoint
from relax.convex.formulation import Formulation
from relax.convex.guard import Guard, UnsoundError
from relax.convex.lifting import TOLERANCE, LiftedPoint
from relax.convex.ranges import Edge, Probes, Wanted
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import describe, described
from relax.convex.solver import Solver, solve_conic
from relax.convex.solvers.answer import Answer
from relax.results.certificate import RefutedError
from relax.run.budget import Budget
from relax.run.clock import Clock

#: By outage: the lowest and the highest Δ of each balancing group, in per unit.
Assumed = Mapping[int, tuple[Floats, Floats]]
#: A point counts as inside narrowed ranges, whatever its objective, if it is this near to them.
_INSIDE = 1e-8
#: Ranges that are widened to hold a point pass it by this much, so that none has no width.
_CLEARANCE = 1e-6
#: What it counts for to state a model in cvxpy and have the guard test it, in nominal seconds.
BUILDING_WORK = 0.3


@dataclass(frozen=True)
class Step:
    """What one narrowing is about.

    Attributes:
        kind: One of those that the :class:`Narrowable` knows.
        branches: The rows of the branches whose cones are probed.
        least_charge: For an outage that joins: what it is proved to be charged, in $/h.
    """

    kind: str
    relaxation: Relaxation
    outage: int | None = None
    branches: tuple[int, ...] = ()
    least_charge: float = 0.0

    def to_data(self) -> dict[str, Any]:
        """Return it as a part of a certificate."""
        return vars(self) | {"relaxation": describe(self.relaxation)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Step:
        """Invert :meth:`to_data`."""
        relaxation = described(data["relaxation"])
        return cls(
            data["kind"], relaxation, data["outage"], tuple(data["branches"]), data["least_charge"]
        )


@dataclass(eq=False)
class Built:
    """A model with the ranges known so far.

    Attributes:
        objective: In $/h divided by ``scale``.
        formulations: By outage. The intact state's key is None.
        wanted: The quantities that a step narrows.
        responses: By outage: what its AGC members feed before and after it, and its Δ.
    """

    model: Model
    objective: cp.Expression
    scale: float
    formulations: dict[int | None, Formulation]
    wanted: list[Wanted] = field(default_factory=list)
    responses: dict[int, tuple[cp.Expression, ...]] = field(default_factory=dict)

    @property
    def outages(self) -> list[int]:
        """The outages that have a state in it."""
        return [k for k in self.formulations if k is not None]


class Narrowable(Protocol):
    """A relaxation, with ranges that hold for every solution whose objective is below a cutoff."""

    #: In $/h.
    cutoff: float

    @property
    def outages(self) -> Collection[int]:
        """The outages that have joined."""

    @property
    def is_empty(self) -> bool:
        """Whether the ranges contradict one another, so that nothing is below the cutoff."""

    def prepare(self, step: Step) -> Built:
        """Return the model that a step probes, with the quantities that it narrows."""

    def conclude(self, step: Step) -> None:
        """Deduce whatever follows from the ranges that the step has left."""

    def build(self, relaxation: Relaxation) -> Built:
        """Return the whole model."""

    def assuming(self, assumed: Assumed) -> Self:
        """Return a twin in which some balancing signals are taken to lie in narrower ranges."""

    def obeys(self, point: ExactPoint, assumed: Assumed) -> bool:
        """Say whether an exact point's balancing signals lie in such ranges."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A whole model, ready to solve. ``built`` is None if its ranges are empty."""

    relaxation: Relaxation
    assumed: Assumed
    built: Built | None
    compiled: Compiled | None


class Prover:
    """Takes the steps of a proof, has the guard test each, and records them.

    A checked point above the cutoff need not lie in the ranges. So a second set of ranges is kept,
    under a cutoff that is raised above the best points, and with each edge moved out to hold them.
    The same cuts are built from both, and so are tested even if no known point is below the cutoff.

    Args:
        under: Makes the relaxation with the ranges that hold under a cutoff, before any step.
    """

    def __init__(
        self,
        under: Callable[[float], Narrowable],
        cutoff: float,
        guard: Guard,
        solver: Solver,
        budget: Budget,
        workers: int,
    ) -> None:
        self.guard = guard
        self.solver = solver
        self.budget = budget
        self.workers = workers
        self.ranges = under(cutoff)
        self.raised = under(guard.raised(cutoff))
        self.steps: list[dict[str, Any]] = []

    def narrow(
        self,
        step: Step,
        batch: int,
        seen: Callable[[Probes], Floats] | None = None,
        **settings: Any,
    ) -> None:
        """Take a step, unless the ranges are empty already.

        Args:
            batch, seen, settings: See :meth:`~relax.convex.ranges.Probes.search`.

        Raises:
            UnsoundError: The step excludes a checked point. No range has been changed.
        """
        if self.ranges.is_empty:
            return
        self.budget.spend(BUILDING_WORK)
        built = self.ranges.prepare(step)
        wide = self.raised.prepare(step)
        lifted = self._inside(wide, self._below(self.raised))
        below = self._inside(built, self._below(self.ranges))
        probes = Probes(
            built.model, built.objective, self.ranges.cutoff / built.scale, built.wanted
        )
        known = seen(probes) if seen and len(probes) else None
        solver = self.solver.on_one_thread()
        edges = probes.search(solver, self.budget, self.workers, batch, known, **settings)
        self._test_edges(built, probes, edges, below)
        probes.apply(edges)
        for narrowed, widened in zip(built.wanted, wide.wanted, strict=True):
            _follow(narrowed, widened, lifted)
        self.ranges.conclude(step)
        self.raised.conclude(step)
        proved = {"cutoff": self.ranges.cutoff, "edges": [edge.to_data() for edge in edges]}
        self.steps.append(step.to_data() | proved)

    def problem(self, relaxation: Relaxation, assumed: Assumed) -> Problem:
        """Build the whole model with all that is known now, and have the guard test it."""
        ranges = self.ranges.assuming(assumed)
        raised = self.raised.assuming(assumed)
        if points := self._below(self.raised, assumed):
            if raised.is_empty:
                raise UnsoundError("a range that should hold a checked point is empty")
            self._inside(raised.build(relaxation), points)
        if ranges.is_empty:
            return Problem(relaxation, assumed, None, None)
        built = ranges.build(relaxation)
        self._inside(built, self._below(self.ranges, assumed))
        compiled = Compiled(built.model, built.objective)
        self.budget.spend(BUILDING_WORK + compiled.conic.work)
        return Problem(relaxation, assumed, built, compiled)

    def run(self, problem: Problem, clock: Clock | None = None, **settings: Any) -> Answer | None:
        """Run the solver, unless there is nothing to solve. Other threads may call this alone."""
        if problem.compiled is None:
            return None
        # The problems that assume something are the leaves of a tree, and are solved side by side.
        solver = self.solver.on_one_thread() if problem.assumed else self.solver
        return solve_conic(problem.compiled.conic, clock or self.budget.clock, solver, **settings)

    def accept(self, problem: Problem, answer: Answer | None) -> tuple[float, dict[str, Any]]:
        """Return the bound in $/h, which may be -inf, and its own part of a certificate.

        A solution is also written onto the model's variables.

        Raises:
            UnsoundError: The bound is above a checked point that it should cover.
        """
        bound = self.ranges.cutoff
        dual = None
        if answer is not None and problem.built is not None and problem.compiled is not None:
            bound = min(answer.proved * problem.built.scale, bound)
            dual = answer.dual and answer.dual.to_data()
            if answer.status == "solved":
                problem.compiled.write(answer, problem.compiled.conic)
        outages = self.ranges.outages
        points = [p for p in self.guard.points(outages) if self.ranges.obeys(p, problem.assumed)]
        self.guard.require_above(bound, points, outages)
        return bound, {"relaxation": describe(problem.relaxation), "dual": dual}

    def _below(self, ranges: Narrowable, assumed: Assumed | None = None) -> list[ExactPoint]:
        """Return the checked points that a set of ranges must hold."""
        return [
            point
            for point in self.guard.points(ranges.outages)
            if self.guard.is_below(point, ranges.outages, ranges.cutoff)
            and ranges.obeys(point, assumed or {})
        ]

    def _inside(self, built: Built, points: Sequence[ExactPoint]) -> list[LiftedPoint]:
        objective = built.objective * built.scale
        return [
            self.guard.require_inside(built.model, objective, point, built.outages)
            for point in points
        ]

    def _test_edges(
        self, built: Built, probes: Probes, edges: Sequence[Edge], below: Sequence[LiftedPoint]
    ) -> None:
        """Require each edge to hold the points below the cutoff, and once it is raised the rest.

        Raising the cutoff moves an edge by its multiplier. It then holds for the points above the
        cutoff too, as far as they lie in the ranges of the earlier steps.
        """
        if not edges:
            return
        tested = [(lifted, [edge.least for edge in edges]) for lifted in below]
        for point in self._below(self.raised):
            if any(point.intact is lifted.point.intact for lifted in below):
                continue
            lifted = LiftedPoint(built.model, point)
            if not lifted.breaches(_INSIDE):
                objective = point.objective(built.outages)
                cutoff = max(objective + self.guard.margin(objective), self.ranges.cutoff)
                tested.append((lifted, probes.least_below(edges, cutoff / built.scale)))
        for lifted, limits in tested:
            values = lifted.value(probes.quantities)
            for edge, least in zip(edges, limits, strict=True):
                outside = least - edge.sign * values[edge.entry]
                if outside > 10 * TOLERANCE:
                    raise UnsoundError(
                        f"a narrowed range excludes a checked point by {outside:.3g}"
                    )


def _follow(narrowed: Wanted, widened: Wanted, points: Sequence[LiftedPoint]) -> None:
    """Give the second ranges the edges of the first, moved out as far as some points need."""
    rows = narrowed.rows
    if not rows.size or not points:
        return
    values = np.array([lifted.value(widened.quantity)[rows] for lifted in points])
    lower = np.minimum(narrowed.interval.lower[rows], values.min(axis=0) - _CLEARANCE)
    upper = np.maximum(narrowed.interval.upper[rows], values.max(axis=0) + _CLEARANCE)
    widened.interval.lower[rows] = np.maximum(widened.interval.lower[rows], lower)
    widened.interval.upper[rows] = np.minimum(widened.interval.upper[rows], upper)


def replay(ranges: Narrowable, steps: Sequence[Mapping[str, Any]]) -> None:
    """Take the steps of a certificate again, with its dual vectors in place of a solver.

    Raises:
        RefutedError: One of them does not prove its edge.
    """
    for number, data in enumerate(steps, start=1):
        step = Step.from_data(data)
        ranges.cutoff = min(ranges.cutoff, data.get("cutoff", np.inf))
        built = ranges.prepare(step)
        probes = Probes(built.model, built.objective, ranges.cutoff / built.scale, built.wanted)
        edges = [Edge.from_data(own) for own in data["edges"]]
        if not all(map(probes.proves, edges)):
            raise RefutedError(f"step {number} does not prove the range that it claims")
        probes.apply(edges)
        ranges.conclude(step)


def final_bound(ranges: Narrowable, proof: Mapping[str, Any]) -> float:
    """Return what the dual vector of a whole model proves, in $/h. No solver is used."""
    if ranges.is_empty:
        return ranges.cutoff
    if proof["dual"] is None:
        return -np.inf
    built = ranges.build(described(proof["relaxation"]))
    model = built.model.without(proof.get("omitted", ()))
    proved = Dual.from_data(proof["dual"]).proves(Compiled(model, built.objective).conic)
    return min(proved * built.scale, ranges.cutoff)
