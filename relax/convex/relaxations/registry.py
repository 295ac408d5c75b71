"""What a relaxation is, and the names of those that come with the package."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Protocol, runtime_checkable

import cvxpy as cp

from relax.convex.block import Formulation, Model
from relax.convex.relaxations.linear import Dc, LinearAc
from relax.convex.relaxations.sdp import Sdp
from relax.convex.relaxations.soc import Soc
from relax.errors import InputError, require_choice
from relax.network.circuit import Circuit

#: Models that contain every exact state, so that their optimum is a lower bound.
RELAXATIONS: dict[str, type[Any]] = {
    "soc": Soc,
    "sdp": Sdp,
}
#: Models that only approximate the exact equations, and bound nothing.
APPROXIMATIONS: dict[str, type[Any]] = {
    "dc": Dc,
    "lac": LinearAc,
}


@runtime_checkable
class Relaxation(Protocol):
    """Adds the variables and constraints of one state of a grid to a convex model."""

    def add(self, model: Model, circuit: Circuit, drawn: cp.Expression | float) -> Formulation:
        """Add the state, and return its named expressions.

        Args:
            circuit: The grid in that state, with the limits that apply to it.
            drawn: Power drawn beyond the load, in per unit, by equation row.
        """


AddState = Callable[[Model, Circuit, cp.Expression | float], Formulation]


@dataclass(frozen=True)
class _Function:
    """A plain function that serves as a relaxation."""

    function: AddState

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "own")

    def add(self, model: Model, circuit: Circuit, drawn: cp.Expression | float) -> Formulation:
        return self.function(model, circuit, drawn)


def as_relaxation(given: Any, option: str = "form", **options: Any) -> Relaxation:
    """Return the model that a name, an object or a function stands for.

    Args:
        option: What to call it in an error message.
        options: Such as ``max_clique``. A model that is given by name takes those that it knows.
    """
    if isinstance(given, str):
        known = RELAXATIONS | APPROXIMATIONS
        require_choice(option, given, tuple(known))
        own = {field.name for field in fields(known[given])}
        return known[given](**{name: value for name, value in options.items() if name in own})
    if isinstance(given, Relaxation) and not isinstance(given, type):
        return given
    if callable(given) and not isinstance(given, type):
        return _Function(given)
    raise InputError(
        f"{option} must be a name, an object with a method add(model, circuit, drawn), or such a "
        f"function, not {given!r}."
    )


def name_of(relaxation: Relaxation) -> str:
    """Return a model's name in the registry, or else its own ``name`` or that of its class."""
    for name, kind in (RELAXATIONS | APPROXIMATIONS).items():
        if type(relaxation) is kind:
            return name
    return str(getattr(relaxation, "name", type(relaxation).__name__))


def is_proven(relaxation: Relaxation) -> bool:
    """Say whether a model is one of the package's relaxations. A subclass of one is not."""
    return type(relaxation) in RELAXATIONS.values()


def is_approximation(relaxation: Relaxation) -> bool:
    """Say whether a model is known to be no relaxation."""
    return isinstance(relaxation, tuple(APPROXIMATIONS.values()))


def describe(relaxation: Any) -> dict[str, Any]:
    """Return a relaxation's name and options, for a certificate."""
    options = asdict(relaxation) if is_proven(relaxation) else {}
    return {"name": name_of(relaxation), "options": options}


def described(data: Mapping[str, Any]) -> Relaxation:
    """Invert :func:`describe`, for the package's relaxations alone."""
    return RELAXATIONS[data["name"]](**data["options"])
