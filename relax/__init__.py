"""Convex relaxations of ac-dc power system optimisation, with checked answers and proven bounds.

The names in ``__all__`` are the public interface. The submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Block",
    "Check",
    "InputError",
    "Network",
    "Outage",
    "Result",
    "check",
    "formulate",
    "load",
    "load_result",
    "opf",
    "power_flow",
    "save_go_solution",
    "save_matpower",
    "scopf",
    "screen",
]

# Each name is imported on first use, so that `relax --help` does not wait for the solvers.
_MODULES = {
    "Block": "relax.problems.formulate",
    "Check": "relax.checker.claims",
    "InputError": "relax.errors",
    "Network": "relax.network.model",
    "Outage": "relax.network.outages",
    "Result": "relax.results.result",
    "check": "relax.problems.verify",
    "formulate": "relax.problems.formulate",
    "load": "relax.io.cases",
    "load_result": "relax.results.files",
    "opf": "relax.problems.opf",
    "power_flow": "relax.problems.power_flow",
    "save_go_solution": "relax.problems.go_files",
    "save_matpower": "relax.problems.export",
    "scopf": "relax.problems.scopf",
    "screen": "relax.problems.screen",
}

if TYPE_CHECKING:
    from relax.checker.claims import Check
    from relax.errors import InputError
    from relax.io.cases import load
    from relax.network.model import Network
    from relax.network.outages import Outage
    from relax.problems.export import save_matpower
    from relax.problems.formulate import Block, formulate
    from relax.problems.go_files import save_go_solution
    from relax.problems.opf import opf
    from relax.problems.power_flow import power_flow
    from relax.problems.scopf import scopf
    from relax.problems.screen import screen
    from relax.problems.verify import check
    from relax.results.files import load_result
    from relax.results.result import Result


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relax' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
