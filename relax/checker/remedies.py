"""The checker's verdict on a remedy: whether it secures an outage at the given set points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relax.checker.contingency import Terms, judge_outage
from relax.defaults import EXTRA_RATING, LOAD_SHEDDING, REACTIVE_SUPPORT
from relax.network.model import Network
from relax.network.outages import TABLE_OF_KIND, Outage
from relax.network.point import Action, OperatingPoint

#: The rows of a result's ``remedies`` that make up one remedy for one outage.
Remedy = Sequence[Mapping[str, Any]]


def remedied(network: Network, remedy: Remedy) -> Network:
    """Return the network as it is after an outage to which a remedy is applied.

    Load is shed at its power factor. Reactive support is a constant injection.

    Raises:
        ValueError: A row names no element, or an amount that makes no sense.
    """
    buses = network.buses
    p_load = buses.p_load.copy()
    q_load = buses.q_load.copy()
    ratings = {
        kind: getattr(network, TABLE_OF_KIND[kind]).emergency_rating.copy()
        for kind in ("branch", "dc_branch")
    }
    for row in remedy:
        amount = row["amount"] / network.base_mva
        table = getattr(network, TABLE_OF_KIND[row["kind"]]) if row["kind"] in ratings else buses
        (k,) = np.flatnonzero(table.id == row["element"])
        if row["remedy"] == EXTRA_RATING and table is not buses and 0 <= amount < np.inf:
            ratings[row["kind"]][k] += amount
        elif row["remedy"] == REACTIVE_SUPPORT and table is buses and np.isfinite(amount):
            q_load[k] -= amount
        elif row["remedy"] == LOAD_SHEDDING and table is buses and 0 < amount <= p_load[k] + 1e-9:
            q_load[k] *= 1 - amount / p_load[k]
            p_load[k] -= amount
        else:
            raise ValueError(f"{row['remedy']} of {row['amount']} at {table.noun} {row['element']}")
    return replace(
        network,
        buses=buses.replace(p_load=p_load, q_load=q_load),
        branches=network.branches.replace(emergency_rating=ratings["branch"]),
        dc_branches=network.dc_branches.replace(emergency_rating=ratings["dc_branch"]),
    )


def secures(
    terms: Terms, outage: Outage, after: Network, point: OperatingPoint, actions: Sequence[Action]
) -> bool:
    """Say whether a state is a secure one of an outage, on the network ``after`` a remedy."""
    row, _ = judge_outage(replace(terms, network=after), outage, point, actions)
    return bool(row["status"] == "secure")
