"""The limits of generators that change from hour to hour."""

from dataclasses import replace

import numpy as np

from relax import Network
from relax.extension import Hours, listing
from ucommit.study import Floats


def case_range(network: Network, own: Hours | None, hours: int, notes: list[str]) -> Floats:
    """Return each generator's least and most output by hour: the case's series, if it has any."""
    units = network.generators
    limits = np.array([units.p_min, units.p_max])[:, None]
    if own is not None and len(own.p_load) == hours:
        limits = own.output_range.clip(units.p_min, units.p_max)
    elif own is not None:
        limits = own.output_range[:, :1].clip(units.p_min, units.p_max)
        if np.any(own.output_range != own.output_range[:, :1]):
            notes.append(
                f"The load has {hours} hours, and the case {len(own.p_load)} snapshots. So the "
                "generators keep the limits of the first."
            )
    return np.broadcast_to(limits, (2, hours, len(units)))


def with_load_factors(
    network: Network, limits: Floats, factor: Floats, notes: list[str]
) -> tuple[Network, Floats]:
    """Scale each dispatchable load by its bus's factor. The network then spans every hour.

    Args:
        factor: Shape (hours, buses).
    """
    units = network.generators
    factor = np.where(units.is_dispatchable_load, factor[:, units.bus].clip(0), 1.0)
    if (is_scaled := units.in_service & (factor != 1).any(axis=0)).any():
        notes.append(
            "A dispatchable load, whose limits follow the load factors. It counts as a generator "
            f"that takes power, and not as load: generator {listing(units.id[is_scaled])}."
        )
    limits = limits * factor
    spanning = units.replace(
        p_min=limits[0].min(axis=0),
        p_max=limits[1].max(axis=0),
        q_min=(units.q_min * factor).min(axis=0),
        q_max=(units.q_max * factor).max(axis=0),
    )
    return replace(network, generators=spanning), limits
