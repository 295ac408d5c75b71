"""Public names for packages that build on relax, as ``ucommit`` does. They are kept stable too."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from relax.cli.running import deliver, deliver_check, run_app
from relax.clock import Clock
from relax.errors import require_choice, suggestion

__all__ = [
    "Clock",
    "ConvexProblem",
    "Sheet",
    "Violation",
    "column_key",
    "deliver",
    "deliver_check",
    "interruptible",
    "make_folder",
    "make_table",
    "read_sheet",
    "read_text",
    "require_choice",
    "run_app",
    "suggestion",
    "worker_count",
]

# As in `relax` itself, a name that needs a slow import is loaded on first use.
_MODULES = {
    "ConvexProblem": "relax.problems.convex_problem",
    "Sheet": "relax.io.sheets",
    "Violation": "relax.checker.findings",
    "column_key": "relax.io.sheets",
    "interruptible": "relax.problems.run",
    "make_folder": "relax.results.files",
    "make_table": "relax.results.schema",
    "read_sheet": "relax.io.sheets",
    "read_text": "relax.io.text",
    "worker_count": "relax.problems.options",
}

if TYPE_CHECKING:
    from relax.checker.findings import Violation
    from relax.io.sheets import Sheet, column_key, read_sheet
    from relax.io.text import read_text
    from relax.problems.convex_problem import ConvexProblem
    from relax.problems.options import worker_count
    from relax.problems.run import interruptible
    from relax.results.files import make_folder
    from relax.results.schema import make_table


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relax.extension' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)
