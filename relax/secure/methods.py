"""The methods that a user can name."""

from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any, Protocol

from relax.contingency.evaluation import ContingencyEvaluator
from relax.errors import InputError, require_choice
from relax.run.parts import make_part, part_name
from relax.run.settings import Settings
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.cuts.renewed import RenewCuts
from relax.secure.cuts.sparse import RenewSparseCuts
from relax.secure.masters.registry import kind_of_master
from relax.secure.problem import Trial
from relax.secure.published.factor_cuts import FactorCuts
from relax.secure.published.kept_cuts import KeepEveryCut
from relax.secure.released import BuiltInMethod, Loop

METHODS = {
    "benders": "relax.secure.methods:Benders",
    "direct": "relax.secure.published.direct:Direct",
    "ptdf": "relax.secure.methods:Ptdf",
    "compressed": "relax.secure.published.compressed:Compressed",
}
CUTS = {"renew": RenewCuts, "sparse": RenewSparseCuts, "keep": KeepEveryCut}
#: Each option's default, and that of earlier releases. Any method lets these pass.
_DEFAULTS = {"master": ("auto", "soc"), "cuts": ("auto", "renew"), "compress": (True,)}


class Method(Protocol):
    """Searches for a secure dispatch.

    If it has an attribute ``master`` that is a relaxation, that one is solved first, as a start.
    If it has a method ``require_suitable(evaluator)``, that is called before any solving.
    """

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return what makes the cuts of one search."""

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Improve on an exact point. Return the best exact point, and a status."""


@dataclass(frozen=True)
class Benders(BuiltInMethod):
    """Run the first master, then the exact one, then that with explicit contingency states.

    Cuts that say that they are globally valid are added up instead, as in the paper.

    Attributes:
        master, cuts: As for :func:`scopf`, but neither is ``"auto"``.
    """

    master: Any = "soc"
    cuts: Any = "renew"
    name = "benders"

    def __post_init__(self) -> None:
        kind_of_master(self.master)
        as_cut_rule(self.cuts)

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return the chosen one, ready for a search."""
        rule = as_cut_rule(self.cuts)
        return (rule.start(evaluator) or rule) if hasattr(rule, "start") else rule


@dataclass(frozen=True)
class Ptdf(BuiltInMethod):
    """Add the planes of Mohy-ud-din et al. to the exact master, until they settle.

    Attributes:
        new_outages: Each round takes this many outages that have no plane yet.
        limits_per_outage: It takes this many limits of each outage.
    """

    new_outages: int = 30
    limits_per_outage: int = 10
    name = "ptdf"

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return one with no planes yet."""
        return FactorCuts(evaluator, self.new_outages, self.limits_per_outage)


def as_cut_rule(given: Any) -> Any:
    """Return the object that a name, an object or a function stands for."""
    if isinstance(given, str):
        require_choice("cuts", given, tuple(CUTS))
        return CUTS[given]()
    is_object = hasattr(given, "cuts") or hasattr(given, "start")
    if isinstance(given, type) or not (is_object or callable(given)):
        raise InputError(
            "cuts must be a name, an object with a method cuts(request), or such a function, "
            f"not {given!r}."
        )
    return given if is_object else SimpleNamespace(cuts=given, name=part_name(given))


def as_method(settings: Settings, is_large: bool = False) -> Method:
    """Return the method that the settings name, with their options for it, or the one they hold."""
    given = settings.method
    if isinstance(given, str):
        require_choice("method", given, tuple(METHODS))
        method = make_part(METHODS[given], vars(settings) | _master_and_cuts(settings, is_large))
        _require_taken(settings, {option.name for option in fields(method)})
        return method
    if isinstance(given, type) or not all(
        hasattr(given, name) for name in ("search", "cut_generator")
    ):
        raise InputError(f"method must be a name, or an object such as Benders(), not {given!r}.")
    for name, defaults in _DEFAULTS.items():
        if getattr(settings, name) not in defaults:
            raise InputError(f"A method that is given as an object takes {name} itself.")
    return given


def _master_and_cuts(settings: Settings, is_large: bool) -> dict[str, Any]:
    """Resolve ``"auto"``. Sparse cuts end at worse points after relaxed rounds, and no sooner."""
    master = settings.master
    cuts = settings.cuts
    if cuts == "auto":
        cuts = "sparse" if is_large and master in ("auto", "ac") else "renew"
    if master == "auto":
        master = "ac" if cuts == "sparse" else "soc"
    return {"master": master, "cuts": cuts}


def _require_taken(settings: Settings, taken: set[Any]) -> None:
    """Refuse an option that the named method has no use for. The name of a master is let pass."""
    if settings.cuts not in _DEFAULTS["cuts"] and "cuts" not in taken:
        raise InputError(
            "Keeping every cut, like any other rule for cuts, is a variant of the benders "
            "method alone."
        )
    if not settings.compress and "compress" not in taken:
        raise InputError("Only the compressed method has a compression to turn off.")
