"""Check a result's bounds against its certificate, with no solver.

Each relaxation is built again from the case, by the code that built it for the solve. The dual
vectors of the certificate, once it is parsed into records, are then evaluated on it. Nothing else
of the certificate is trusted.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from relax.bounds.cut_certificate import bound_from_cuts
from relax.bounds.delta_branching import tree_bound
from relax.circuit.adequacy import lacks_capacity
from relax.circuit.costs import Costs
from relax.circuit.states import state_of
from relax.convex.certificate import Dual
from relax.convex.compiled import Compiled
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.model import ConvexModel
from relax.convex.narrowing import Assumed, final_bound, replay
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import as_relaxation, described, is_approximation
from relax.convex.security.problem import JOINING, RelaxedScopf, delta_condition
from relax.convex.security.subnetwork import UNSECURABLE_MISMATCH, LocalSubnetwork
from relax.convex.tightening import tightened_bound
from relax.defaults import SECURE_TOLERANCE
from relax.results.certificate import RefutedError, is_within
from relax.results.kept import kept_outages
from relax.results.proof_types import parse_proof
from relax.verify import records
from relax.verify.conflicts import verify_conflicts
from relax.verify.evidence import Evidence
from relax.verify.verdicts import Verdicts

#: The ranges of Δ that a conditional bound assumes may miss the stated ones by this, in per unit.
_DELTA_AGREEMENT = 1e-5


def verify_proofs(evidence: Evidence, verdicts: Verdicts) -> None:
    """Give a verdict on each claim of a result that its certificate has to support."""
    claims = _Claims(evidence)
    verdicts.judge("infeasible", claims.infeasible)
    verdicts.judge("unsecurable", claims.unsecurable)
    verdicts.judge("least_penalty", claims.least_penalty)
    verdicts.judge("conflict", lambda: verify_conflicts(evidence))
    verdicts.judge("lower_bound", claims.lower_bound)
    verdicts.judge("secure_cost_bound", claims.secure_cost_bound)
    if evidence.options.get("delta_range"):
        verdicts.judge("conditional_bound", claims.conditional_bound)


class _Claims:
    """Each public method raises :class:`RefutedError` unless the certificate proves that claim."""

    def __init__(self, evidence: Evidence) -> None:
        assert evidence.result.certificate is not None
        self.evidence = evidence
        self.result = evidence.result
        self.proofs = evidence.result.certificate.proofs
        self.circuit = evidence.circuit
        self._floors: set[str] = set()
        self._replays: dict[str, RelaxedScopf] = {}
        # The bounds are about the outages that are kept, so they may rest on no other.
        table = self.result.contingencies
        set_aside = set(table["name"]) - set(kept_outages(table)["name"])
        self.is_kept = np.array([name not in set_aside for name in evidence.position], bool)

    def infeasible(self) -> None:
        proof = self._part("infeasible", records.Infeasibility)
        if self.evidence.has_go_objective:
            raise RefutedError("it is about limits that GO's objective makes soft")
        if proof["kind"] == "capacity":
            if not lacks_capacity(self.circuit):
                raise RefutedError("every part of the grid has the capacity for its load")
            return

        # An approximation speaks only for itself, so it must be the form that the result names.
        name = proof["relaxation"]["name"]
        is_own_form = is_approximation(name) and name == self.evidence.options.get("form")
        model = as_relaxation(name) if is_own_form else described(proof["relaxation"])
        if self._solve_proves(model, proof) < np.inf:
            raise RefutedError("its ray does not prove that there is no point")

    def unsecurable(self) -> None:
        table = self.result.contingencies
        for name in table["name"][table["unsecurable"].astype(bool)]:
            if name not in self.subnetworks:
                raise RefutedError(f"it holds no proof about {name}")
            proof = self.subnetworks[name]["mismatch"]
            question = self._subnetwork(name).least_mismatch(described(proof["relaxation"]))
            if not question.proves(proof) > UNSECURABLE_MISMATCH:
                raise RefutedError(f"it does not prove that no dispatch secures {name}")

    def least_penalty(self) -> None:
        table = self.result.contingencies
        for name, stated in zip(table["name"], table["least_penalty"], strict=True):
            proved = self._least_penalties[self.evidence.position[name]]
            _require(stated, proved, f"for {name}")

    def lower_bound(self) -> None:
        _require(self.result.lower_bound, self._lower_bound)

    def secure_cost_bound(self) -> None:
        proof = self._part("secure_cost_bound", records.SecureBound)
        part = "cuts" if "cuts" in proof else "states"
        if proof.get(part) is None:
            _require(self.result.secure_cost_bound, self._intact_bound(proof))
            return
        ranges = self._replayed(proof, part).tolerant()
        if ranges.tolerance < SECURE_TOLERANCE:
            raise RefutedError("it charges for violations that a secure dispatch may have")
        self._require_covered(proof[part].get("joined", ()))
        prove = bound_from_cuts if part == "cuts" else tree_bound
        _require(self.result.secure_cost_bound, prove(ranges, proof[part]))

    def conditional_bound(self) -> None:
        stated = self.result.conditional_bound or {}
        reach = self.evidence.options["delta_range"]
        if stated["condition"] != delta_condition(*reach):
            raise RefutedError("its condition is not the one that the result's options name")
        proof = self._part("conditional_bound", records.ConditionalBound)
        ranges = self._replayed(proof)
        assumed = self._assumed(ranges, proof["states"]["assumed"], reach)
        proved = final_bound(ranges.assuming(assumed), proof["states"]["proof"])
        proved += self._unavoidable(ranges)
        if not is_within(stated["value"], proved):
            _require(stated["value"], max(proved, self._lower_bound))

    @cached_property
    def subnetworks(self) -> dict[str, records.Unsecurable]:
        """The proofs about single outages, by name."""
        listed: list[records.Unsecurable]
        listed = parse_proof(list[records.Unsecurable], self.proofs.get("outages", []))
        return {own["name"]: own for own in listed}

    @cached_property
    def _lower_bound(self) -> float:
        proof = self._part("lower_bound", records.LowerBound)
        if proof["kind"] == "block":
            return final_bound(self._replayed(proof), proof["states"]["proof"])
        if proof["kind"] != "secure":
            return self._intact(proof)
        if "cuts" in proof:
            ranges = self._replayed(proof, "cuts")
            self._require_covered(proof["cuts"]["joined"])
            return bound_from_cuts(ranges, proof["cuts"]) + self._unavoidable(ranges)
        if proof.get("states") is None:
            return self._intact_bound(proof) + float(self._least_penalties[self.is_kept].sum())
        ranges = self._replayed(proof)
        return tree_bound(ranges, proof["states"]) + self._unavoidable(ranges)

    @cached_property
    def _least_penalties(self) -> Any:
        """What each outage is proved to be charged at any dispatch, in $/h."""
        least = np.zeros(len(self.evidence.position))
        pricing = self.evidence.solver.pricing
        for name, own in self.subnetworks.items():
            proof = own["violation"]
            if proof is not None and name in self.evidence.position and not pricing.is_go:
                relaxation = described(proof["relaxation"])
                question = self._subnetwork(name).least_violation(relaxation, proof["most"])
                least[self.evidence.position[name]] = question.proves(proof) * pricing.price
        return least

    def _intact(self, proof: Mapping[str, Any]) -> float:
        """Return what is proved without any outage."""
        if (proof["kind"] == "soft") != self.evidence.has_go_objective:
            raise RefutedError("it is about another objective")
        if proof["kind"] == "tightening":
            return tightened_bound(self.circuit, proof)
        if proof["kind"] == "soft":
            least = Costs.of(self.circuit).least(*self.circuit.bounds)
            return max(final_bound(self._ranges(least, proof["cutoff"]), proof["proof"]), least)
        return self._solve_proves(described(proof["relaxation"]), proof)

    def _solve_proves(self, relaxation: Relaxation, proof: Mapping[str, Any]) -> float:
        convex = ConvexModel.of(self.circuit, relaxation)
        conic = Compiled(convex.model.without(proof.get("omitted", ())), convex.cost).conic
        return Dual.from_data(proof["dual"]).proves(conic) * convex.costs.scale

    def _intact_bound(self, proof: Mapping[str, Any]) -> float:
        floor = proof["floor"]
        if (key := _without_duals(floor)) not in self._floors:
            _require(floor["value"], self._intact(floor["proof"]), "without outages")
            self._floors.add(key)
        return float(floor["value"])

    def _replayed(self, proof: Mapping[str, Any], part: str = "states") -> RelaxedScopf:
        """Return the ranges that the steps of a proof leave. Shared steps are proved only once."""
        narrowing = proof[part]
        terms = (self._intact_bound(proof), narrowing["cutoff"], narrowing.get("tolerance", 0.0))
        steps = narrowing.get("steps", [])
        key = _without_duals([terms, steps])
        if key not in self._replays:
            ranges = self._ranges(*terms)
            self._require_covered([step for step in steps if step["kind"] in JOINING])
            replay(ranges, steps)
            self._replays[key] = ranges
        # The outages of a bounding loop are joined to what is returned.
        return self._replays[key].assuming({})

    def _require_covered(self, joined: Sequence[Mapping[str, Any]]) -> None:
        for own in joined:
            if own["outage"] not in np.flatnonzero(self.is_kept):
                raise RefutedError("it rests on an outage that the objective does not cover")
            least = self._least_penalties[own["outage"]]
            _require(own["least_charge"], least, "for the least charge of an outage")

    def _ranges(self, floor: float, cutoff: float, tolerance: float = 0.0) -> RelaxedScopf:
        solver = self.evidence.solver
        return RelaxedScopf(solver.controls, solver.response, floor, cutoff, tolerance)

    def _unavoidable(self, ranges: RelaxedScopf) -> float:
        return float(np.delete(self._least_penalties * self.is_kept, list(ranges.outages)).sum())

    def _assumed(self, ranges: RelaxedScopf, listed: Any, reach_mw: Any) -> Assumed:
        """Return the ranges of Δ in a certificate, which must cover those of the condition."""
        evidence = self.evidence
        solver = evidence.solver
        reach = np.array(reach_mw)[:, None] / evidence.network.base_mva
        base = state_of(self.circuit, evidence.base)
        assumed = {own["outage"]: (own["low"], own["high"]) for own in listed}
        for k, (low, high) in assumed.items():
            x = state_of(solver.response(k).circuit, evidence.state(solver.outages[k]))
            action = evidence.actions.get(k)
            shifts = None if action is None else solver.controls.shifts(base, action)
            point = ExactPoint(ExactState(base, 0.0), {k: ExactState(x, 0.0, shifts)})
            needed = ranges.outages[k].signal(point, k) + reach
            if not low.shape == high.shape == needed[0].shape:
                raise RefutedError("its ranges of Δ are not one for each group")
            if not np.all([low - needed[0], needed[1] - high] <= np.array(_DELTA_AGREEMENT)):
                raise RefutedError("it assumes a narrower range of Δ than its condition states")
        return assumed

    def _part(self, claim: str, kind: Any) -> Mapping[str, Any]:
        if not self.proofs.get(claim):
            raise RefutedError("it holds no proof of this")
        return parse_proof(kind, self.proofs[claim])

    def _subnetwork(self, name: str) -> LocalSubnetwork:
        outage = self.evidence.solver.outages[self.evidence.position[name]]
        return LocalSubnetwork.around(self.circuit, outage, self.subnetworks[name]["nodes"])


def _without_duals(part: Any) -> str:
    """Return all that a part of a proof claims. Once that is proved, its vectors do not matter."""
    return json.dumps(part, default=lambda vector: None)


def _require(stated: Any, proved: float, about: str = "") -> None:
    if not is_within(stated, proved):
        raise RefutedError(f"it proves {proved:.9g} {about}".rstrip() + f", not {stated:.9g}")
