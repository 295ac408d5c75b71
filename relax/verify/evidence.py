"""Rebuild the problem that a result answers, and every state that the result stands for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveActions
from relax.circuit.expansion import expand
from relax.circuit.pricing import has_go_objective
from relax.circuit.response import Policy
from relax.circuit.states import point_of, state_of
from relax.contingency.earlier import actions_at
from relax.contingency.evaluation import chunks
from relax.contingency.solver import OutageSolver
from relax.contingency.unsolved import settle_outage
from relax.errors import InputError, listing
from relax.io.contingencies import select_outages
from relax.network.data import Origin
from relax.network.edit_log import without_figures
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint
from relax.network.variants import with_options
from relax.report.result import Result
from relax.results.points import base_point, state_point
from relax.results.schema import RELAXED_SCOPF
from relax.run.clock import Clock
from relax.verify.case_options import with_case_options

_DEFAULTS = {
    "load_scale": 1.0,
    "rating_scale": 1.0,
    "penalty": 0.0,
    "q_limits": True,
    "single_slack": False,
}


class Evidence:
    """A result with its case, to which the result's scales and settings have been applied.

    Attributes:
        outages: Those that the result has to cover, or None if it is about none.
    """

    def __init__(self, network: Network, result: Result) -> None:
        self.result = result
        self.options = _options(result)
        self.notes = list[str]()
        self.network = self._prepared(network)
        if self.options["penalty"] is None and not has_go_objective(self.network, None):
            raise InputError("The result's provenance names no penalty.")
        self.outages = (
            self._outages() if result.problem in ("screen", "scopf", RELAXED_SCOPF) else None
        )
        self.policy = Policy()
        if result.problem == "screen":
            limits = self.options["q_limits"]
            self.policy = Policy(limits, self.options["single_slack"], not limits)
        self.position = {outage.name: k for k, outage in enumerate(self.outages or ())}
        self._solved: dict[int, Floats] = {}

    def state(self, outage: Outage) -> OperatingPoint:
        """Return an outage's state: the one that the result holds, or else one solved for."""
        if outage.name in self.result.states:
            return state_point(self.network, outage.name, self.result.states[outage.name])
        solver = self.solver
        base = state_of(self.circuit, self.base)
        k = self.position[outage.name]
        if k not in self._solved:
            own = chunks(solver, np.arange(k, len(solver.outages)))[0]
            self._solved = solver.sweep(own, base, 0.0, True, self.actions).states
        circuit = solver.intact.after(outage)
        x = self._solved[k] if k in self._solved else settle_outage(solver, k, base, Clock()).x
        return point_of(circuit, np.where(circuit.live, x, circuit.idle))

    @property
    def has_go_objective(self) -> bool:
        """Whether the result is priced by GO Challenge 1's objective."""
        return self.options["penalty"] is None

    @cached_property
    def base(self) -> OperatingPoint:
        """The result's dispatch."""
        return base_point(self.network, self.result)

    @cached_property
    def circuit(self) -> Circuit:
        """The intact state."""
        return expand(self.network)

    @cached_property
    def solver(self) -> OutageSolver:
        """A solver for the result's outages, with their rules and their pricing."""
        penalty = self.options["penalty"] or None
        return OutageSolver(self.circuit, self.outages or (), self.policy, penalty=penalty)

    @cached_property
    def actions(self) -> CorrectiveActions:
        """The result's corrective actions."""
        return actions_at(self.result, self.solver)

    def coverage(self) -> list[str]:
        """Return a note if the result covers fewer outages than its case has by default."""
        if self.outages is None:
            return []
        covered = {frozenset(outage.elements) for outage in self.outages}
        usual = select_outages(self.network, None)[0]
        others = [outage.name for outage in usual if frozenset(outage.elements) not in covered]
        if not others:
            return []
        return [
            f"The result says nothing about {len(others)} of the case's {len(usual)} usual "
            f"outages: {listing(others)}."
        ]

    def _prepared(self, network: Network) -> Network:
        provenance = self.result.provenance
        scales = network.origin.load_scale, network.origin.rating_scale
        network = with_case_options(network, provenance, self.notes)
        origin = network.origin
        if provenance.get("sha256") != origin.sha256:
            self.notes.append(
                "The case file is not byte for byte the one that the result came from."
            )
        if _has_other_edits(provenance, origin):
            self.notes.append(
                f"The result came from a network with other edits: {provenance.get('edits')}."
            )
        edits = {"load": Network.scale_load, "rating": Network.scale_ratings}
        for (name, scale), given in zip(edits.items(), scales, strict=True):
            factor = self.options[f"{name}_scale"]
            if factor != getattr(origin, f"{name}_scale") == 1:
                network = scale(network, factor)
            if factor != given == 1:
                self.notes.append(f"The result's {name} scale of {factor:g} was applied.")
        return with_options(network, self.options)

    def _outages(self) -> list[Outage]:
        """Rebuild the list from the case where possible, so that a dropped outage is noticed."""
        choice = self.options.get("contingencies")
        try:
            if isinstance(choice, list):
                choice = [
                    Outage(name, tuple(map(tuple, lost)), weight, tuple(map(tuple, loads)))
                    for name, lost, weight, *loads in choice
                ]
            return select_outages(self.network, choice, may_change_load=True)[0]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The contingency list in the result's provenance does not fit the case: {error}"
            ) from None


def _has_other_edits(provenance: Mapping[str, Any], origin: Origin) -> bool:
    own = list(origin.edits) if "edit_calls" in provenance else without_figures(origin.edits)
    return bool(provenance.get("edits", []) != own)


def _options(result: Result) -> dict[str, Any]:
    given = result.provenance.get("options", {})
    numbers = {k: given.get(k, 0) for k in _DEFAULTS} if isinstance(given, dict) else {"": None}
    if any(
        not isinstance(value, int | float) and (key, value) != ("penalty", None)
        for key, value in numbers.items()
    ) or not isinstance(given.get("corrective") or {}, dict):
        raise InputError("The options in the result's provenance cannot be read.")
    return _DEFAULTS | given
