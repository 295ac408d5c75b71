"""Lists of double outages."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from relax.arrays import scatter
from relax.errors import InputError
from relax.io.cases import Case, as_network
from relax.io.contingencies import Contingencies, select_outages
from relax.network.model import Network
from relax.network.outages import TABLE_OF_KIND, Outage

#: A longer list would take gigabytes before any outage was solved.
_MOST_PAIRS = 2_000_000


def n_2(
    network: Case, contingencies: Contingencies = "branches", *, within: int | None = None
) -> list[Outage]:
    """Return the loss of each two of some outages at once, to give as ``contingencies``.

    A pair's weight is the product of theirs, as for independent events.

    Args:
        contingencies: The single outages, as for :func:`scopf`.
        within: Only the pairs with at most so many branches or converters between them. With 0,
            they meet at a bus.
    """
    if within is not None and not (isinstance(within, int) and within >= 0):
        raise InputError(f"within must be a whole number of 0 or more, not {within!r}.")
    grid = as_network(network)
    singles = select_outages(grid, contingencies, may_change_load=True)[0]
    if within is None:
        _require_few(len(singles) * (len(singles) - 1) // 2)
        first, second = np.triu_indices(len(singles), 1)
    else:
        first, second = sp.triu(_near(grid, singles, within), 1, "csr").sorted_indices().nonzero()
        _require_few(len(first))
    pairs = ((singles[i], singles[j]) for i, j in zip(first, second, strict=True))
    return [
        Outage(
            f"{one.name} + {other.name}",
            tuple(dict.fromkeys(one.elements + other.elements)),
            one.weight * other.weight,
            one.load_changes + other.load_changes,
        )
        for one, other in pairs
    ]


def _require_few(count: int) -> None:
    if count > _MOST_PAIRS:
        raise InputError(f"That would be {count:,} pairs. Give fewer outages, or a small `within`.")


def _near(network: Network, outages: list[Outage], within: int) -> sp.csr_array:
    """Return a matrix with an entry for each two outages that are so near."""
    count = len(network.buses)
    size = count + len(network.dc_buses)
    ends = {}
    steps = sp.eye_array(size, format="csr")
    for kind, name in TABLE_OF_KIND.items():
        table = getattr(network, name)
        places = [
            getattr(table, column) + count * (column == "dc_bus" or kind == "dc_branch")
            for column in ("bus", "dc_bus", "from_bus", "to_bus")
            if hasattr(table, column)
        ]
        ends[kind] = np.array(places)
        first, last = (scatter(own[table.in_service], size) for own in (places[0], places[-1]))
        steps = steps + first @ last.T + last @ first.T

    row_of = {number: row for row, number in enumerate(network.buses.id.tolist())}
    touched = sp.lil_array((len(outages), size))
    for row, outage in enumerate(outages):
        touched[row, [row_of[bus] for bus, _, _ in outage.load_changes]] = 1.0
        for kind, element in outage.elements:
            touched[row, ends[kind][:, element - 1]] = 1.0
    reached = sp.csr_array(touched)
    for _ in range(min(within, size)):
        reached = (reached @ steps).sign()
    return reached @ touched.T
