"""Turn what a user gives as ``master`` into a master."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.convex.relaxations.registry import name_of, require_relaxation
from relax.errors import InputError
from relax.run.context import Run
from relax.run.settings import part_name
from relax.secure.masters.exact import ExactMaster
from relax.secure.masters.own import OwnMaster
from relax.secure.masters.protocol import Master

if TYPE_CHECKING:
    from relax.convex.model import ConvexModel
    from relax.intact.convex import Relaxed

EXACT = "exact"
BLOCK = "block"
OWN = "own"
RELAXATION = "relaxation"


def kind_of_master(given: Any) -> str:
    """Say what was given: ``"ac"``, a block, a master of the user's, or a relaxation."""
    if given == "ac":
        return EXACT
    if hasattr(given, "formulation") and hasattr(given, "constraints"):
        return BLOCK
    if not isinstance(given, type) and (hasattr(given, "propose") or _takes_one_argument(given)):
        return OWN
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
    return "own" if kind == BLOCK else part_name(given) if kind == OWN else name_of(given)


class Masters:
    """The masters of one search. Each is built when it is first asked for.

    Args:
        solved: The relaxations of the intact grid that the run has solved, by the ``id`` of a part
            or by name.
    """

    def __init__(self, run: Run, exact: ExactMaster, solved: Mapping[Any, Relaxed]) -> None:
        self.exact = exact
        self.circuit = exact.model.circuit
        self.price = exact.price
        self._run = run
        self._solved = solved
        self._built: dict[Any, tuple[Any, Master | None]] = {}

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
        if kind == OWN:
            return OwnMaster(given, self.exact)
        from relax.intact.convex import solver_of
        from relax.secure.masters.relaxed import RelaxedMaster

        model = block_model(self._run, given) if kind == BLOCK else self._relaxed_model(given)
        if model is None:
            return None
        exact = self.exact
        return RelaxedMaster(model, exact.model, exact.evaluator, exact.price, solver_of(self._run))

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
    own = block.formulation
    if own.lifting is None or not np.array_equal(own.circuit.set_points, run.circuit.set_points):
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
