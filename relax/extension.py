"""Public names for packages that build on relax, as ``ucommit`` does. They are kept stable too."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from relax.cli.running import called, deliver, deliver_check, run_app
from relax.errors import require_choice, suggestion
from relax.run.clock import Clock

__all__ = [
    "NOT_FOUND",
    "PENALTY",
    "SECURE_TOLERANCE",
    "TABLE_OF_KIND",
    "BestFirstTree",
    "Bits",
    "Bound",
    "BranchTree",
    "Budget",
    "Callback",
    "Clock",
    "ConvexProblem",
    "DualRecord",
    "ExactPoint",
    "ExactState",
    "GivenStrategy",
    "Grid",
    "Guard",
    "Hours",
    "Index",
    "Indices",
    "LiftedState",
    "LinearProblem",
    "Model",
    "Nodes",
    "Positive",
    "Proof",
    "RefutedError",
    "RelaxationRecord",
    "Restriction",
    "SecureDispatch",
    "Sheet",
    "SoftOutage",
    "Stop",
    "Tuning",
    "UnsoundError",
    "Vector",
    "Verdicts",
    "Violation",
    "Workers",
    "as_relaxation",
    "called",
    "changes_from_default",
    "cheap_penalty_notes",
    "check_no_dispatch",
    "claim_folder",
    "column_key",
    "condition_of",
    "deliver",
    "deliver_check",
    "describe",
    "described",
    "has_go_objective",
    "interruptible",
    "is_approximation",
    "is_proven",
    "is_secure",
    "is_within",
    "iteration_row",
    "kept_outages",
    "least_over_leaves",
    "limited_opf",
    "limited_scopf",
    "listing",
    "load_hours",
    "make_folder",
    "make_table",
    "name_of",
    "own_axes",
    "parse_proof",
    "provenance_of",
    "read_json",
    "read_sheet",
    "read_text",
    "recorded",
    "recorded_result",
    "recording_reads",
    "refusing_misfits",
    "report_fault",
    "require_choice",
    "require_relaxation",
    "run_app",
    "screen_with_actions",
    "select_outages",
    "size_of",
    "suffix_of",
    "suggestion",
    "takes_settings",
    "unexamined",
    "with_options",
    "worker_count",
]

# Each name is imported on first use, so that `relax --help` does not wait for the solvers.
_MODULES = {
    "BestFirstTree": "relax.bounds.tree",
    "Bits": "relax.results.proof_types",
    "Bound": "relax.results.certificate",
    "BranchTree": "relax.results.branching",
    "Budget": "relax.run.budget",
    "Callback": "relax.run.callback",
    "ConvexProblem": "relax.blocks.convex_problem",
    "DualRecord": "relax.results.proof_types",
    "ExactPoint": "relax.convex.exact",
    "ExactState": "relax.convex.exact",
    "GivenStrategy": "relax.run.strategy",
    "Grid": "relax.checker.grid",
    "Guard": "relax.convex.guard",
    "Hours": "relax.io.tools.pypsa_hours",
    "Index": "relax.results.proof_types",
    "Indices": "relax.results.proof_types",
    "LiftedState": "relax.convex.exact",
    "LinearProblem": "relax.blocks.linear_problem",
    "Model": "relax.convex.builder",
    "NOT_FOUND": "relax.defaults",
    "Nodes": "relax.results.proof_types",
    "PENALTY": "relax.defaults",
    "Positive": "relax.results.proof_types",
    "Proof": "relax.blocks.convex_problem",
    "RefutedError": "relax.results.certificate",
    "RelaxationRecord": "relax.results.proof_types",
    "Restriction": "relax.convex.linear_form",
    "SECURE_TOLERANCE": "relax.defaults",
    "SecureDispatch": "relax.problems.limited_scopf",
    "Sheet": "relax.io.sheets",
    "SoftOutage": "relax.blocks.soft_outage",
    "Stop": "relax.results.stops",
    "TABLE_OF_KIND": "relax.network.outages",
    "Tuning": "relax.run.tuning",
    "UnsoundError": "relax.convex.guard",
    "Vector": "relax.results.proof_types",
    "Verdicts": "relax.verify.verdicts",
    "Violation": "relax.checker.findings",
    "Workers": "relax.run.workers",
    "as_relaxation": "relax.convex.relaxations.registry",
    "changes_from_default": "relax.run.settings",
    "cheap_penalty_notes": "relax.circuit.pricing",
    "check_no_dispatch": "relax.checker.claims",
    "claim_folder": "relax.results.files",
    "column_key": "relax.io.sheets",
    "condition_of": "relax.convex.relaxations.registry",
    "describe": "relax.convex.relaxations.registry",
    "described": "relax.convex.relaxations.registry",
    "has_go_objective": "relax.circuit.pricing",
    "interruptible": "relax.run.context",
    "is_approximation": "relax.convex.relaxations.registry",
    "is_proven": "relax.convex.relaxations.registry",
    "is_secure": "relax.results.kept",
    "is_within": "relax.results.certificate",
    "iteration_row": "relax.results.schema",
    "kept_outages": "relax.results.kept",
    "least_over_leaves": "relax.results.branching",
    "limited_opf": "relax.problems.limited_opf",
    "limited_scopf": "relax.problems.limited_scopf",
    "listing": "relax.errors",
    "load_hours": "relax.io.cases",
    "make_folder": "relax.results.folder",
    "make_table": "relax.results.schema",
    "name_of": "relax.convex.relaxations.registry",
    "own_axes": "relax.report.axes",
    "parse_proof": "relax.results.proof_types",
    "provenance_of": "relax.run.provenance",
    "read_json": "relax.io.json_text",
    "read_sheet": "relax.io.sheets",
    "read_text": "relax.io.text",
    "recorded": "relax.run.settings",
    "recorded_result": "relax.run.provenance",
    "recording_reads": "relax.io.text",
    "refusing_misfits": "relax.errors",
    "report_fault": "relax.convex.guard",
    "require_relaxation": "relax.convex.relaxations.registry",
    "screen_with_actions": "relax.problems.screen",
    "select_outages": "relax.io.contingencies",
    "size_of": "relax.run.strategy",
    "suffix_of": "relax.io.text",
    "takes_settings": "relax.run.settings",
    "unexamined": "relax.checker.audit",
    "with_options": "relax.network.variants",
    "worker_count": "relax.run.workers",
}

if TYPE_CHECKING:
    from relax.blocks.convex_problem import ConvexProblem, Proof
    from relax.blocks.linear_problem import LinearProblem
    from relax.blocks.soft_outage import SoftOutage
    from relax.bounds.tree import BestFirstTree
    from relax.checker.audit import unexamined
    from relax.checker.claims import check_no_dispatch
    from relax.checker.findings import Violation
    from relax.checker.grid import Grid
    from relax.circuit.pricing import cheap_penalty_notes, has_go_objective
    from relax.convex.builder import Model
    from relax.convex.exact import ExactPoint, ExactState, LiftedState
    from relax.convex.guard import Guard, UnsoundError, report_fault
    from relax.convex.linear_form import Restriction
    from relax.convex.relaxations.registry import (
        as_relaxation,
        condition_of,
        describe,
        described,
        is_approximation,
        is_proven,
        name_of,
        require_relaxation,
    )
    from relax.defaults import NOT_FOUND, PENALTY, SECURE_TOLERANCE
    from relax.errors import listing, refusing_misfits
    from relax.io.cases import load_hours
    from relax.io.contingencies import select_outages
    from relax.io.json_text import read_json
    from relax.io.sheets import Sheet, column_key, read_sheet
    from relax.io.text import read_text, recording_reads, suffix_of
    from relax.io.tools.pypsa_hours import Hours
    from relax.network.outages import TABLE_OF_KIND
    from relax.network.variants import with_options
    from relax.problems.limited_opf import limited_opf
    from relax.problems.limited_scopf import SecureDispatch, limited_scopf
    from relax.problems.screen import screen_with_actions
    from relax.report.axes import own_axes
    from relax.results.branching import BranchTree, least_over_leaves
    from relax.results.certificate import Bound, RefutedError, is_within
    from relax.results.files import claim_folder
    from relax.results.folder import make_folder
    from relax.results.kept import is_secure, kept_outages
    from relax.results.proof_types import (
        Bits,
        DualRecord,
        Index,
        Indices,
        Nodes,
        Positive,
        RelaxationRecord,
        Vector,
        parse_proof,
    )
    from relax.results.schema import iteration_row, make_table
    from relax.results.stops import Stop
    from relax.run.budget import Budget
    from relax.run.callback import Callback
    from relax.run.context import interruptible
    from relax.run.provenance import provenance_of, recorded_result
    from relax.run.settings import changes_from_default, recorded, takes_settings
    from relax.run.strategy import GivenStrategy, size_of
    from relax.run.tuning import Tuning
    from relax.run.workers import Workers, worker_count
    from relax.verify.verdicts import Verdicts


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relax.extension' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)
