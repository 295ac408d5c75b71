"""The textbook relaxations against the gaps that pglib publishes."""

from typing import Any

import casadi
import cvxpy as cp
import numpy as np

import relax
from benchmarks.support import Row, Study, pglib_baseline
from relax.workbench.case_sets import named_cases

#: The baseline has two decimals, and comes from a local solver.
_NEAR = 0.05
_TOLERANCES = (1e-6, 1e-8)


def against_the_baseline(name: str) -> Row:
    """Give each relaxation's gap from our ac cost, beside pglib's."""
    cost = relax.opf(f"pglib:{name}", bound=None).objective or 0.0
    row: Row = {}
    for form in ("soc", "qc"):
        bound = relax.opf(f"pglib:{name}", form=f"{form}-textbook").lower_bound or 0.0
        row[f"{form.upper()} gap %"] = round(100 * (1 - bound / cost), 2)
        row[f"pglib's {form.upper()} %"] = pglib_baseline(300, form)[name][1]
    return row


def _summary(rows: list[Row]) -> tuple[str, list[Row]]:
    def differs(row: Row) -> bool:
        return bool(row["failure"]) or any(
            abs(row[f"{form} gap %"] - row[f"pglib's {form} %"]) > _NEAR for form in ("SOC", "QC")
        )

    others = [row for row in rows if differs(row)]
    agreeing = len(rows) - len(others)
    return f"On {agreeing} of the {len(rows)} cases, both are within {_NEAR} points.", others


def by_tolerance(name: str, form: str) -> Row:
    """Solve a textbook relaxation as pglib does, with IPOPT, and give the gap at each tolerance."""
    result = relax.opf(f"pglib:{name}", bound=f"{form}-textbook")
    block = relax.formulate(f"pglib:{name}", f"{form}-textbook")
    program, ranges = _as_smooth(cp.Problem(cp.Minimize(block.cost), block.constraints))
    row: Row = {"cost $/h": result.objective, "pglib's gap %": pglib_baseline(300, form)[name][1]}
    for tolerance in _TOLERANCES:
        options = {"ipopt": {"tol": tolerance, "print_level": 0, "sb": "yes"}, "print_time": False}
        solver = casadi.nlpsol("textbook", "ipopt", program, options | {"error_on_fail": True})
        value = float(solver(**ranges)["f"])
        row[f"IPOPT to {tolerance:g} %"] = round(100 * (1 - value / row["cost $/h"]), 3)
    return row | {"proven gap %": result.gap_percent}


def _as_smooth(problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a cone program with each ``‖u‖ ≤ t`` as ``t² - ‖u‖² ≥ 0``, then its start and ranges.

    The start is the conic optimum, where every ``t`` has the right sign.
    """
    data, chain, inverse = problem.get_problem_data(
        cp.CLARABEL, solver_opts={"use_quad_obj": False}
    )
    start = chain.solve_via_data(problem, data).x
    cones = data["dims"]
    x = casadi.SX.sym("x", len(start))
    slack = data["b"] - casadi.DM(data["A"]) @ x
    ends = np.cumsum([0, cones.zero + cones.nonneg, *cones.soc])
    linear, *conic = casadi.vertsplit(slack, ends.tolist())
    rows = casadi.vertcat(linear, *(own[0] ** 2 - casadi.sumsqr(own[1:]) for own in conic))
    cost = casadi.dot(data["c"], x) + inverse[-1]["offset"]
    upper = np.where(np.arange(rows.shape[0]) < cones.zero, 0.0, np.inf)
    return {"x": x, "f": cost, "g": rows}, {"x0": start, "lbg": 0.0, "ubg": upper}


STUDIES = (
    Study(
        "textbook",
        "Textbook relaxations on pglib",
        "`soc-textbook` and `qc-textbook` on the typical, api and sad cases of up to 300 buses.",
        against_the_baseline,
        ["case3_lmbd"],
        [*named_cases(["pglib-medium", "pglib-medium-api", "pglib-medium-sad"])],
        summary=_summary,
    ),
    Study(
        "textbook-tolerance",
        "Why case197_snem differs from pglib",
        "pglib's gaps come from IPOPT, which stops above a relaxation's optimum by about its last "
        "barrier parameter times the number of inequalities. That shows where the whole cost is "
        "1.5 $/h. On our textbook models, IPOPT comes within 0.01 points of pglib's gaps at a "
        "tolerance of 1e-6, and of the proven ones at 1e-8.",
        by_tolerance,
        ["case3_lmbd soc"],
        [f"case197_snem{kind} {form}" for kind in ("", "__sad") for form in ("soc", "qc")],
        labels=("form",),
    ),
)
