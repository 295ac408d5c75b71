"""One hour of a dispatch: what it is given, and what becomes of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax import Network, Result
from relax.extension import SecureDispatch
from ucommit.dispatch.flexibility import Corners
from ucommit.study import Flags, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """A resource or a battery that may inject other than planned, by the cost of what it does."""

    place: int
    planned: float
    curve: Corners


@dataclass(frozen=True, eq=False, kw_only=True)
class HourTask:
    """One hour, in per unit.

    Attributes:
        network: With the hour's commitment and ramps, and the planned injections off its loads.
        may_start: The units that could be committed.
        weights, most: ``weights @ p ≤ most``, for the reserve and for a user's constraints.
        price: Of standby power, in $/h per unit.
    """

    network: Network
    resources: list[Device]
    batteries: list[Device]
    may_start: Flags
    weights: Floats
    most: Floats
    price: float


@dataclass(frozen=True, eq=False)
class Hour:
    """What became of a task. The powers are in per unit, and empty if Ipopt found no point.

    Attributes:
        result: For the hour's own network. If it failed, its ``shortfalls`` may name idle units.
        p, storage, resources: What each unit of the fleet, battery and resource gives.
        needs_room: It fails only for the other hours, and those powers are the ones that it needs.
        outages: What the search for a secure dispatch made of them, if it has had the time.
    """

    result: Result
    p: Floats
    storage: Floats
    resources: Floats
    needs_room: bool = False
    outages: SecureDispatch | None = None

    @property
    def is_solved(self) -> bool:
        """Whether it has a feasible point."""
        return bool(self.result.ac_feasible)

    @property
    def draws_on_idle_units(self) -> bool:
        """Whether it has a point, but only with power from units that are off."""
        return bool(self.p.size) and not (self.is_solved or self.needs_room)


class WithDevices:
    """A network in which each device that can move is a generator.

    That generator can only take power back, from a load that has the device at its most. So it is
    no source that could keep an island lit after an outage, just as the device is none.
    """

    def __init__(self, network: Network, devices: list[Device], is_lit: Flags) -> None:
        count = len(network.buses)
        places = np.array([own.place for own in devices], int)
        planned = np.array([own.planned for own in devices])
        curves = [own.curve if is_lit[own.place] else () for own in devices]
        self._most = np.array(
            [own[-1][0] if own else x for own, x in zip(curves, planned, strict=True)]
        )
        self._mva = network.base_mva

        moves = np.array([len(own) > 1 for own in curves], bool)
        self._ac = np.flatnonzero(moves & (places < count))
        self._dc = np.flatnonzero(moves & (places >= count))
        load = np.r_[network.buses.p_load, network.dc_buses.p_load]
        load -= np.bincount(places, self._most - planned, len(load))

        def columns(rows: Ints) -> dict[str, Any]:
            shifted = [tuple((x - self._most[k], y) for x, y in curves[k]) for k in rows]
            costs = [cost_curve(network, own) for own in shifted]
            least = [own[0][0] for own in shifted]
            return {"p_min": least, "p_max": 0.0, "p_cost": costs, "is_internal": True}

        self.network = replace(
            network,
            buses=network.buses.replace(p_load=load[:count]),
            corrective=_with_fixed_generators(network.corrective, len(self._ac)),
            dc_buses=network.dc_buses.replace(p_load=load[count:]),
            generators=network.generators.append(
                len(self._ac), bus=places[self._ac], q_min=0.0, q_max=0.0, **columns(self._ac)
            ),
            dc_generators=network.dc_generators.append(
                len(self._dc), dc_bus=places[self._dc] - count, **columns(self._dc)
            ),
        )

    def state_with(self, state: dict[str, Any], injections: Floats) -> dict[str, Any]:
        """Extend a state of the hour's own network by what the devices inject."""
        taken_back = (injections - self._most).clip(max=0) * self._mva
        added = {
            "generator_p_mw": taken_back[self._ac],
            "generator_q_mvar": np.zeros(len(self._ac)),
            "dc_generator_p_mw": taken_back[self._dc],
        }
        return state | {key: np.r_[state.get(key, []), own] for key, own in added.items()}

    def injections(self, result: Result) -> Floats:
        """Return what each device injects in a result for that network."""
        injections = self._most.copy()
        for rows, table in ((self._ac, result.generators), (self._dc, result.dc_generators)):
            injections[rows] += table["p_mw"].to_numpy()[len(table) - len(rows) :] / self._mva
        return injections


def _with_fixed_generators(corrective: Any, count: int) -> Any:
    """Return corrective controls with so many more generators, which may not move."""
    if "generators" not in corrective.reach:
        return corrective
    reach = corrective.reach["generators"]
    up, down = (
        np.pad(own + np.zeros(len(reach)), (0, count)) for own in (corrective.up, corrective.down)
    )
    return replace(
        corrective,
        reach={**corrective.reach, "generators": np.pad(reach, (0, count))},
        up=up,
        down=down,
    )


def cost_curve(network: Network, corners: Corners) -> Any:
    """Return a piecewise-linear cost."""
    return replace(network.generators.p_cost[0], polynomial=(), points=corners)


def outputs_of(network: Network, result: Result) -> Floats:
    """Return the active power of a network's own units, which may be the first of a result's."""
    ac = result.generators["p_mw"].iloc[: len(network.generators)]
    dc = result.dc_generators["p_mw"].iloc[: len(network.dc_generators)]
    return np.r_[ac, dc] / network.base_mva


def for_network(network: Network, result: Result) -> Result:
    """Take out of a result's tables the generators that were added or put in service for it."""
    units = network.generators
    table = result.generators.iloc[: len(units)]
    shares = units.participation * units.in_service
    table = table.assign(
        in_service=units.in_service,
        participation=shares / (shares.sum() or 1.0),
        **{key: table[key].where(units.in_service, 0.0) for key in ("p_mw", "q_mvar")},
    )
    dc_table = result.dc_generators.iloc[: len(network.dc_generators)]
    return replace(result, generators=table, dc_generators=dc_table)
