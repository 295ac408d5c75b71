"""The names of the package's convex models. Each is imported on first use, as cvxpy is slow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from relax.defaults import RELAXATION_LABELS
from relax.errors import InputError, require_choice
from relax.run.parts import make_part, name_in, part_name

if TYPE_CHECKING:
    from relax.convex.relaxations.protocol import Relaxation

#: The relaxations of the literature, with nothing of ours added.
TEXTBOOK = {
    "soc-textbook": "relax.convex.relaxations.textbook:TextbookSoc",
    "qc-textbook": "relax.convex.relaxations.textbook:TextbookQc",
    "sdp-textbook": "relax.convex.relaxations.textbook:TextbookSdp",
    "tight-and-cheap": "relax.convex.relaxations.textbook:TightAndCheap",
}
#: Models that contain every exact state, so that their optimum is a lower bound.
RELAXATIONS = {
    "soc": "relax.convex.relaxations.soc:Soc",
    "qc": "relax.convex.relaxations.qc:Qc",
    "sdp": "relax.convex.relaxations.sdp:Sdp",
    **TEXTBOOK,
}
#: Models that only approximate the exact equations, and bound nothing.
APPROXIMATIONS = {
    "dc": "relax.convex.relaxations.linear:Dc",
    "lac": "relax.convex.relaxations.linear:LinearAc",
}


@dataclass(frozen=True)
class _Function:
    """A plain function that serves as a relaxation."""

    add: Callable[..., Any]
    name: str


def require_relaxation(option: str, given: Any, *others: str) -> None:
    """Refuse what is neither a relaxation, nor the name of one, nor one of some other names."""
    if isinstance(given, str):
        require_choice(option, given, (*RELAXATIONS, *others))
    elif hasattr(given, "formulation"):
        raise InputError(
            f"{option} must be a relaxation, and not a block that was built from one. Give its "
            "name, such as 'soc'."
        )
    elif isinstance(given, type) or not callable(getattr(given, "add", given)):
        raise InputError(
            f"{option} must be a name, an object with a method add(model, circuit, drawn), or such "
            f"a function, not {given!r}."
        )
    elif is_approximation(given):
        require_choice(option, name_of(given), (*RELAXATIONS, *others))


def as_relaxation(given: Any, **options: Any) -> Relaxation:
    """Return the model that a name, an object or a function stands for.

    Args:
        options: Such as ``max_clique``. A model that is given by name takes those that it knows.
    """
    require_relaxation("form", given, *APPROXIMATIONS)
    if isinstance(given, str):
        return make_part((RELAXATIONS | APPROXIMATIONS)[given], options)
    return given if hasattr(given, "add") else _Function(given, part_name(given))


def name_of(relaxation: Any) -> str:
    """Return a model's name in the registry, or else its own, which is never one of those."""
    known = RELAXATIONS | APPROXIMATIONS
    if isinstance(relaxation, str):
        return relaxation
    own = part_name(relaxation)
    return name_in(known, relaxation) or (f"own {own}" if own in known else own)


def label_of(relaxation: Any) -> str:
    """Return what a sentence calls a model."""
    name = name_of(relaxation)
    if is_approximation(relaxation):
        return "linear model"
    return RELAXATION_LABELS.get(name, f"relaxation '{name}'")


def is_proven(relaxation: Any) -> bool:
    """Say whether a model, or a name, is one of the package's relaxations. A subclass is not."""
    return name_of(relaxation) in RELAXATIONS


def is_textbook(relaxation: Any) -> bool:
    """Say whether a model, or a name, is a baseline, whose bound nothing may improve on."""
    return name_of(relaxation) in TEXTBOOK


def is_approximation(relaxation: Any) -> bool:
    """Say whether a model, or a name, is known to be no relaxation."""
    return name_of(relaxation) in APPROXIMATIONS


def condition_of(relaxation: Any) -> str:
    """Return the words for what the bound of a user's relaxation assumes."""
    return f"the {label_of(relaxation)} contains every exact point"


def describe(relaxation: Any) -> dict[str, Any]:
    """Return a relaxation's name and options, for a certificate."""
    options = asdict(relaxation) if is_proven(relaxation) else {}
    return {"name": name_of(relaxation), "options": options}


def described(data: Mapping[str, Any]) -> Relaxation:
    """Invert :func:`describe`, for the package's relaxations alone."""
    return make_part(RELAXATIONS[data["name"]], data["options"])
