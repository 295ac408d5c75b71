"""The names of the package's cut generators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from relax.contingency.evaluation import ContingencyEvaluator
from relax.errors import InputError, require_choice
from relax.run.parts import make_part
from relax.run.settings import part_name
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutGenerator, CutRequest

CUTS = {
    "renew": "relax.secure.cuts.renewed:RenewCuts",
    "keep": "relax.secure.cuts.kept:KeepEveryCut",
}


@dataclass(frozen=True)
class _Function:
    cuts: Callable[[CutRequest], Cuts]
    name: str


def as_cut_rule(given: Any) -> Any:
    """Return the object that a name, an object or a function stands for."""
    if isinstance(given, str):
        require_choice("cuts", given, tuple(CUTS))
        return make_part(CUTS[given], {})
    is_object = hasattr(given, "cuts") or hasattr(given, "start")
    if isinstance(given, type) or not (is_object or callable(given)):
        raise InputError(
            "cuts must be a name, an object with a method cuts(request), or such a function, "
            f"not {given!r}."
        )
    return given if is_object else _Function(given, part_name(given))


def started(given: Any, evaluator: ContingencyEvaluator) -> CutGenerator:
    """Return the generator for one search."""
    rule = as_cut_rule(given)
    return (rule.start(evaluator) or rule) if hasattr(rule, "start") else rule
