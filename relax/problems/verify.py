"""Check a result against its case."""

import os
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.checker.claims import Check, check_claims
from relax.errors import InputError
from relax.io.cases import load
from relax.io.contingencies import select_outages
from relax.network.expansion import expand
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint
from relax.network.response import Policy
from relax.network.states import point_of, state_of
from relax.problems.run import Case
from relax.results.files import load_result
from relax.results.points import base_point, state_point
from relax.results.result import Result
from relax.security.assessment import chunks
from relax.security.solver import OutageSolver


def check(network: Case, result: Result | str | os.PathLike[str]) -> Check:
    """Recompute a result's balances, limits, responses and cost from the network data alone.

    The load and rating scales that the result records are applied first. An outage state that the
    result does not hold is solved for, then examined like the others.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        result: A result, or the path of its file or folder.
    """
    claimed = result if isinstance(result, Result) else load_result(result)
    options, notes = _options(claimed), []
    grid = network if isinstance(network, Network) else load(network)
    if claimed.provenance.get("sha256") != grid.origin.sha256:
        notes.append("The case file is not byte for byte the one that the result came from.")
    if claimed.provenance.get("edits", []) != list(grid.origin.edits):
        notes.append(
            f"The result came from a network with other edits: {claimed.provenance.get('edits')}."
        )
    for name, scale in (
        ("load_scale", Network.scale_load),
        ("rating_scale", Network.scale_ratings),
    ):
        if options[name] != getattr(grid.origin, name) == 1:
            grid = scale(grid, options[name])
            notes.append(f"The result's {name.replace('_', ' ')} of {options[name]:g} was applied.")

    outages = (
        _outages_asked_for(grid, claimed, options)
        if claimed.problem in ("screen", "scopf")
        else None
    )
    policy = (
        Policy(options["q_limits"], options["single_slack"], not options["q_limits"])
        if claimed.problem == "screen"
        else Policy()
    )
    position = {outage.name: k for k, outage in enumerate(outages or ())}

    solved: dict[int, Floats] = {}

    @cache
    def solver() -> tuple[OutageSolver, Floats]:
        circuit = expand(grid)
        return OutageSolver(circuit, outages or (), policy), state_of(
            circuit, base_point(grid, claimed)
        )

    def witness(outage: Outage) -> OperatingPoint:
        if outage.name in claimed.states:
            return state_point(grid, outage.name, claimed.states[outage.name])
        (own, base), k = solver(), position[outage.name]
        if k not in solved:
            solved.clear()
            solved.update(
                own.sweep(chunks(own, np.arange(k, len(own.outages)))[0], base, 0.0, True).states
            )
        circuit = own.intact.after(outage)
        x = solved[k] if k in solved else own.settle(k, base, np.inf).x
        return point_of(circuit, np.where(circuit.live, x, circuit.idle))

    verdict = check_claims(grid, claimed, outages, witness, options["penalty"], policy != Policy())
    return replace(verdict, notes=tuple(notes))


def _options(result: Result) -> dict[str, Any]:
    defaults = {
        "load_scale": 1.0,
        "rating_scale": 1.0,
        "penalty": 0.0,
        "q_limits": True,
        "single_slack": False,
    }
    given = result.provenance.get("options", {})
    if not isinstance(given, dict) or any(
        not isinstance(given.get(key, 0), int | float) for key in defaults
    ):
        raise InputError("The options in the result's provenance cannot be read.")
    return defaults | given


def _outages_asked_for(network: Network, result: Result, options: dict[str, Any]) -> list[Outage]:
    """Rebuild the list from the case where possible, so that a dropped outage is noticed."""
    choice = options.get("contingencies")
    try:
        if isinstance(choice, list):
            choice = [Outage(name, tuple((kind, k) for kind, k in lost)) for name, lost in choice]
        return select_outages(network, choice)[0]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The contingency list in the result's provenance does not fit the case: {error}"
        ) from None
