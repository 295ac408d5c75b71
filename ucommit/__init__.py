"""Unit commitment for ac-dc grids with CVaR risk, a checked schedule and a proven bound.

The names in ``__all__`` are the public interface. The submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "EffortSettings",
    "Formulation",
    "Frontier",
    "Redispatch",
    "Rolling",
    "Round",
    "Settings",
    "StochasticValue",
    "Study",
    "check",
    "evaluate",
    "formulate",
    "frontier",
    "load",
    "redispatch",
    "roll",
    "solve",
    "solve_strategy",
    "stochastic_value",
]

# Each name is imported on first use, so that `ucommit --help` does not wait for the solvers.
_MODULES = {
    "EffortSettings": "ucommit.settings",
    "Formulation": "ucommit.open_model",
    "Frontier": "ucommit.trade_off",
    "Redispatch": "ucommit.out_of_sample",
    "Rolling": "ucommit.rolling",
    "Round": "ucommit.reporting",
    "Settings": "ucommit.settings",
    "StochasticValue": "ucommit.out_of_sample",
    "Study": "ucommit.study",
    "check": "ucommit.verify",
    "evaluate": "ucommit.evaluation",
    "formulate": "ucommit.open_model",
    "frontier": "ucommit.trade_off",
    "load": "ucommit.io.studies",
    "redispatch": "ucommit.out_of_sample",
    "roll": "ucommit.rolling",
    "solve": "ucommit.problem",
    "solve_strategy": "ucommit.problem",
    "stochastic_value": "ucommit.out_of_sample",
}

if TYPE_CHECKING:
    from ucommit.evaluation import evaluate
    from ucommit.io.studies import load
    from ucommit.open_model import Formulation, formulate
    from ucommit.out_of_sample import Redispatch, StochasticValue, redispatch, stochastic_value
    from ucommit.problem import solve, solve_strategy
    from ucommit.reporting import Round
    from ucommit.rolling import Rolling, roll
    from ucommit.settings import EffortSettings, Settings
    from ucommit.study import Study
    from ucommit.trade_off import Frontier, frontier
    from ucommit.verify import check


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ucommit' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__]
