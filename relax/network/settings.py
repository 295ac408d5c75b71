"""Options of a problem that change the network it is solved on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from relax.defaults import OBJECTIVES
from relax.errors import InputError, require_choice
from relax.network.corrective import Corrective
from relax.network.edits import other_objective
from relax.network.model import Network

LIMITS = ("all", "flows")
#: A voltage limit this far out, in per unit, is beyond any state that a solver accepts.
_NO_LIMIT = 2.0


def with_settings(network: Network, options: Mapping[str, Any]) -> Network:
    """Apply the options that a result records, so that its check is of the same problem."""
    objective, limits = options.get("objective", "cost"), options.get("limits", "all")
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
    if options.get("corrective") or options.get("redispatch_price") is not None:
        changes["corrective"] = Corrective.of(
            network, options.get("corrective") or {}, options.get("redispatch_price")
        )
    return replace(network, **changes) if changes else network
