"""SCOPF from the command line, then checked: ``python benchmarks/scopf.py CASE [CASE ...]``."""

import argparse
import tempfile
from collections import Counter
from typing import Any

from common import print_machine, print_table, run_python, run_relax


def solve(case: str) -> dict[str, Any]:
    """Secure one case against its own outages, or else against all."""
    with tempfile.TemporaryDirectory() as folder:
        run = run_relax("scopf", case, "--out", folder)
        verdict = run_python("-m", "relax", "check", case, folder, "--json").answer
    result = run.answer
    statuses = Counter(row["status"] for row in result["contingencies"])
    return {
        "case": case.split("/")[-1],
        "status": result["status"],
        "outages": statuses.total(),
        "violated": statuses["violated"],
        "no solution": statuses["no_solution"],
        "cost $/h": f"{result['cost']:.2f}",
        "penalty $/h": f"{result['penalty']:.0f}",
        "rounds": len(result["iterations"]),
        "process s": run.seconds,
        "check": "passed" if verdict["passed"] else "FAILED",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", metavar="CASE")
    cases = parser.parse_args().cases
    print_machine("casadi", "numba")
    print_table("Benders SCOPF", map(solve, cases))
