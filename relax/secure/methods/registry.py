"""What a method is, and the names of those that come with the package."""

from dataclasses import fields
from typing import Any, Protocol

from relax.contingency.evaluation import ContingencyEvaluator
from relax.errors import InputError, require_choice
from relax.run.parts import make_part
from relax.run.settings import Settings
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.loop import Loop
from relax.secure.trial import Trial

METHODS = {
    "benders": "relax.secure.methods.benders:Benders",
    "direct": "relax.secure.methods.direct:Direct",
    "ptdf": "relax.secure.methods.ptdf:Ptdf",
    "compressed": "relax.secure.methods.compressed:Compressed",
}


class Method(Protocol):
    """Searches for a secure dispatch.

    If it has an attribute ``master`` that is a relaxation, that one is solved first, as a start.
    If it has a method ``require_suitable(evaluator)``, that is called before any solving.
    """

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return what makes the cuts of one search."""

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Improve on an exact point. Return the best exact point, and why the search ended."""


def as_method(settings: Settings) -> Method:
    """Return the method that the settings name, with their options for it, or the one they hold."""
    given = settings.method
    if isinstance(given, str):
        require_choice("method", given, tuple(METHODS))
        method = make_part(METHODS[given], vars(settings))
        _require_taken(settings, {own.name for own in fields(method)})
        return method
    if isinstance(given, type) or not all(
        hasattr(given, own) for own in ("search", "cut_generator")
    ):
        raise InputError(f"method must be a name, or an object such as Benders(), not {given!r}.")
    for name in ("master", "cuts", "compress"):
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(f"A method that is given as an object takes {name} itself.")
    return given


def _require_taken(settings: Settings, taken: set[Any]) -> None:
    """Refuse an option that the named method has no use for. The name of a master is let pass."""
    if settings.cuts != "renew" and "cuts" not in taken:
        raise InputError(
            "Keeping every cut, like any other rule for cuts, is a variant of the benders "
            "method alone."
        )
    if not settings.compress and "compress" not in taken:
        raise InputError("Only the compressed method has a compression to turn off.")
