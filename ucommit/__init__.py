"""Unit commitment for ac-dc grids with CVaR risk, a checked schedule and a proven bound.

The names in ``__all__`` are the public interface. The submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "EffortSettings",
    "Round",
    "Settings",
    "Study",
    "check",
    "evaluate",
    "load",
    "solve",
    "solve_strategy",
]

# Each name is imported on first use, so that `ucommit --help` does not wait for the solvers.
_MODULES = {
    "EffortSettings": "ucommit.settings",
    "Round": "ucommit.reporting",
    "Settings": "ucommit.settings",
    "Study": "ucommit.study",
    "check": "ucommit.verify",
    "evaluate": "ucommit.evaluation",
    "load": "ucommit.io.studies",
    "solve": "ucommit.problem",
    "solve_strategy": "ucommit.problem",
}

if TYPE_CHECKING:
    from ucommit.evaluation import evaluate
    from ucommit.io.studies import load
    from ucommit.problem import solve, solve_strategy
    from ucommit.reporting import Round
    from ucommit.settings import EffortSettings, Settings
    from ucommit.study import Study
    from ucommit.verify import check


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ucommit' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__]
