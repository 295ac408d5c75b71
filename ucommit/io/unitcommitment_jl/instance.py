"""A study from an instance. One bus holds its balance, and its dc network adds the flow limits."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax import InputError
from ucommit.io.case_dictionary import BASE_MVA, one_bus
from ucommit.io.unitcommitment_jl.devices import Profile, battery_of, resources_of, storage_of
from ucommit.io.unitcommitment_jl.lines import read_transmission
from ucommit.io.unitcommitment_jl.records import Instance, Record
from ucommit.io.unitcommitment_jl.thermal import Thermal, units_of
from ucommit.study import MOST_HOURS, Floats, Study

_VERSIONS = ("0.1", "0.2", "0.3", "0.4")
_SECTIONS = {
    "SOURCE",
    "Parameters",
    "Buses",
    "Generators",
    "Storage units",
    "Price-sensitive loads",
    "Transmission lines",
    "Reserves",
    "Contingencies",
}
_ONE_BUS = (
    "The instance has no reactive data, and no flow limit in force, so all stands on one bus."
)
_DC_NETWORK = (
    "The instance has no ac data, so its dc network is the exact problem. The tables of the grid "
    "show one bus, which holds the balance of all."
)


@dataclass(frozen=True, eq=False)
class _Reserve:
    """The one spinning product: its name, its amount in MW, and a shortfall's price in $/MW."""

    product: str | None
    amount: Floats
    price: float


def read_instance(
    data: Mapping[str, Any], source: str, ignored: Collection[str], notes: list[str]
) -> Study:
    """Return the study of an instance.

    Args:
        ignored: Keys whose features cannot be modelled, and are to be left out.
    """
    instance = Instance(data, source, ignored, notes)
    instance.unread[""] = set(data) - _SECTIONS
    parameters = instance.section("Parameters")
    instance.hours, instance.steps_per_hour = _horizon(parameters)
    loads = {own.name: own.series("Load (MW)") for own in instance.records("Buses")}
    buses = {name: row for row, name in enumerate(loads)}
    load = np.reshape(list(loads.values()), (-1, instance.hours)).T

    def bus_of(record: Record) -> int:
        return buses[record.one_of("Bus", buses, "a bus")]

    reserve = _reserve(instance, parameters)
    thermal, profiles = _generators(instance, buses, reserve.product)
    for record in instance.records("Price-sensitive loads"):
        profiles.append((Profile.of_load(record), bus_of(record)))
    batteries = {
        own.name: (battery_of(own), bus_of(own)) for own in instance.records("Storage units")
    }
    places = {
        "unit_bus": np.array([bus_of(own.record) for own in thermal], int),
        "storage_bus": np.array([bus for _, bus in batteries.values()], int),
        "resource_bus": np.array([bus for _, bus in profiles], int),
    }
    transmission = read_transmission(instance, buses, load, places)
    resources = [*(own for own, _ in profiles), Profile.of_shedding(parameters, load)]
    curves = [own.curve() for own in thermal]
    instance.settle()
    if not thermal:
        raise InputError(f"{source}: it has no thermal unit, so there is nothing to commit.")
    ranges = [(own[0], own[-2]) for own in curves]
    network = one_bus(ranges, curves, source, [own.record.name for own in thermal])
    return Study(
        network=network,
        p_load=load.sum(axis=1, keepdims=True) / BASE_MVA,
        q_load=np.zeros((instance.hours, 1)),
        units=units_of(thermal),
        storage=storage_of({name: own for name, (own, _) in batteries.items()}),
        resources=resources_of(resources, instance.hours),
        reserve=reserve.amount / BASE_MVA,
        reserve_price=reserve.price * BASE_MVA,
        transmission=transmission,
        step_hours=1 / instance.steps_per_hour,
        source=source,
        notes=tuple(
            dict.fromkeys([*network.notes, *notes, _DC_NETWORK if transmission else _ONE_BUS])
        ),
    )


def _horizon(parameters: Record) -> tuple[int, int]:
    """Return the number of steps, and how many make an hour. The first formats name no version."""
    version = ".".join(str(parameters.get("Version", _VERSIONS[0])).split(".")[:2])
    if version not in _VERSIONS:
        raise parameters.refuse("Version", f"from {_VERSIONS[0]} to {_VERSIONS[-1]}")
    minutes = parameters.number("Time step (min)", 60, least=1)
    if minutes % 1 or 60 % minutes:
        raise parameters.refuse("Time step (min)", "a divisor of 60")
    if minutes != 60:
        parameters.instance.notes.append(
            f"Each hour of the result is one step of {minutes:g} minutes. As in UnitCommitment.jl, "
            "the costs and the ramps are those of a step."
        )
    keys = {"Time horizon (min)": 1, "Time (h)": 60, "Time horizon (h)": 60}
    key = next((own for own in keys if own in parameters.values), "Time horizon (h)")
    steps = parameters.number(key) * keys[key] / minutes
    if steps % 1 or not 0 < steps <= MOST_HOURS:
        raise parameters.refuse(key, f"from 1 to {MOST_HOURS} whole time steps")
    return int(steps), int(60 // minutes)


def _reserve(instance: Instance, parameters: Record) -> _Reserve:
    section = instance.section("Reserves")
    if "Spinning (MW)" in section.values:
        price = _shortfall_price(parameters, "Reserve shortfall penalty ($/MW)")
        return _Reserve("", section.series("Spinning (MW)").clip(0), price)
    reserve = _Reserve(None, np.zeros(instance.hours), np.inf)
    for record in instance.records("Reserves"):
        price = _shortfall_price(record, "Shortfall penalty ($/MW)")
        is_spinning = str(record.get("Type")).lower() == "spinning"
        if not (amount := record.series("Amount (MW)").clip(0)).any():
            continue
        if is_spinning and reserve.product is None:
            reserve = _Reserve(record.name, amount, price)
        else:
            record.cannot_model("Amount (MW)", "only one spinning reserve is modelled")
    return reserve


def _shortfall_price(record: Record, key: str) -> float:
    """A negative price, which is the format's default, forbids a shortfall."""
    price = record.constant(key, -1.0)
    return price if price >= 0 else np.inf


def _generators(
    instance: Instance, buses: Mapping[str, int], product: str | None
) -> tuple[list[Thermal], list[tuple[Profile, int]]]:
    """Return the thermal units, and the others with the rows of their buses."""
    thermal = []
    profiles = []
    for record in instance.records("Generators"):
        bus = buses[record.one_of("Bus", buses, "a bus")]
        kind = str(record.get("Type", "thermal")).lower()
        if kind == "profiled":
            profiles.append((Profile.of_unit(record), bus))
            continue
        if kind != "thermal":
            raise record.refuse("Type", "Thermal or Profiled")
        unit = Thermal.of(record, _is_eligible(record, product))
        if unit.is_profile:
            least, most = unit.outputs[[0, -1]]
            profiles.append((Profile(record.name, "renewable", least, most, unit.costs[0]), bus))
        else:
            thermal.append(unit)
    return thermal, profiles


def _is_eligible(unit: Record, product: str | None) -> bool:
    """Say whether a unit may hold the reserve. In the first formats it may, unless it says no."""
    products = unit.instance.section("Reserves").values
    eligible = unit.items("Reserve eligibility", [])
    if not all(isinstance(own, str) and own in products for own in eligible):
        raise unit.refuse("Reserve eligibility", "a list of the instance's reserves")
    provides = unit.constant("Provides spinning reserves?", True)
    return bool(provides) if product == "" else product in eligible
