"""Public names for packages that build on relax, as ``ucommit`` does. They are kept stable too."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from relax.cli.running import deliver, deliver_check, run_app
from relax.clock import Clock
from relax.errors import require_choice, suggestion

__all__ = [
    "Bound",
    "BranchTree",
    "Clock",
    "ConvexProblem",
    "ExactPoint",
    "ExactState",
    "Guard",
    "LiftedState",
    "Model",
    "Proof",
    "RefutedError",
    "Sheet",
    "UnsoundError",
    "Verdicts",
    "Violation",
    "Workers",
    "claim_folder",
    "column_key",
    "deliver",
    "deliver_check",
    "interruptible",
    "is_within",
    "least_over_leaves",
    "make_folder",
    "make_table",
    "provenance_of",
    "read_sheet",
    "read_text",
    "recorded_result",
    "recording_reads",
    "report_fault",
    "require_choice",
    "run_app",
    "suggestion",
    "worker_count",
]

# As in `relax` itself, a name that needs a slow import is loaded on first use.
_MODULES = {
    "Proof": "relax.problems.convex_problem",
    "ExactPoint": "relax.convex.exact",
    "ExactState": "relax.convex.exact",
    "Guard": "relax.convex.guard",
    "LiftedState": "relax.convex.lifting",
    "Model": "relax.convex.block",
    "Bound": "relax.results.certificate",
    "BranchTree": "relax.results.branching",
    "RefutedError": "relax.results.certificate",
    "UnsoundError": "relax.convex.guard",
    "Verdicts": "relax.problems.verdicts",
    "Workers": "relax.run.workers",
    "is_within": "relax.results.certificate",
    "least_over_leaves": "relax.results.branching",
    "provenance_of": "relax.results.provenance",
    "recorded_result": "relax.results.provenance",
    "recording_reads": "relax.io.text",
    "report_fault": "relax.convex.guard",
    "ConvexProblem": "relax.problems.convex_problem",
    "Sheet": "relax.io.sheets",
    "Violation": "relax.checker.findings",
    "column_key": "relax.io.sheets",
    "interruptible": "relax.problems.run",
    "claim_folder": "relax.results.files",
    "make_folder": "relax.results.folder",
    "make_table": "relax.results.schema",
    "read_sheet": "relax.io.sheets",
    "read_text": "relax.io.text",
    "worker_count": "relax.problems.options",
}

if TYPE_CHECKING:
    from relax.checker.findings import Violation
    from relax.convex.block import Model
    from relax.convex.exact import ExactPoint, ExactState
    from relax.convex.guard import Guard, UnsoundError, report_fault
    from relax.convex.lifting import LiftedState
    from relax.io.sheets import Sheet, column_key, read_sheet
    from relax.io.text import read_text, recording_reads
    from relax.problems.convex_problem import ConvexProblem, Proof
    from relax.problems.options import worker_count
    from relax.problems.run import interruptible
    from relax.problems.verdicts import Verdicts
    from relax.results.branching import BranchTree, least_over_leaves
    from relax.results.certificate import Bound, RefutedError, is_within
    from relax.results.files import claim_folder
    from relax.results.folder import make_folder
    from relax.results.provenance import provenance_of, recorded_result
    from relax.results.schema import make_table
    from relax.run.workers import Workers


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relax.extension' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)
