"""Check what a result says about the outages that it set aside.

That they are insecure, and left out of the objective, is the checker's to verify, and ``proved`` is
the certificate's. Here each remedy and the witness of each conflict is solved again and examined.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from relax.checker.findings import TOLERANCE, Violation
from relax.checker.physics import examine
from relax.circuit.states import point_of, state_of
from relax.contingency.remedies import is_remedy
from relax.contingency.verdicts import judge, terms_at
from relax.defaults import CONFLICT
from relax.results.certificate import RefutedError
from relax.verify.evidence import Evidence


def false_remedies(evidence: Evidence) -> list[Violation]:
    """Return a violation for each remedy that does not secure its outage."""
    table = evidence.result.remedies
    if table.empty:
        return []
    solver = evidence.solver
    base = state_of(evidence.circuit, evidence.base)
    terms = terms_at(solver, base)
    found = []
    for (name, kind), rows in table.groupby(["contingency", "remedy"], sort=False, dropna=False):
        try:
            k = evidence.position[name]
            remedy = rows.to_dict("records")
            is_true = is_remedy(solver, terms, k, base, evidence.actions.get(k), remedy)
        except (KeyError, TypeError, ValueError):
            is_true = False
        if not is_true:
            found.append(Violation(str(name), str(kind), "does not secure it", np.nan, ""))
    return found


def verify_conflicts(evidence: Evidence) -> None:
    """Require a feasible dispatch that secures each outage in conflict, but not those it names.

    Raises:
        RefutedError: The certificate has none.
    """
    certificate = evidence.result.certificate
    assert certificate is not None
    witnesses = {own["name"]: own for own in certificate.proofs.get("conflicts", ())}
    table = evidence.result.contingencies
    for row in table[table["reason"] == CONFLICT].to_dict("records"):
        if row["name"] not in witnesses:
            raise RefutedError(f"it holds no dispatch that secures {row['name']}")
        _require_witness(evidence, witnesses[row["name"]], row["conflicts_with"])


def _require_witness(evidence: Evidence, witness: Mapping[str, Any], rivals: list[str]) -> None:
    name = witness["name"]
    x = np.array(witness["x"], float)
    reading = examine(evidence.network, point_of(evidence.circuit, x), steps=False)
    if not reading.findings.largest <= TOLERANCE:
        raise RefutedError(f"its dispatch for {name} is not feasible")
    outages = np.array([evidence.position[own] for own in (name, *rivals)])
    actions = {evidence.position[own]: action for own, action in witness["actions"].items()}
    rows = judge(evidence.solver, outages, x, {}, actions).rows
    first, *others = (k in rows and rows[k]["status"] == "secure" for k in outages.tolist())
    if not first or any(others):
        raise RefutedError(f"its dispatch does not show the conflict that is stated for {name}")
