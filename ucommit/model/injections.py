"""What the units, the devices and the loads inject in each hour, and the network that takes it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

import relax
from ucommit.model.fleet import Fleet
from ucommit.model.linear import rows
from ucommit.model.parts import Parts
from ucommit.model.plan import Plan
from ucommit.scenarios import Scenarios
from ucommit.study import Flags, Floats, Study


class Injections:
    """How the units, the devices and the loads of a study add up to each hour's injection.

    With recourse, each hour of each scenario has one. Such a pair is a *state*, and an array by
    state has the scenarios one after the other. Without recourse, a state is an hour.

    Attributes:
        hour_of: The hour of each state.
        device_range: Shape (2, states, devices): the least and the most that each injects.
        columns: The entry of an injection that each unit's ``p``, and then its ``q``, adds to.
        low, high: The range of each entry, over all hours and all schedules.
        room: More than the width of any of those ranges.
        is_used: The entries that can be other than zero.
        point_range: Shape (2, entries): the least and the most in :meth:`points`.
    """

    def __init__(self, study: Study, fleet: Fleet) -> None:
        self.scenarios = Scenarios.of(study)
        self.study = study = self.scenarios.envelope
        self.hour_of = np.tile(np.arange(study.hours), len(self.scenarios))
        self.states = len(self.hour_of)
        self.fleet = fleet
        places = study.p_load.shape[1]
        buses = study.q_load.shape[1]
        self.size = places + buses
        self.columns = np.r_[fleet.place, places + np.where(fleet.place < buses, fleet.place, 0)]
        self.feeds = rows(self.columns, self.size).T.tocsr()
        self.loads = np.hstack([study.p_load, study.q_load])[self.hour_of]
        self.devices = np.r_[study.storage.place, study.resources.place]
        storage = study.storage
        resources = study.resources
        self.low = -self.loads.max(axis=0) + self.feeds @ np.r_[fleet.p_min, fleet.q_min].clip(
            max=0
        )
        self.high = -self.loads.min(axis=0) + self.feeds @ np.r_[fleet.p_max, fleet.q_max].clip(0)
        least = np.r_[-storage.power, resources.lower.min(axis=0)]
        most = np.r_[storage.power, resources.upper.max(axis=0)]
        self.low += np.bincount(self.devices, least, self.size)
        self.high += np.bincount(self.devices, most, self.size)
        self.room = float((self.high - self.low).max()) + 1.0
        self.is_used = np.abs(self.low) + np.abs(self.high) > 0
        parts = Parts.of(study, fleet)
        self.parts = replace(parts, may_be_dark=parts.may_be_dark[self.hour_of])
        power = np.tile(storage.power, (study.hours, 1))
        self.device_range = np.hstack(
            [
                np.dstack([[-power, power], [own.resources.lower, own.resources.upper]])
                for own in self.scenarios.studies
            ]
        )
        lowest = np.bincount(self.devices, least, self.size) - self.loads.max(axis=0)
        highest = np.bincount(self.devices, most, self.size) - self.loads.min(axis=0)
        self.point_range = np.array(
            [
                np.r_[np.zeros(len(fleet)), fleet.p_min.clip(max=0), lowest],
                np.r_[np.ones(len(fleet)), fleet.p_max.clip(0), highest],
            ]
        )
        self.point_size = self.point_range.shape[1]

    @property
    def shedding_price(self) -> float:
        """The highest price of a load that is shed, in typical prices."""
        resources = self.study.resources
        prices = np.broadcast_to(resources.price, resources.upper.shape)[:, resources.is_shedding]
        return float(prices.max(initial=0.0)) / self.fleet.scale

    def without_units(self, storage: Floats, resources: Floats) -> Floats:
        """Return what the devices and the loads inject, by hour."""
        return np.hstack([storage, resources]) @ rows(self.devices, self.size) - self.loads

    def of(self, p: Floats, q: Floats, storage: Floats, resources: Floats) -> Floats:
        """Return the whole injection, by hour."""
        return np.hstack([p, q]) @ self.feeds.T + self.without_units(storage, resources)

    def points(self, u: Floats | Flags, p: Floats, storage: Floats, resources: Floats) -> Floats:
        """Return, by hour, the commitment, the outputs, and what the devices and loads inject."""
        return np.hstack([u[self.hour_of], p, self.without_units(storage, resources)])

    def points_of(self, plan: Plan) -> Floats:
        """Return those of a plan."""
        return self.points(plan.u, plan.p, plan.discharge - plan.charge, plan.resources)

    def of_part(self, part: int | None) -> Flags:
        """Flag the entries of an injection that belong to a part, or for None to any."""
        inside = self.parts.of_place == part if part is not None else self.parts.of_place >= 0
        return np.r_[inside, inside[: self.study.q_load.shape[1]]]

    @property
    def live_parts(self) -> list[int]:
        """The parts that have anything in service to inject."""
        network = self.study.network
        in_service = np.r_[network.buses.in_service, network.dc_buses.in_service]
        is_used = self.is_used & np.r_[in_service, network.buses.in_service]
        has_first = len(self.parts) == 1 or np.any(is_used & self.of_part(0))
        return list(range(0 if has_first else 1, len(self.parts)))

    def block(self, form: Any, injection: cp.Expression, part: int | None = None) -> relax.Block:
        """Return the energised network of a part, with its units and loads as one injection."""
        # A part of the grid is energised only if it has load, so each used bus is given some.
        inside = self.of_part(part)
        load = 1.0 * (self.is_used & inside)
        places = len(self.parts.of_place)
        fed = injection + load

        size = np.maximum(np.abs(self.low), np.abs(self.high)) + load
        reactive = np.r_[size[places:], np.zeros(2 * places - self.size)]
        return relax.formulate(
            _bare(self.study.network, load, inside[:places]),
            form,
            injection=(fed[:places], fed[places:]),
            largest_injection=np.hypot(size[:places], reactive),
        )


def _bare(network: relax.Network, load: Floats, inside: Flags) -> relax.Network:
    """Return some places of a network, with units that give nothing and a load by entry."""
    count = len(network.buses)
    places = len(inside)
    units = network.generators.keeping(inside[network.generators.bus])
    lines = network.dc_lines
    interfaces = network.interfaces
    is_whole = [
        inside[network.branches.from_bus[list(own.branches)]].all() for own in interfaces.terms
    ]
    return replace(
        network,
        buses=network.buses.replace(p_load=load[:count], q_load=load[places:]),
        dc_buses=network.dc_buses.replace(p_load=load[count:places]),
        generators=units.replace(
            p_min=0.0, p_max=0.0, q_min=0.0, q_max=0.0, window_min=-np.inf, window_max=np.inf
        ).without_curves(),
        dc_generators=network.dc_generators.replace(p_min=0.0, p_max=0.0),
        dc_lines=lines.keeping(inside[lines.from_bus]),
        interfaces=interfaces.only(np.flatnonzero(is_whole)),
    )
