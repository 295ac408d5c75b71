"""Turn what a user gives as ``master`` into a master."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.relaxations.registry import name_of, require_relaxation
from relax.errors import InputError
from relax.nonlinear.intact import ExactModel
from relax.run.context import Run
from relax.run.parts import part_name
from relax.secure.masters.exact import ExactMaster
from relax.secure.masters.protocol import Master
from relax.secure.masters.users import UsersMaster

if TYPE_CHECKING:
    from relax.convex.model import ConvexModel
    from relax.intact.convex import Relaxed

EXACT = "exact"
BLOCK = "block"
USERS = "user's"
RELAXATION = "relaxation"


def kind_of_master(given: Any) -> str:
    """Say what was given: ``"ac"``, a block, a master of the user's, or a relaxation."""
    if given == "ac":
        return EXACT
    if hasattr(given, "formulation") and hasattr(given, "constraints"):
        return BLOCK
    if not isinstance(given, type) and (hasattr(given, "propose") or _takes_one_argument(given)):
        return USERS
    if not isinstance(given, str) and not callable(getattr(given, "add", given)):
        raise InputError(
            "master must be a name, a Block, a relaxation, an object with a method "
            f"propose(problem), or such a function, not {given!r}."
        )
    require_relaxation("master", given, "ac")
    return RELAXATION


def master_name(given: Any) -> str:
    """Return what a result's options call a master."""
    kind = kind_of_master(given)
    return "own" if kind == BLOCK else part_name(given) if kind == USERS else name_of(given)


class Masters:
    """The masters of one search. Each is built when it is first asked for.

    Args:
        solved: The relaxations of the intact grid that the run has solved, by the ``id`` of a part
            or by name.
    """

    def __init__(
        self,
        run: Run,
        model: ExactModel,
        evaluator: ContingencyEvaluator,
        solved: Mapping[Any, Relaxed],
    ) -> None:
        self.circuit = model.circuit
        self.price = evaluator.solver.pricing.price
        self.exact = ExactMaster(model, evaluator, self.price, run.is_feasible)
        self._run = run
        self._solved = solved
        self._built: dict[Any, tuple[Any, Master | None]] = {}

    def for_outages(self, evaluator: ContingencyEvaluator) -> Masters:
        """Return the same masters, for outages with other controls."""
        return Masters(self._run, self.exact.model, evaluator, self._solved)

    def get(self, given: Any) -> Master | None:
        """Return the master that a name or a part stands for, or None if it cannot be solved."""
        key = part_key(given)
        if key not in self._built:
            # The part is kept, so that no other can take its id.
            self._built[key] = given, self._build(given)
        return self._built[key][1]

    def _build(self, given: Any) -> Master | None:
        kind = kind_of_master(given)
        if kind == EXACT:
            return self.exact
        if kind == USERS:
            return UsersMaster(given, self.exact)
        from relax.intact.convex import solver_of
        from relax.secure.masters.relaxed import RelaxedMaster

        model = block_model(self._run, given) if kind == BLOCK else self._relaxed_model(given)
        if model is None:
            return None
        exact = self.exact
        solver = solver_of(self._run)
        # A checkpoint cannot tell whether a user's model is still the same.
        identity = (given,) if isinstance(given, str) else None
        return RelaxedMaster(model, exact.model, exact.evaluator, exact.price, solver, identity)

    def _relaxed_model(self, given: Any) -> ConvexModel | None:
        from relax.convex.model import ConvexModel
        from relax.intact.convex import relaxation_of

        solved = self._solved.get(part_key(given))
        if solved is None:
            return ConvexModel.of(self._run.circuit, relaxation_of(self._run, given))
        return None if solved.x is None else solved.model


def part_key(given: Any) -> Any:
    """Return what tells one part from another: its name, or else its identity."""
    return given if isinstance(given, str) else id(given)


def block_model(run: Run, block: Any) -> ConvexModel:
    """Return the model of a block that is to be a master of a run."""
    formulation = block.formulation
    is_same_grid = np.array_equal(formulation.circuit.set_points, run.circuit.set_points)
    if formulation.lifting is None or not is_same_grid:
        raise InputError("A master of your own must be a relaxation of the same network.")
    if block.states:
        raise InputError(
            "A master is a block of the intact grid. Formulate it without contingencies."
        )
    return block.convex_model()


def _takes_one_argument(given: Any) -> bool:
    if isinstance(given, str) or not callable(given):
        return False
    try:
        inspect.signature(given).bind(None)
    except (TypeError, ValueError):
        return False
    return True
