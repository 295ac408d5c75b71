"""Check a whole result: its states against the physics, and its figures against its states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from relax.checker.audit import Audit, unexamined
from relax.checker.contingency import Terms, judge_outage
from relax.checker.element_tables import audit_element_tables
from relax.checker.findings import TOLERANCE, Grade, Violation
from relax.checker.go_objective import base_penalty, hard_violations
from relax.checker.outage_rows import (
    TIE,
    audit_blank_row,
    audit_row,
    audit_set_aside,
    audit_trade_off,
    stated_rows,
)
from relax.checker.physics import examine, generation_cost
from relax.checker.statements import audit_status, audit_tightness
from relax.defaults import NOT_EVALUATED, UNFINISHED
from relax.network.model import Network
from relax.network.outages import Outage, multiple_outages
from relax.network.point import OperatingPoint
from relax.results.data import ResultData
from relax.results.kept import is_secure
from relax.results.points import actions_of, base_point
from relax.results.schema import RELAXED_SCOPF

#: The single figures and verdicts of a result. The bounds are left to its certificate.
_HEADLINE = (
    "objective cost penalty max_violation_pu ac_feasible secure gap_percent lower_bound "
    "secure_cost_bound conditional_bound"
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Check:
    """The checker's verdict on a result. It is true if the result passed.

    Attributes:
        passed: The intact state is feasible, every outage state obeys the security model, and
            every stated figure agrees with the recomputed one. An honest report of an outage that
            is not secure passes.
        violations: Why it did not pass.
        insecure: What is violated in each outage that is not secure.
        cost, penalty, objective: Recomputed, in $/h.
        outages: The names of those that were examined.
        set_aside: The names of those that the objective and the bound leave out.
        bound_verified: True if the certificate proves ``lower_bound``, and False, which fails the
            check, if it does not. None if there is no such bound or no certificate. The other
            such fields say the same of the claims that they are named after.
        unverified: The claims that the result makes and that no certificate was there for.
        not_recomputed: Its other fields and columns that are not verified, such as its prices.
        is_n_1: Each of the outages is the loss of one element.
        is_dc: The instance has no ac data, so feasible and secure are meant on its dc network.
    """

    passed: bool
    ac_feasible: bool
    max_violation_pu: float
    secure: bool | None
    cost: float
    penalty: float
    objective: float
    contingencies: int
    violations: tuple[Violation, ...]
    insecure: tuple[Violation, ...]
    notes: tuple[str, ...] = ()
    outages: tuple[str, ...] = ()
    set_aside: tuple[str, ...] = ()
    bound_verified: bool | None = None
    secure_cost_bound_verified: bool | None = None
    conditional_bound_verified: bool | None = None
    unsecurable_verified: bool | None = None
    least_penalty_verified: bool | None = None
    conflict_verified: bool | None = None
    unverified: tuple[str, ...] = ()
    infeasible_verified: bool | None = None
    not_recomputed: tuple[str, ...] = ()
    is_n_1: bool = True
    is_dc: bool = False

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        head = (
            "Check passed"
            if self.passed
            else f"Check failed, with {len(self.violations)} violations"
        )
        if self.unverified:
            head += f"; not verified: {', '.join(self.unverified)}"
        return "\n".join([head, *(f"  {v.state}: {v}" for v in self.violations[:20])])


def check_claims(
    network: Network,
    result: ResultData,
    outages: Sequence[Outage] | None,
    witness: Callable[[Outage], OperatingPoint],
    penalty: float | None = 0.0,
    textbook: bool = False,
) -> Check:
    """Recompute all that a result states and that follows from its states. Name the rest.

    Args:
        outages: The outages that the result has to cover, or None if it is about none.
        witness: Gives a state for an outage. It is examined, never trusted.
        penalty, textbook: See :class:`~relax.checker.contingency.Terms`.
    """
    base = examine(network, base_point(network, result))
    broken = hard_violations(network, base) if penalty is None else base.findings.violations(*Grade)
    is_allowed = not broken
    audit = Audit(broken, set(_HEADLINE.split()))
    audit_element_tables(audit, network, result, base)
    audit_tightness(audit, network, result, base.point)

    stated = stated_rows(audit, result, outages or ())
    audit_status(audit, result, [row["status"] for row in stated.values()])
    audit_set_aside(audit, result, stated)
    set_aside = tuple(name for name, row in stated.items() if row.get("set_aside"))
    skipped = {name for name, row in stated.items() if row["status"] == NOT_EVALUATED}

    terms = Terms(network, base, penalty, len(outages or ()), textbook)
    grades = (Grade.BALANCE, Grade.LIMIT) if textbook else tuple(Grade)
    actions = actions_of(network, result)
    cost = generation = generation_cost(network, base)
    charge = base_penalty(network, base.point) if penalty is None else 0.0
    insecure: list[Violation] = []
    kept_insecure = 0
    statuses = [NOT_EVALUATED] * len(skipped)
    for outage in outages or ():
        own = stated.get(outage.name)
        if own is not None and outage.name in skipped:
            audit_blank_row(audit, outage, own)
            continue

        row, reading = judge_outage(terms, outage, witness(outage), actions.get(outage.name, ()))
        findings = reading.findings
        if outage.name not in set_aside:
            cost = cost + row["redispatch_cost"]
            charge = charge + row["penalty"]
            kept_insecure += row["status"] != "secure"
        audit.violations += [] if textbook else findings.violations(Grade.RULE)
        if row["status"] != "secure":
            insecure += findings.violations(*Grade)
        if own is not None:
            worst = findings.violations(*grades, above=row["worst_violation_pu"] - TIE)
            audit_row(audit, row, own, worst, network.base_mva)
        is_unfinished = own is not None and own["status"] == UNFINISHED
        statuses.append(UNFINISHED if is_unfinished else row["status"])

    audit_trade_off(audit, result, statuses.count("secure"), generation)
    feasible = base.findings.largest <= TOLERANCE
    secure = None if outages is None else is_secure(statuses)
    for name, unit, truth in (
        ("cost", "$/h", cost),
        ("penalty", "$/h", charge),
        ("objective", "$/h", cost + charge),
        ("max_violation_pu", "pu", base.findings.largest),
    ):
        audit.figure("result", name, getattr(result, name), truth, unit)
    audit.fact("result", "ac_feasible", result.ac_feasible, feasible)
    audit.fact("result", "secure", result.secure, secure)
    bounds = {"lower_bound": result.lower_bound}
    if outages is not None:
        # A secure dispatch meets the condition of its own conditional bound.
        bounds["conditional_bound"] = (result.conditional_bound or {}).get("value")
    # The point of a relaxed SCOPF has not been charged for its outages.
    is_allowed &= result.problem != RELAXED_SCOPF
    for name, bound in bounds.items():
        if is_allowed and bound is not None:
            audit.at_most("result", name, bound, cost + charge, "a feasible objective")
    is_secure_where_kept = feasible and not skipped and not kept_insecure
    if outages is not None and is_secure_where_kept and result.secure_cost_bound is not None:
        audit.at_most(
            "result", "secure_cost_bound", result.secure_cost_bound, cost, "a secure cost"
        )
    audit.figure(
        "result",
        "gap_percent",
        result.gap_percent,
        gap_percent(cost + charge, result.lower_bound) if is_allowed else None,
        "%",
        1e-4,
    )
    return Check(
        passed=not audit.violations,
        ac_feasible=feasible,
        max_violation_pu=base.findings.largest,
        secure=secure,
        cost=cost,
        penalty=charge,
        objective=cost + charge,
        contingencies=len(outages or ()) - len(skipped),
        violations=tuple(audit.violations),
        insecure=tuple(insecure),
        outages=tuple(outage.name for outage in outages or () if outage.name not in skipped),
        set_aside=set_aside,
        not_recomputed=unexamined(result, audit.covered | {"remedies"}),
        is_n_1=not multiple_outages(outages or (), network.assemblies),
    )


def check_no_dispatch(result: ResultData) -> Check:
    """Require a result that says ``infeasible`` to state no point, and name what else it says."""
    audit = Audit(covered={"status", *_HEADLINE.split()})
    for name in _HEADLINE.split():
        audit.fact("result", name, getattr(result, name), None)
    return Check(
        passed=not audit.violations,
        ac_feasible=False,
        max_violation_pu=np.nan,
        secure=None,
        cost=np.nan,
        penalty=np.nan,
        objective=np.nan,
        contingencies=0,
        violations=tuple(audit.violations),
        insecure=(),
        not_recomputed=unexamined(result, audit.covered),
    )


def check_state(network: Network, point: OperatingPoint) -> Check:
    """Examine one state of the intact grid, about which nothing is claimed."""
    reading = examine(network, point)
    cost = generation_cost(network, reading)
    largest = reading.findings.largest
    return Check(
        passed=largest <= TOLERANCE,
        ac_feasible=largest <= TOLERANCE,
        max_violation_pu=largest,
        secure=None,
        cost=cost,
        penalty=0.0,
        objective=cost,
        contingencies=0,
        violations=tuple(reading.findings.violations(*Grade)),
        insecure=(),
    )


def gap_percent(objective: float, bound: float | None) -> float | None:
    """Return ``100·(objective - bound)/|objective|``, unless only round-off would divide it."""
    if bound is None or abs(objective) < TOLERANCE:
        return 0.0 if bound is not None and abs(bound) < TOLERANCE else None
    return 100 * (objective - bound) / abs(objective)
