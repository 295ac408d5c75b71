"""The rows of ``gen.csv``: which are committed, what they cost, and how they may move."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relax import InputError, Network
from relax.extension import Sheet
from ucommit.io.rts_gmlc.folder import Folder
from ucommit.io.settings import refuse_any
from ucommit.io.tables import read_storage, read_units
from ucommit.study import Flags, Floats, Ints, Storage, Units

#: The parameters that make a plant follow a series.
AVAILABLE = ("PMax MW", "Natural_Inflow")
_CURVE_POINTS = 5
_STARTS = ("Hot", "Warm", "Cold")


@dataclass(frozen=True, eq=False)
class Plants:
    """The table, with the part that each row plays."""

    folder: Folder
    sheet: Sheet

    @cached_property
    def names(self) -> list[str]:
        """Each row's ``GEN UID``."""
        return self.sheet.texts("GEN UID")

    @cached_property
    def kinds(self) -> list[str]:
        """Each row's ``Unit Type``, in lower case."""
        return [kind.lower() for kind in self.sheet.texts("Unit Type")]

    @cached_property
    def follows_series(self) -> Flags:
        """Which rows are renewables."""
        has_series = self.folder.has_series
        return np.array(
            [any(has_series(name, own) for own in AVAILABLE) for name in self.names], bool
        )

    @cached_property
    def is_thermal(self) -> Flags:
        """Which rows are committed."""
        is_battery = np.array(self.kinds) == "storage"
        return ~self.follows_series & ~is_battery & (self.sheet.numbers("PMax MW") > 0)

    @cached_property
    def generators(self) -> Ints:
        """The rows that are generators of the network: those, and all that have reactive power."""
        limits = self.sheet.numbers("QMin MVAR"), self.sheet.numbers("QMax MVAR")
        return np.flatnonzero(self.is_thermal | np.any(limits, axis=0))

    def cost_points(self, row: int) -> list[float]:
        """Return a unit's cost curve as MW and $/h in turn. Heat rates are in Btu/kWh."""
        if not self.is_thermal[row]:
            return [0.0, 0.0, 1.0, 0.0]
        shares, rates = (own[:, row] for own in self._heat_curve)
        is_given = ~np.isnan(shares + rates)
        power = shares[is_given] * self._numbers["most"][row]
        if len(power) < 2 or np.any(np.diff(power) <= 0):
            raise InputError(
                f"{self.sheet.place(row)}: its output points must be two or more, rising."
            )
        fuel = np.cumsum(rates[is_given] * np.diff(power, prepend=0.0)) / 1000
        cost = self._numbers["fuel price"][row] * fuel + self._numbers["variable"][row] * power
        return np.c_[power, cost].ravel().tolist()

    def units(self, network: Network) -> Units:
        """Return the generators' data. A row that is not committed always runs."""
        sheet = self.sheet
        rows = self.generators
        is_thermal = self.is_thermal[rows]
        min_up, min_down = (
            np.ceil(sheet.numbers(f"Min {name} Time Hr")).clip(1) for name in ("Up", "Down")
        )
        ramp = np.where(is_thermal, 60 * sheet.numbers("Ramp Rate MW/Min")[rows], np.inf)
        leap = np.where(is_thermal, sheet.numbers("PMin MW")[rows], np.inf)
        starts = [self._starts(row, int(min_down[row])) for row in rows.tolist()]
        table = {
            "generator": np.arange(len(rows)) + 1,
            "startup_cost": [own[0][1] for own in starts],
            "shutdown_cost": is_thermal * sheet.numbers("Non Fuel Shutdown Cost $", 0.0)[rows],
            "ramp_up_mw": ramp,
            "ramp_down_mw": ramp,
            "startup_ramp_mw": leap,
            "shutdown_ramp_mw": leap,
            "min_up_h": min_up[rows],
            "min_down_h": min_down[rows],
            "must_run": 1 * (~is_thermal | (np.array(self.kinds)[rows] == "nuclear")),
        }
        own = replace(Sheet.of(table, sheet.source), lines=[sheet.lines[row] for row in rows])
        cold = [(k, lag, cost) for k, steps in enumerate(starts) for lag, cost in steps[1:]]
        return replace(read_units(own, network), cold_starts=tuple(cold))

    def batteries(self, network: Network) -> Storage:
        """Return the batteries. Each ends with no less than it starts with."""
        rows = np.flatnonzero(np.array(self.kinds) == "storage")
        names = [self.names[row] for row in rows]
        volumes = self.folder.table("storage", "GEN UID")
        owners = volumes.texts("GEN UID")
        refuse_any(
            self.sheet,
            np.isin(self.names, names) & ~np.isin(self.names, owners),
            "this battery has no row in storage.csv",
        )
        own = [owners.index(name) for name in names]
        one_way = np.sqrt(self.sheet.numbers("Storage Roundtrip Efficiency", 100.0)[rows] / 100)
        initial = 1000 * volumes.numbers("Initial Volume GWh")[own]
        table = {
            "name": names,
            "bus": self.sheet.numbers("Bus ID")[rows],
            "power_mw": self.sheet.numbers("PMax MW")[rows],
            "capacity_mwh": 1000 * volumes.numbers("Max Volume GWh")[own],
            "initial_mwh": initial,
            "final_mwh": initial,
            "charge_efficiency": one_way,
            "discharge_efficiency": one_way,
        }
        lines = [self.sheet.lines[row] for row in rows]
        return read_storage(replace(Sheet.of(table, self.sheet.source), lines=lines), network)

    def _starts(self, row: int, min_down: int) -> list[tuple[int, float]]:
        """Return what a start costs after at least so many hours off, the warmest first."""
        if not self.is_thermal[row]:
            return [(min_down, 0.0)]
        after, cost = (own[:, row] for own in self._start_data)
        lags = np.maximum(np.ceil(after), min_down)
        lags[0] = min_down
        # A unit with no time to cool in has only its coldest start.
        lags = lags if np.ptp(after) else np.full(len(lags), min_down)
        return sorted(dict(zip(lags.astype(int).tolist(), cost.tolist(), strict=True)).items())

    @cached_property
    def _start_data(self) -> tuple[Floats, Floats]:
        numbers = self.sheet.numbers
        after = np.array([numbers(f"Start Time {name} Hr") for name in _STARTS])
        heat = np.array([numbers(f"Start Heat {name} MBTU") for name in _STARTS])
        return after, heat * self._numbers["fuel price"] + numbers("Non Fuel Start Cost $", 0.0)

    @cached_property
    def _heat_curve(self) -> tuple[Floats, Floats]:
        rates = ["HR_avg_0", *(f"HR_incr_{k}" for k in range(1, _CURVE_POINTS))]
        shares = [f"Output_pct_{k}" for k in range(_CURVE_POINTS)]
        first, second = (
            np.array([self.sheet.numbers(name, np.nan) for name in own]) for own in (shares, rates)
        )
        return first, second

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        return {
            "most": self.sheet.numbers("PMax MW"),
            "fuel price": self.sheet.numbers("Fuel Price $/MMBTU"),
            "variable": self.sheet.numbers("VOM", 0.0),
        }
