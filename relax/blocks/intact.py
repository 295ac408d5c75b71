"""A convex model to take apart, extend and solve with plain cvxpy."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import cvxpy as cp

from relax.blocks.state import StateBlock
from relax.convex.builder import Model
from relax.convex.compiled import Compiled
from relax.convex.model import ConvexModel
from relax.convex.relaxations.registry import condition_of, is_approximation, is_proven
from relax.convex.solvers.answer import Answer
from relax.convex.tightness import recover_state
from relax.errors import InputError, listing, suggestion
from relax.intact.convex import bound_of, measure_tightness, model_flows, ray_of, solver_of
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.run.clock import Clock
from relax.run.context import Run

#: These may be left out of any block, even one whose grid has no such control.
_RESPONSES = ("agc", "voltage control", "droop")


class Block(StateBlock):
    """The constraints and named cvxpy expressions of a convex model, from :func:`formulate`.

    The expressions of the intact grid are those of a :class:`StateBlock`. A method that changes
    the constraints returns a new block with the same variables.

    Attributes:
        constraints: The model's constraints.
        added: Those of them that are the user's.
        cost: The cost of generation, in $/h.
        objective: What :meth:`solve` minimises by default: that, plus any penalty of the outages.
        states: An :class:`OutageBlock` for each contingency, by name.
    """

    def __init__(self, run: Run, convex: ConvexModel, has_injection: bool = False) -> None:
        super().__init__(convex.formulation)
        solver_of(run)
        self._run = run
        self._convex = convex
        self._has_injection = has_injection
        self._omitted: tuple[str, ...] = ()
        self._goal = convex.cost
        self.network = run.network
        self.constraints = tuple(convex.model.constraints)
        self.added: tuple[cp.Constraint, ...] = ()
        self.cost = convex.cost * convex.costs.scale
        self.objective = self.cost
        self.states: Mapping[str, Any] = {}

    @property
    def families(self) -> dict[str, tuple[cp.Constraint, ...]]:
        """The constraints, by the name of their family."""
        found: dict[str, tuple[cp.Constraint, ...]] = {}
        for constraint in self.constraints:
            family = self._convex.model.label_of(constraint).family
            found[family] = (*found.get(family, ()), constraint)
        return found

    def add(self, *constraints: cp.Constraint) -> Self:
        """Return a block with more constraints, such as one to give :func:`scopf` as its master."""
        if not cp.Problem(cp.Minimize(0), list(constraints)).is_dcp():
            raise InputError("The added constraints must be convex.")
        twin = copy.copy(self)
        twin.constraints = (*self.constraints, *constraints)
        twin.added = (*self.added, *constraints)
        return twin

    def without(self, *families: str) -> Self:
        """Return a block without some families of constraints. Its bound is still proven.

        Letter case does not matter, and a first word such as ``"AGC"`` names every family that
        starts with it.
        """
        omitted = [name for wanted in families for name in self._named(wanted)]
        twin = copy.copy(self)
        twin._omitted = tuple(dict.fromkeys([*self._omitted, *omitted]))
        twin.constraints = (*self._convex.model.without(twin._omitted).constraints, *self.added)
        return twin

    def replace(self, family: str, *constraints: cp.Constraint) -> Self:
        """Return a block with constraints of your own in the place of a family."""
        return self.without(family).add(*constraints)

    def solve(
        self,
        objective: cp.Expression | None = None,
        constraints: Iterable[cp.Constraint] = (),
        *,
        solver: str | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Minimise ``objective``, by default the block's own, with some constraints added.

        The result's ``objective`` is always the cost of the point. It has a ``lower_bound`` only
        if nothing was added or changed, and a ``conditional_bound`` if only constraints were added.
        """
        run = self._run
        extra = list(constraints)
        added = [*self.added, *extra]
        run.resolve(solver=solver, time_limit=time_limit)
        run.clock = Clock(time_limit)
        goal = self._goal if objective is None else objective / self._convex.costs.scale
        problem = cp.Problem(cp.Minimize(goal), added)
        if not problem.is_dcp() or problem.is_mixed_integer():
            raise InputError(
                "The objective and the added constraints must be convex and continuous."
            )
        with run.clock.phase("build"):
            compiled = Compiled(Model([*self.constraints, *extra], self._convex.model.boxes), goal)
        with run.clock.phase("solve"):
            answer = compiled.solve(run.clock, solver_of(run))
        if answer.status != "solved":
            return self._unsolved(answer, is_own_problem=not (added or self._has_injection))
        is_own_problem = objective is None and not self._has_injection
        bound = self._bound(answer, is_valid=not added) if is_own_problem else NO_BOUND
        priced = objective is None and "power balance" not in self._omitted
        conditions = [f"the {len(added)} added constraints hold at the optimum"] if added else []
        if not is_proven(self._convex.relaxation):
            conditions.append(condition_of(self._convex.relaxation))
        if not conditions or bound.number is None:
            return self._report(priced, lower_bound=bound)
        conditional = {"value": bound.number, "condition": " and ".join(conditions)}
        return self._report(priced, conditional_bound=conditional)

    def report(self) -> Result:
        """Describe the point that the variables hold after a solve of your own."""
        if self.formulation.x.value is None:
            raise InputError(
                "The block's variables have no values. Solve a problem with them first."
            )
        return self._report(False)

    def convex_model(self) -> ConvexModel:
        """Return the model with the constraints that the block has now."""
        model = self._convex.model.copy()
        model.constraints = list(self.constraints)
        return dataclasses.replace(self._convex, model=model)

    def _named(self, wanted: str) -> list[str]:
        known = sorted({label.family for label in self._convex.model.labels.values()})
        words = str(wanted).lower().replace("_", " ")
        found = [name for name in known if name.lower() == words]
        found = found or [name for name in known if name.lower().startswith(words + " ")]
        if not found and words not in _RESPONSES:
            raise InputError(
                f"This block has no family '{wanted}'.{suggestion(str(wanted), known)} It has "
                f"{listing(known, len(known))}."
            )
        return found

    def _unsolved(self, answer: Answer, is_own_problem: bool) -> Result:
        """Return a result with no point. Only the package's own intact model has a certificate."""
        relaxation = self._convex.relaxation
        is_known = is_proven(relaxation) or is_approximation(relaxation)
        proofs = {}
        if answer.status == "infeasible" and is_own_problem and is_known:
            proofs["infeasible"] = ray_of(self._convex, answer) | {"omitted": list(self._omitted)}
        message = f"The solver ended with: {answer.message}."
        return self._run.result(answer.status, proofs=proofs, message=message)

    def _bound(self, answer: Answer, is_valid: bool) -> Bound:
        """Return what a solve proves. A model that ``is_valid`` should hold every exact point."""
        bound = bound_of(self._convex, answer)
        return Bound(bound.value, bound.proof and {**bound.proof, "omitted": list(self._omitted)})

    def _tightness(self, x: Any) -> dict[str, Any] | None:
        return measure_tightness(self._run, self._convex, x)

    def _report(self, priced: bool, **bounds: Any) -> Result:
        x = recover_state(self.formulation)
        self._run.record(without=list(self._omitted))
        return self._run.with_state(
            "solved",
            x,
            prices=self._convex.prices() if priced else None,
            flows=model_flows(self.formulation),
            tightness=self._tightness(x),
            **bounds,
        )
