"""Build a grid from nothing, in physical units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from relax.errors import InputError, require_choice, require_positive
from relax.network.curves import Curve
from relax.network.data import NetworkData, Origin
from relax.network.edit_log import logged
from relax.network.edits import typical_station
from relax.network.tables import Branches, Buses, BusType, Control, DcBuses, Generators

_DROOP_PERCENT = 5.0
_LIKE = ("area", "base_kv", "vm_min", "vm_max", "margin_below", "margin_above")


@dataclass(frozen=True, eq=False, repr=False)
class Building(NetworkData):
    """The edits of a :class:`relax.Network` that add one element. Buses are given by number."""

    @classmethod
    def empty(cls, base_mva: float = 100.0, name: str = "network") -> Self:
        """Return a network with no elements. ``base_mva`` should be near the size of its flows."""
        origin = Origin(name, is_built=True)
        return cls(base_mva, Buses.of(), Generators.of(), Branches.of(), origin=origin)

    @logged
    def add_bus(
        self,
        number: int | None = None,
        *,
        kv: float | None = None,
        vm_min_pu: float | None = None,
        vm_max_pu: float | None = None,
        name: str = "",
        like: int | None = None,
    ) -> Self:
        """Add an ac bus. Its number is by default the highest plus 1.

        Args:
            kv: Its nominal voltage, line to line.
            vm_min_pu, vm_max_pu: By default 0.9 and 1.1.
            like: A bus whose area, nominal voltage and limits are the defaults.
        """
        columns: dict[str, Any] = {}
        if like is not None:
            columns = {key: getattr(self.buses, key)[self._row_of_bus(like)] for key in _LIKE}
        elif kv is None:
            raise InputError(f"{self.origin.source}: a new bus needs kv, or like.")
        if kv is not None:
            require_positive("kv", kv)
        given = {"base_kv": kv, "vm_min": vm_min_pu, "vm_max": vm_max_pu}
        columns |= {key: value for key, value in given.items() if value is not None}
        buses = self.buses.append(1, name=name, **columns, **_numbered(number))
        return replace(self, buses=buses, origin=self._edited(f"bus {buses.id[-1]} added"))

    @logged
    def add_load(self, bus: int, *, p_mw: float, q_mvar: float = 0.0) -> Self:
        """Add to the constant-power load of a bus."""
        is_here = np.arange(len(self.buses)) == self._row_of_bus(bus)
        buses = self.buses.replace(
            p_load=self.buses.p_load + np.where(is_here, p_mw / self.base_mva, 0.0),
            q_load=self.buses.q_load + np.where(is_here, q_mvar / self.base_mva, 0.0),
        )
        return replace(self, buses=buses, origin=self._edited(f"load added at bus {bus}"))

    @logged
    def add_line(
        self,
        from_bus: int,
        to_bus: int,
        *,
        r_ohm: float,
        x_ohm: float,
        b_microsiemens: float = 0.0,
        rating_mva: float | None = None,
        rating_ka: float | None = None,
        name: str = "",
    ) -> Self:
        """Add an ac line, with its total impedance and charging, and a rating in MVA or in kA."""
        ends = [self._row_of_bus(from_bus), self._row_of_bus(to_bus)]
        kv = self._common_kv(self.buses, ends)
        if rating_mva is not None and rating_ka is not None:
            raise InputError(f"{self.origin.source}: give rating_mva or rating_ka, not both.")
        if rating_ka is not None:
            rating_mva = np.sqrt(3) * kv * rating_ka
        rating = np.inf if rating_mva is None else rating_mva / self.base_mva
        ohms = kv**2 / self.base_mva
        branches = self.branches.append(
            1,
            name=name,
            from_bus=ends[0],
            to_bus=ends[1],
            r=r_ohm / ohms,
            x=x_ohm / ohms,
            b=b_microsiemens * 1e-6 * ohms,
            rates_current=rating_ka is not None,
            rating=rating,
            emergency_rating=rating,
        )
        origin = self._edited(f"line added from bus {from_bus} to bus {to_bus}")
        return replace(self, branches=branches, origin=origin)

    @logged
    def add_transformer(
        self,
        from_bus: int,
        to_bus: int,
        *,
        rating_mva: float,
        x_percent: float,
        r_percent: float = 0.0,
        from_kv: float | None = None,
        to_kv: float | None = None,
        shift_deg: float = 0.0,
        iron_loss_kw: float = 0.0,
        name: str = "",
    ) -> Self:
        """Add a transformer of two windings.

        Args:
            x_percent, r_percent: Its impedance, on its own rating and its own voltages.
            from_kv, to_kv: The voltages of its windings at their taps. By default the buses'.
            shift_deg: The angle by which the to side lags at no load.
            iron_loss_kw: The loss at the voltage of the from winding, where it is drawn.
        """
        require_positive("rating_mva", rating_mva)
        ends = [self._row_of_bus(from_bus), self._row_of_bus(to_bus)]
        ratios = []
        for option, kv, row in zip(("from_kv", "to_kv"), (from_kv, to_kv), ends, strict=True):
            if kv is not None:
                require_positive(option, kv)
            ratios.append(1.0 if kv is None else kv / self._common_kv(self.buses, [row]))
        rating = rating_mva / self.base_mva
        per_percent = ratios[1] ** 2 / rating / 100
        branches = self.branches.append(
            1,
            name=name,
            from_bus=ends[0],
            to_bus=ends[1],
            r=r_percent * per_percent,
            x=x_percent * per_percent,
            tap=ratios[0] / ratios[1],
            shift=np.radians(shift_deg),
            g_from=iron_loss_kw / 1000 / self.base_mva / ratios[0] ** 2,
            rating=rating,
            emergency_rating=rating,
        )
        origin = self._edited(f"transformer added from bus {from_bus} to bus {to_bus}")
        return replace(self, branches=branches, origin=origin)

    @logged
    def add_generator(
        self,
        bus: int,
        *,
        max_mw: float,
        min_mw: float = 0.0,
        max_mvar: float = 0.0,
        min_mvar: float | None = None,
        price: float = 0.0,
        responds: bool = True,
        p_mw: float = 0.0,
        vm_pu: float | None = None,
        reference: bool = False,
        name: str = "",
    ) -> Self:
        """Add a generator, with a price in $/MWh.

        Args:
            max_mvar, min_mvar: By default the minimum is minus the maximum. With neither, it has
                no reactive limits if it holds a voltage, and no reactive power otherwise.
            responds: It takes part in AGC, with the other units' share per MW of capacity.
            p_mw, vm_pu: Its set points in a power flow. With ``vm_pu`` it holds its bus's voltage.
            reference: Its bus is the reference of the angles, and it holds the voltage there.
        """
        units = self.generators
        mva = self.base_mva
        row = self._row_of_bus(bus)
        holds = reference or vm_pu is not None
        if vm_pu is not None:
            require_positive("vm_pu", vm_pu)
        if holds and max_mvar == 0 and min_mvar is None:
            max_mvar = np.inf
        sized = units.in_service & np.isfinite(units.p_max) & (units.p_max > 0)
        share = units.participation[sized].sum() / units.p_max[sized].sum() if sized.any() else 1.0
        capacity = max_mw / mva if max_mw < np.inf else units.p_max[sized].max(initial=1.0)
        generators = units.append(
            1,
            name=name,
            bus=row,
            p=p_mw / mva,
            vm=vm_pu or self.buses.vm[row],
            p_min=min_mw / mva,
            p_max=max_mw / mva,
            q_min=(-max_mvar if min_mvar is None else min_mvar) / mva,
            q_max=max_mvar / mva,
            participation=responds * (share or 1.0) * max(capacity, 0.0),
            p_cost=Curve((0.0, price * mva)),
        )
        types = self.buses.type.copy()
        if holds:
            types[row] = max(types[row], BusType.REFERENCE if reference else BusType.VOLTAGE)
        origin = self._edited(f"generator added at bus {bus}")
        buses = self.buses.replace(type=types)
        return replace(self, buses=buses, generators=generators, origin=origin)

    @logged
    def add_dc_bus(
        self,
        number: int | None = None,
        *,
        kv: float,
        vm_min_pu: float = 0.9,
        vm_max_pu: float = 1.1,
        load_mw: float = 0.0,
        name: str = "",
    ) -> Self:
        """Add a dc bus, with its nominal voltage from pole to ground. Dc buses number apart."""
        require_positive("kv", kv)
        buses = self.dc_buses.append(
            1,
            name=name,
            base_kv=kv,
            vm_min=vm_min_pu,
            vm_max=vm_max_pu,
            p_load=load_mw / self.base_mva,
            **_numbered(number),
        )
        return replace(self, dc_buses=buses, origin=self._edited(f"dc bus {buses.id[-1]} added"))

    @logged
    def add_dc_branch(
        self,
        from_bus: int,
        to_bus: int,
        *,
        r_ohm: float,
        rating_mw: float = np.inf,
        poles: int = 2,
        name: str = "",
    ) -> Self:
        """Add a branch between two dc buses, with the resistance of one pole."""
        ends = [self._row_of_bus(number, self.dc_buses) for number in (from_bus, to_bus)]
        branches = self.dc_branches.append(
            1,
            name=name,
            from_bus=ends[0],
            to_bus=ends[1],
            r=r_ohm * self.base_mva / self._common_kv(self.dc_buses, ends) ** 2,
            poles=poles,
            rating=rating_mw / self.base_mva,
            emergency_rating=rating_mw / self.base_mva,
        )
        origin = self._edited(f"dc branch added from dc bus {from_bus} to dc bus {to_bus}")
        return replace(self, dc_branches=branches, origin=origin)

    @logged
    def add_converter(
        self,
        bus: int,
        dc_bus: int,
        *,
        rating_mw: float,
        p_mw: float = 0.0,
        q_mvar: float = 0.0,
        dc_vm_pu: float | None = None,
        vm_pu: float | None = None,
        control: str | None = None,
        droop_percent: float | None = None,
        loss_percent: float = 1.0,
        name: str = "",
    ) -> Self:
        """Add a VSC station like those of :meth:`add_hvdc_link`.

        Args:
            p_mw, q_mvar: What it injects into the ac bus in a power flow.
            dc_vm_pu, vm_pu: It holds this dc voltage instead of ``p_mw``, and this ac voltage
                instead of ``q_mvar``.
            control: What it holds on the dc side: its ``"power"``, the ``"voltage"``, or a
                ``"droop"`` between the two. By default it is the one that its other arguments name.
            droop_percent: The rise of the dc voltage at which it takes its whole rating more out of
                the dc grid, from ``p_mw`` at ``dc_vm_pu``. By default it is 5.
        """
        require_positive("rating_mw", rating_mw)
        implied = "power" if dc_vm_pu is None else "voltage"
        control = control or (implied if droop_percent is None else "droop")
        require_choice("control", control, ("power", "voltage", "droop"))
        if droop_percent is not None:
            require_positive("droop_percent", droop_percent)
            require_choice("With droop_percent, control", control, ("droop",))
        rating = rating_mw / self.base_mva
        has_droop = control == "droop"
        converters = self.converters.append(
            1,
            name=name,
            bus=self._row_of_bus(bus),
            dc_bus=self._row_of_bus(dc_bus, self.dc_buses),
            dc_control=Control[control.upper()],
            dc_droop=has_droop * (droop_percent or _DROOP_PERCENT) / 100 / rating,
            p_droop_set=has_droop * p_mw / self.base_mva,
            ac_control=Control.POWER if vm_pu is None else Control.VOLTAGE,
            p_set=p_mw / self.base_mva,
            q_set=q_mvar / self.base_mva,
            dc_vm_set=dc_vm_pu or 1.0,
            vm_set=vm_pu or 1.0,
            **typical_station(rating, loss_percent / 100),
        )
        origin = self._edited(f"converter added between bus {bus} and dc bus {dc_bus}")
        return replace(self, converters=converters, origin=origin)

    def _common_kv(self, buses: Buses | DcBuses, rows: list[int]) -> float:
        """Return the nominal voltage of some buses, by which ohms become per unit."""
        kv = buses.base_kv[rows]
        if kv.min() <= 0 or not np.isclose(kv, kv[0]).all():
            voltages = " and ".join(
                f"{buses.noun} {buses.id[row]} has {buses.base_kv[row]:g} kV" for row in rows
            )
            raise InputError(
                f"{self.origin.source}: {voltages}. This element needs one nominal voltage above 0."
            )
        return float(kv[0])

    def _row_of_bus(self, number: int, buses: Buses | DcBuses | None = None) -> int:
        buses = self.buses if buses is None else buses
        rows = np.flatnonzero(buses.id == number)
        if not rows.size:
            raise InputError(f"{self.origin.source}: there is no {buses.noun} {number}.")
        return int(rows[0])

    def _edited(self, description: str, **case_options: Any) -> Origin:
        return replace(
            self.origin,
            edits=(*self.origin.edits, description),
            case_options={**self.origin.case_options, **case_options},
        )


def _numbered(number: int | None) -> dict[str, Any]:
    """Return the ``id`` column of a new bus, unless it is to be numbered on."""
    if number is not None and not isinstance(number, Integral):
        raise InputError(f"A bus number is a whole number, not {number!r}. Give text as name.")
    return {} if number is None else {"id": number}
