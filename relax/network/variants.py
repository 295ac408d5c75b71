"""Options of a problem that change the network it is solved on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.defaults import OBJECTIVES
from relax.errors import InputError, require_choice
from relax.network.corrective import CLASSES, Corrective
from relax.network.model import Network
from relax.network.objectives import other_objective

LIMITS = ("all", "flows")
#: A voltage limit this far out, in per unit, is beyond any state that a solver accepts.
_NO_LIMIT = 2.0


def with_options(network: Network, options: Mapping[str, Any]) -> Network:
    """Apply the options that a result records, so that its check is of the same problem."""
    objective = options.get("objective", "cost")
    limits = options.get("limits", "all")
    tolerance = options.get("overload_tolerance", 0.0)
    require_choice("objective", objective, tuple(OBJECTIVES))
    require_choice("limits", limits, LIMITS)
    if not isinstance(tolerance, int | float) or not 0 <= tolerance < float("inf"):
        raise InputError(f"The overload tolerance must be 0 % or more, not {tolerance}.")
    changes = {} if objective == "cost" else other_objective(network, objective)
    if limits == "flows":
        buses = changes.get("buses", network.buses)
        changes["buses"] = buses.replace(margin_below=buses.vm_min, margin_above=_NO_LIMIT)
    for name in ("branches", "dc_branches") if tolerance else ():
        table = getattr(network, name)
        changes[name] = table.replace(
            emergency_rating=table.emergency_rating * (1 + tolerance / 100)
        )
    if options.get("tool_limits"):
        units = changes.get("generators", network.generators)
        changes["generators"] = network.conventions.enforced(units)
    if options.get("corrective") or options.get("redispatch_price") is not None:
        changes["corrective"] = _corrective(
            network, options.get("corrective") or {}, options.get("redispatch_price")
        )
    return replace(network, **changes) if changes else network


def _corrective(network: Network, limits: Mapping[str, Any], prices: Any) -> Corrective:
    """Convert the output of :func:`corrective_limits`, and prices up and down in $/MWh."""
    mva = network.base_mva
    reach = {}
    for name, limit in limits.items():
        unit = {"taps": 1.0, "shifts": 180 / np.pi}.get(name, mva)
        count = len(getattr(network, CLASSES[name]))
        reach[name] = _per_row(np.inf if limit is None else limit, count, name) / unit
    if "taps" in reach:
        reach.setdefault("shifts", np.full(len(network.taps), np.inf))
    if prices is None:
        return Corrective(reach)
    if "generators" not in reach:
        raise InputError("A redispatch price needs generators among the corrective controls.")
    both = (prices, prices) if np.isscalar(prices) else prices
    if len(both) != 2:
        raise InputError("The redispatch price is one number, or a pair: up and down.")
    up, down = (_per_row(own, len(network.generators), "the redispatch price") for own in both)
    if np.isinf(up + down).any():
        raise InputError("The redispatch price must be finite.")
    return Corrective(reach, up * mva, down * mva)


def _per_row(given: Any, count: int, name: str) -> Floats:
    try:
        values = np.broadcast_to(
            np.asarray(given, float), count if np.ndim(given) else max(count, 1)
        )
    except (TypeError, ValueError):
        raise InputError(f"For {name}, give one number or {count} numbers, not {given}.") from None
    if not np.all(values >= 0):
        raise InputError(f"For {name}, no number may be negative or missing.")
    return values[:count]
