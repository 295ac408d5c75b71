"""Check a whole result: its states against the physics, and its figures against its states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relax.checker.contingency import Terms, judge_outage
from relax.checker.findings import TOLERANCE, Grade, Violation
from relax.checker.go_objective import base_penalty, hard_violations
from relax.checker.physics import Reading, examine, generation_cost
from relax.defaults import CONFLICT, NOT_FOUND, PROVED, SET_ASIDE
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint
from relax.results.data import ResultData
from relax.results.points import actions_of, base_point
from relax.results.schema import RELAXED_SCOPF

#: Stated figures may differ from recomputed ones by this much, relative to their size or to 1.
_AGREEMENT = 1e-6
_ROW_FIGURES = {
    "max_loading_percent": "%",
    "vm_min_pu": "pu",
    "vm_max_pu": "pu",
    "lost_load_mw": "MW",
    "mismatch_mva": "MVA",
    "total_violation_pu": "pu",
    "worst_violation_pu": "pu",
    "penalty": "$/h",
    "redispatch_cost": "$/h",
}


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
            check, if it does not. None if there is no such bound or no certificate. The four
            fields after it say the same of the claims that they are named after.
        unverified: The claims that the result makes and that no certificate was there for.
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
    conditional_bound_verified: bool | None = None
    unsecurable_verified: bool | None = None
    least_penalty_verified: bool | None = None
    conflict_verified: bool | None = None
    unverified: tuple[str, ...] = ()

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
    """Recompute everything that a result states, except its prices and the proofs of its bounds.

    Args:
        outages: The outages that the result has to cover, or None if it is about none.
        witness: Gives a state for an outage. It is examined, never trusted.
        penalty, textbook: See :class:`~relax.checker.contingency.Terms`.
    """
    base = examine(network, base_point(network, result))
    broken = hard_violations(network, base) if penalty is None else base.findings.violations(*Grade)
    is_allowed = not broken
    audit = _Audit(broken)
    _audit_flows(audit, network, result, base)
    stated = {row["name"]: row for row in result.contingencies.to_dict("records")}
    set_aside = tuple(name for name, row in stated.items() if row.get("set_aside"))
    _audit_set_aside(audit, result, stated)
    insecure: list[Violation] = []
    terms = Terms(network, base, penalty, len(outages or ()), textbook)
    actions = actions_of(network, result)
    cost = generation_cost(network, base)
    charge = base_penalty(network, base.point) if penalty is None else 0.0
    skipped = {name for name, row in stated.items() if row["status"] == "not_evaluated"}
    if skipped and result.status == "solved":
        audit.fact("result", "status", "solved", "stopped early")
    for outage in outages or ():
        if stated.get(outage.name, {}).get("status") == "not_evaluated":
            del stated[outage.name]
            continue
        row, reading = judge_outage(terms, outage, witness(outage), actions.get(outage.name, ()))
        if not stated.get(outage.name, {}).get("set_aside"):
            cost = cost + row["redispatch_cost"]
            charge = charge + row["penalty"]
        audit.violations += [] if textbook else reading.findings.violations(Grade.RULE)
        if row["status"] != "secure":
            insecure += reading.findings.violations(*Grade)
        _audit_row(audit, row, stated.pop(outage.name, None))
    audit.violations += [
        Violation(str(name), "contingency", "is not one of those asked for", np.nan, "")
        for name in stated
    ]

    feasible = base.findings.largest <= TOLERANCE
    secure = None if outages is None or (skipped and not insecure) else not insecure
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


class _Audit:
    def __init__(self, violations: list[Violation]) -> None:
        self.violations = violations

    def figure(
        self,
        state: str,
        name: str,
        stated: float | None,
        truth: float | None,
        unit: str,
        slack: float = _AGREEMENT,
    ) -> None:
        given, actual = (np.nan if value is None else value for value in (stated, truth))
        if not np.isclose(given, actual, rtol=_AGREEMENT, atol=slack, equal_nan=True):
            what = f"stated as {given:.9g} but recomputed as {actual:.9g}, so it is off"
            self.violations.append(Violation(state, name, what, abs(given - actual), unit))

    def at_most(self, state: str, name: str, bound: float, truth: float, what: str) -> None:
        if not bound - truth <= _AGREEMENT * max(abs(truth), 1):
            self.violations.append(Violation(state, name, f"exceeds {what}", bound - truth, "$/h"))

    def fact(self, state: str, name: str, stated: object, truth: object) -> None:
        if stated != truth:
            self.violations.append(
                Violation(state, name, f"stated as {stated} but found to be {truth}", np.nan, "")
            )


def _audit_row(audit: _Audit, truth: dict[str, Any], stated: dict[Any, Any] | None) -> None:
    name = truth["name"]
    if stated is None:
        audit.violations.append(
            Violation(name, "contingency", "is missing from the result", np.nan, "")
        )
        return
    for key in ("status", "kind", "element", "dark_buses", "dark_dc_buses"):
        audit.fact(name, key, stated[key], truth[key])
    if stated.get("unsecurable") and truth["status"] == "secure":
        audit.fact(name, "unsecurable", True, "False, as this dispatch secures it")
    audit.at_most(
        name, "least_penalty", stated.get("least_penalty", 0.0), truth["penalty"], "its penalty"
    )
    for key, unit in _ROW_FIGURES.items():
        audit.figure(
            name, key, stated[key], truth[key], unit, {"pu": 1e-5, "$/h": 1e-2}.get(unit, 1e-3)
        )


def _audit_set_aside(audit: _Audit, result: ResultData, stated: dict[str, Any]) -> None:
    """Require each outage that is set aside to be insecure, and to have the reason that fits."""
    is_allowed = result.provenance.get("options", {}).get("unsecurable") == SET_ASIDE
    for name, row in stated.items():
        if not row.get("set_aside"):
            audit.fact(name, "reason", row.get("reason"), None)
            continue
        if not is_allowed or row["status"] == "secure":
            cause = "this dispatch secures it" if is_allowed else "that option was not chosen"
            audit.fact(name, "set_aside", True, f"False, as {cause}")
        reason = row.get("reason")
        fitting = (PROVED,) if row.get("unsecurable") else (NOT_FOUND, CONFLICT)
        if reason not in fitting:
            audit.fact(name, "reason", reason, " or ".join(fitting))
        rivals = row.get("conflicts_with") or []
        kept = [own for own in rivals if own in stated and not stated[own].get("set_aside")]
        audit.fact(name, "conflicts_with", rivals, kept if reason == CONFLICT else [])


def _audit_flows(audit: _Audit, network: Network, result: ResultData, base: Reading) -> None:
    """Compare the flows that the tables state with those that the voltages imply."""
    mva = network.base_mva
    point = base.point
    lines = network.dc_lines
    delivered = (point.dc_line_p * (1 - lines.loss_linear) - lines.loss_fixed) * base.grid.on[
        "dc_line"
    ]
    truths: list[tuple[str, str, ArrayLike, str]] = [
        ("branches", "p_from_mw", base.flow[0].real * mva, "MW"),
        ("branches", "q_from_mvar", base.flow[0].imag * mva, "Mvar"),
        ("branches", "p_to_mw", base.flow[1].real * mva, "MW"),
        ("branches", "q_to_mvar", base.flow[1].imag * mva, "Mvar"),
        ("branches", "loading_percent", 100 * base.loading, "%"),
        ("dc_branches", "p_from_mw", base.dc_flow[0] * mva, "MW"),
        ("dc_branches", "p_to_mw", base.dc_flow[1] * mva, "MW"),
        ("dc_branches", "loading_percent", 100 * base.dc_loading, "%"),
        ("converters", "loss_mw", -(point.converter_p + point.converter_p_dc) * mva, "MW"),
        ("dc_lines", "p_to_mw", -delivered * mva, "MW"),
    ]
    for name, column, truth, unit in truths:
        table = getattr(network, name)
        stated = getattr(result, name)[column].to_numpy(float)
        actual = np.asarray(truth)
        slack = 1e-2 if unit == "%" else 10 * TOLERANCE * mva
        for row in np.flatnonzero(
            ~np.isclose(stated, actual, rtol=_AGREEMENT, atol=slack, equal_nan=True)
        ):
            audit.figure(
                "base",
                f"{table.noun} {table.id[row]} {column}",
                stated[row],
                actual[row],
                unit,
                slack,
            )
