"""What a benchmark's methods may be, and the figures that one run of each gives."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from time import perf_counter
from typing import Any

from relax.convex.relaxations.registry import APPROXIMATIONS, name_of, require_relaxation
from relax.errors import InputError, require_choice
from relax.io.cases import Case, as_network
from relax.network.model import Network
from relax.problems.opf import opf
from relax.problems.scopf import scopf
from relax.report.result import Result
from relax.run.parts import part_name
from relax.secure.methods import METHODS
from relax.workbench.records import Row

PROBLEMS: dict[str, Callable[..., Result]] = {"opf": opf, "scopf": scopf}
#: Solves a network, and returns a result or figures by name.
Method = Callable[[Network], Any]

_FIELDS = ("status", "objective", "lower_bound", "gap_percent", "ac_feasible", "secure")


def require_options(problem: str, options: Mapping[str, Any]) -> None:
    """Refuse a problem, or a keyword of it, that does not exist."""
    require_choice("problem", problem, tuple(PROBLEMS))
    for name in options:
        known = tuple(inspect.signature(PROBLEMS[problem]).parameters)[1:]
        require_choice(f"An option of {problem}", name, known)


def named_methods(methods: Any, problem: str, options: Mapping[str, Any]) -> dict[str, Method]:
    """Return each of a list or a mapping as a function of a network."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, list | tuple) else [methods]
        if any(isinstance(own, Mapping) for own in listed):
            raise InputError("A method that is given by its options needs a name, in a mapping.")
        methods = {name_of(own) if problem == "opf" else part_name(own): own for own in listed}
        if len(methods) < len(listed):
            raise InputError(
                "Two methods have the same name. Give a mapping from names to methods."
            )
    return {str(name): _as_method(own, problem, options) for name, own in methods.items()}


def figures_of(method: Method, case: Case) -> Row:
    """Read a case and run a method on it. Its ``seconds`` leave out the reading."""
    network = as_network(case)
    started = perf_counter()
    answer = method(network)
    seconds = perf_counter() - started
    if isinstance(answer, Mapping):
        return {"seconds": seconds, **answer}
    if not isinstance(answer, Result):
        raise InputError(f"A method must return a result or a dictionary, not {answer!r:.60}.")
    conditional = (answer.conditional_bound or {}).get("value")
    row = {name: getattr(answer, name) for name in _FIELDS}
    return row | {"conditional_bound": conditional, "seconds": seconds}


def _as_method(given: Any, problem: str, options: Mapping[str, Any]) -> Method:
    if _takes_a_network(given):
        method: Method = given
        return method
    if not isinstance(given, Mapping):
        if problem == "opf":
            require_relaxation("A method", given, "ac", *APPROXIMATIONS)
        elif isinstance(given, str):
            require_choice("A method", given, tuple(METHODS))
        given = {"form" if problem == "opf" else "method": given}
    require_options(problem, {**options, **given})
    return partial(PROBLEMS[problem], **{**options, **given})


def _takes_a_network(given: Any) -> bool:
    """A relaxation may be a function too, but needs more than one argument."""
    if not callable(given) or isinstance(given, type) or hasattr(given, "add"):
        return False
    try:
        inspect.signature(given).bind(None)
    except TypeError:
        return False
    return True
