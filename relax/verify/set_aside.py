"""Check what a result says about the outages that it set aside.

That they are insecure, and left out of the objective, is the checker's to verify, and their reasons
are the certificate's. Here each remedy is solved again and examined.
"""

from __future__ import annotations

import numpy as np

from relax.checker.findings import Violation
from relax.circuit.states import state_of
from relax.contingency.remedies import is_remedy
from relax.contingency.verdicts import terms_at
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
