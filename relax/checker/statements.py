"""Test the words of a result that has a dispatch: how its run ended, and how tight it was."""

from __future__ import annotations

from collections.abc import Collection

from relax.checker.audit import Audit
from relax.checker.findings import TOLERANCE
from relax.checker.physics import examine
from relax.defaults import NOT_EVALUATED, UNFINISHED
from relax.network.model import Network
from relax.network.point import OperatingPoint
from relax.results.data import ResultData
from relax.results.schema import RELAXED_SCOPF

_ENDINGS = ("solved", "time_limit", "iteration_limit", "interrupted", "failed")
#: The point of an exact relaxation burns less than this many MW, and its angles close to as many
#: degrees. Both are far above what the checker lets pass.
_LOOSE = {
    "fictitious_loss_mw": 1.0,
    "max_converter_residual_mw": 0.1,
    "max_cycle_residual_deg": 0.1,
}


def audit_status(audit: Audit, result: ResultData, of_outages: Collection[str]) -> None:
    """Require a status that a dispatch can have, given those of its outages."""
    audit.covered.add("status")
    if result.status not in _ENDINGS:
        audit.reject("result", "status", f"is '{result.status}', though there is a dispatch")
    elif result.status == "solved" and {NOT_EVALUATED, UNFINISHED} & set(of_outages):
        audit.fact("result", "status", "solved", "stopped early")


def audit_tightness(
    audit: Audit, network: Network, result: ResultData, point: OperatingPoint
) -> None:
    """Test ``exact`` on the relaxation's point if the result has it, and else on its residuals.

    The residuals themselves belong to a point that is not kept, and count as not verified.
    """
    tightness = result.tightness
    if tightness is None or result.problem == RELAXED_SCOPF:
        return

    is_exact = tightness.get("exact")
    summary = tightness.get("summary", {})
    if result.provenance.get("options", {}).get("form", "ac") != "ac":
        passes = examine(network, point, steps=False).findings.largest <= TOLERANCE
        audit.fact("result", "tightness.exact", is_exact, passes)
    elif is_exact and any((summary.get(key) or 0.0) > most for key, most in _LOOSE.items()):
        audit.fact("result", "tightness.exact", is_exact, "False, by its own residuals")
    if bool(is_exact) != (" is exact" in str(tightness.get("verdict"))):
        audit.reject("result", "tightness.exact", "contradicts its verdict")
