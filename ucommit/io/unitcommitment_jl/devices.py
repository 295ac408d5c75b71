"""The profiled units, the price-sensitive loads and the storage units of an instance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ucommit.io.case_dictionary import BASE_MVA
from ucommit.io.unitcommitment_jl.records import Record
from ucommit.study import SHEDDING, Floats, Resources, Storage

#: The format's default, in $/MW.
_SHEDDING_PRICE = 1000.0
#: The features that a battery here has none of, and whether the format requires each key.
_ABSENT = {
    "Minimum level (MWh)": 0.0,
    "Charge cost ($/MW)": None,
    "Discharge cost ($/MW)": None,
    "Loss factor": 0.0,
    "Minimum charge rate (MW)": 0.0,
    "Minimum discharge rate (MW)": 0.0,
}


@dataclass(frozen=True, eq=False)
class Profile:
    """An injection that lies in a range in each hour, in MW, at a price in $/MWh."""

    name: str
    kind: str
    lower: Floats
    upper: Floats
    price: Floats

    @classmethod
    def of_unit(cls, record: Record) -> Profile:
        """Read a profiled unit."""
        lower = record.series("Minimum power (MW)", 0.0)
        upper = record.series("Maximum power (MW)")
        if np.any(lower > upper):
            raise record.refuse("Maximum power (MW)", "at least the minimum")
        return cls(record.name, "renewable", lower, upper, record.series("Cost ($/MW)"))

    @classmethod
    def of_load(cls, record: Record) -> Profile:
        """Read a price-sensitive load, whose revenue is a negative cost."""
        demand = record.amounts("Demand (MW)")
        return cls(record.name, "load", -demand, 0 * demand, record.series("Revenue ($/MW)"))

    @classmethod
    def of_shedding(cls, parameters: Record, load: Floats) -> Profile:
        """Return the shedding of all buses together, given their load by hour and bus in MW."""
        most = load.clip(0).sum(axis=1)
        price = parameters.amounts("Power balance penalty ($/MW)", _SHEDDING_PRICE)
        return cls(SHEDDING, SHEDDING, 0 * most, most, price)


def resources_of(profiles: list[Profile], hours: int) -> Resources:
    """Put some profiles on the one bus."""
    lower, upper, price = (
        np.reshape([getattr(own, name) for own in profiles], (-1, hours)).T
        for name in ("lower", "upper", "price")
    )
    return Resources.certain(
        [own.name for own in profiles],
        [own.kind for own in profiles],
        lower / BASE_MVA,
        upper / BASE_MVA,
        price * BASE_MVA,
    )


def battery_of(record: Record) -> list[float]:
    """Return the numbers of a storage unit, in the order of the fields of :class:`Storage`."""
    for key, default in _ABSENT.items():
        if record.series(key, default).any():
            record.cannot_model(key, "a battery here has none")
    if record.series("Allow simultaneous charging and discharging", True).any():
        record.instance.notes.append("No battery charges and discharges in the same hour.")
    capacity = record.constant("Maximum level (MWh)")
    rates = [record.constant(f"Maximum {way} rate (MW)") for way in ("charge", "discharge")]
    if rates[0] != rates[1]:
        record.cannot_model("Maximum discharge rate (MW)", "a battery has the lower rate both ways")
    if record.number("Last period maximum level (MWh)", capacity) < capacity:
        record.cannot_model("Last period maximum level (MWh)", "a battery may end full")
    if min(rates) < 0:
        raise record.refuse("Maximum charge rate (MW)", "0 or more, both ways")
    levels = []
    for key in ("Initial level (MWh)", "Last period minimum level (MWh)"):
        levels.append(record.number(key, 0.0, least=0))
        if levels[-1] > capacity:
            raise record.refuse(key, "at most the maximum level")
    efficiencies = []
    for key in ("Charge efficiency", "Discharge efficiency"):
        efficiencies.append(record.constant(key, 1.0))
        if not 0 < efficiencies[-1] <= 1:
            raise record.refuse(key, "above 0 and at most 1")
    energies = [own * record.instance.steps_per_hour for own in (capacity, *levels)]
    return [*(own / BASE_MVA for own in (min(rates), *energies)), *efficiencies]


def storage_of(batteries: dict[str, list[float]]) -> Storage:
    """Put some batteries on the one bus."""
    columns = np.reshape(list(batteries.values()), (-1, 6)).T
    return Storage(list(batteries), np.zeros(len(batteries), int), *columns)
