"""Solve again, and examine, the dispatch that shows each conflict between outages."""

from __future__ import annotations

import numpy as np

from relax.checker.findings import TOLERANCE
from relax.checker.physics import examine
from relax.circuit.states import point_of
from relax.contingency.verdicts import judge
from relax.defaults import CONFLICT
from relax.results.certificate import RefutedError
from relax.results.proof_types import parse_proof
from relax.verify.evidence import Evidence
from relax.verify.records import Witness


def verify_conflicts(evidence: Evidence) -> None:
    """Require a feasible dispatch that secures each outage in conflict, but not those it names.

    Raises:
        RefutedError: The certificate has none.
    """
    certificate = evidence.result.certificate
    assert certificate is not None
    listed: list[Witness] = parse_proof(list[Witness], certificate.proofs.get("conflicts", []))
    witnesses = {own["name"]: own for own in listed}
    table = evidence.result.contingencies
    for row in table[table["reason"] == CONFLICT].to_dict("records"):
        if row["name"] not in witnesses:
            raise RefutedError(f"it holds no dispatch that secures {row['name']}")
        _require_witness(evidence, witnesses[row["name"]], row["conflicts_with"])


def _require_witness(evidence: Evidence, witness: Witness, rivals: list[str]) -> None:
    name = witness["name"]
    x = witness["x"]
    reading = examine(evidence.network, point_of(evidence.circuit, x), steps=False)
    if not reading.findings.largest <= TOLERANCE:
        raise RefutedError(f"its dispatch for {name} is not feasible")
    outages = np.array([evidence.position[own] for own in (name, *rivals)])
    actions = {evidence.position[own]: action for own, action in witness["actions"].items()}
    rows = judge(evidence.solver, outages, x, {}, actions).rows
    first, *others = (k in rows and rows[k]["status"] == "secure" for k in outages.tolist())
    if not first or any(others):
        raise RefutedError(f"its dispatch does not show the conflict that is stated for {name}")
