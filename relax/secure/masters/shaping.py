"""Say that a user's constraints only shaped a master, and whether the dispatch breaks them."""

from typing import Any

from relax.arrays import Floats
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.lifting import TOLERANCE, LiftedPoint, NoExactValueError
from relax.convex.model import ConvexModel
from relax.convex.relaxations.registry import is_proven, label_of
from relax.errors import listing

_ADVICE = "A limit that must hold belongs in the network, as with add_interface_limit."


def shaping_notes(convex: ConvexModel, added: list[Any], x: Floats) -> list[str]:
    """Return the notes about a master's model at the returned dispatch.

    Args:
        added: The constraints that were added to a block.
    """
    lifted = LiftedPoint(convex.model, ExactPoint(ExactState(x, 0.0)))
    notes = [_about_added(lifted, added)] if added else []
    if not is_proven(convex.relaxation):
        families = {breach.family for breach in lifted.breaches()} - {"added constraint"}
        verdict = (
            f"breaks its constraints {listing(sorted(families))}" if families else "lies in it"
        )
        notes.append(
            f"The {label_of(convex.relaxation)} only shaped the first master. The returned "
            f"dispatch {verdict}."
        )
    return notes


def _about_added(lifted: LiftedPoint, added: list[Any]) -> str:
    broken = []
    unknown = []
    for number, constraint in enumerate(added, start=1):
        try:
            excess = float(lifted.excess(constraint, relative=False).max())
        except NoExactValueError:
            unknown.append(number)
            continue
        if excess > TOLERANCE:
            broken.append(f"constraint {number} by {excess:.4g}")
    verdict = f"breaks {listing(broken)}" if broken else "breaks none of them"
    if unknown:
        verdict += (
            f", but constraint {listing(unknown)} has a variable of yours and was not evaluated"
        )
    return (
        "The constraints that were added to the master only shaped its first proposals, and are no "
        f"part of the problem. The returned dispatch {verdict}. {_ADVICE}"
    )
