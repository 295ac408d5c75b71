"""One frozen table of arrays per kind of element.

Quantities are per unit on the system base and angles are radians. A column that names a bus holds
its row in the bus table, not its number. An absent limit is infinite. Rows that are out of service
stay in place, so a row is always the same element as in the file.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relax.arrays import Flags, Floats, Ints
from relax.network.curves import Curve

Curves = NDArray[np.object_]
Labels = NDArray[np.object_]


class BusType(IntEnum):
    """MATPOWER's bus types. They matter to the angle reference and to a plain power flow."""

    LOAD = 1
    VOLTAGE = 2
    REFERENCE = 3


class Control(IntEnum):
    """What a converter or a dc generator holds on one of its sides."""

    POWER = 1
    VOLTAGE = 2
    DROOP = 3
    #: Droop on the power at the converter's ac node, instead of on its dc power.
    AC_POWER_DROOP = 4


class Role(IntEnum):
    """What a generator does in the power flow of the tool that its file comes from."""

    #: It holds the voltage, unless its bus is a load bus.
    BY_BUS = 0
    #: It gives its scheduled reactive power, even beside units that hold the voltage.
    POWER = 1
    SWING = 2


def column(default: object) -> Any:
    """Declare a column. The default's type is the column's type."""
    return field(default=default)


def _frozen(values: object, default: object, length: int) -> NDArray[Any]:
    array = np.empty(length, object if isinstance(default, str) else np.asarray(default).dtype)
    array[:] = values
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Read-only columns of equal length.

    Attributes:
        id: The number users know the element by: a bus number, else the row counted from 1.
        line: The line of the source file, or 0 for an element that an edit added.
        name: What the source calls it, if anything.
        source_table, source_index: Where it is in a source of several tables, such as line 3.
        is_internal: It is only a part of another element's model, and so is no outage.
    """

    noun: ClassVar[str]

    id: Ints = column(0)
    line: Ints = column(0)
    in_service: Flags = column(True)
    name: Labels = column("")
    source_table: Labels = column("")
    source_index: Ints = column(0)
    is_internal: Flags = column(False)

    @classmethod
    def of(cls, length: int = 0, **columns: object) -> Self:
        """Build ``length`` rows. Scalars repeat, and columns left out take their defaults."""
        defaults = {f.name: f.default for f in fields(cls)}
        values = defaults | {"id": np.arange(1, length + 1)} | columns
        return cls(**{name: _frozen(v, defaults[name], length) for name, v in values.items()})

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return every column by name."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def replace(self, **columns: object) -> Self:
        """Return the table with some columns changed. The others are shared, not copied."""
        kept = self.columns()
        defaults = self.__dataclass_fields__
        changed = {k: _frozen(v, defaults[k].default, len(self)) for k, v in columns.items()}
        return type(self)(**(kept | changed))

    def keeping(self, alive: Flags) -> Self:
        """Return the table with only the flagged rows left in service."""
        unchanged = np.all(alive | ~self.in_service)
        return self if unchanged else self.replace(in_service=self.in_service & alive)

    def without(self, rows: ArrayLike) -> Self:
        """Return the table with some rows, counted from 0, out of service."""
        alive = np.ones(len(self), bool)
        alive[np.asarray(rows, int)] = False
        return self.keeping(alive)

    def only(self, rows: Ints) -> Self:
        """Return a table of some of the rows."""
        return self.of(len(rows), **{name: values[rows] for name, values in self.columns().items()})

    def append(self, length: int, **columns: object) -> Self:
        """Return the table with new rows, numbered on from the highest id."""
        columns.setdefault("id", self.id.max(initial=0) + np.arange(1, length + 1))
        added = self.of(length, **columns).columns()
        joined = {k: np.concatenate([v, added[k]]) for k, v in self.columns().items()}
        return self.of(len(self) + length, **joined)

    def __len__(self) -> int:
        return len(self.id)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows>"


@dataclass(frozen=True, eq=False, repr=False)
class Buses(Table):
    """Ac buses. A shunt draws ``(g_shunt - j b_shunt) vm²``; ``vm`` and ``va`` are start values.

    After an outage the voltage range widens by ``margin_below`` and ``margin_above``. The
    objective includes ``vm_weight·(vm - 1)²``.
    """

    noun = "bus"

    type: Ints = column(1)
    area: Ints = column(1)
    zone: Ints = column(1)
    owner: Ints = column(1)
    base_kv: Floats = column(0.0)
    p_load: Floats = column(0.0)
    q_load: Floats = column(0.0)
    g_shunt: Floats = column(0.0)
    b_shunt: Floats = column(0.0)
    vm: Floats = column(1.0)
    va: Floats = column(0.0)
    vm_min: Floats = column(0.9)
    vm_max: Floats = column(1.1)
    margin_below: Floats = column(0.0)
    margin_above: Floats = column(0.0)
    vm_weight: Floats = column(0.0)

    @property
    def emergency_vm(self) -> tuple[Floats, Floats]:
        """The lowest and the highest voltage after an outage."""
        return self.vm_min - self.margin_below, self.vm_max + self.margin_above


@dataclass(frozen=True, eq=False, repr=False)
class Generators(Table):
    """Ac generators. ``p``, ``q`` and ``vm`` are set points; ``participation`` is the AGC share.

    ``label`` tells apart the units of one bus in a PSS/E file. ``s_max`` limits apparent power.
    A unit with a ``q_per_p`` other than zero keeps ``q = q_per_p·p``, and holds no voltage.
    One that ``is_frozen`` keeps its reactive power after an outage, instead of its voltage.
    A sloped capability curve requires, in the intact state alone, that
    ``curve_q_min + curve_slope_below·p ≤ q ≤ curve_q_max + curve_slope_above·p``.
    The window narrows the active power of the intact state alone, as a ramp limit does. The costs
    of a start-up and a shut-down, in $, matter only to commitment.

    In the power flow of a file's own tool, a unit may hold ``vm`` at the row ``remote_bus``, which
    is -1 for its own bus. Plants that hold one bus share their changes by ``q_share``.
    """

    noun = "generator"

    label: Labels = column("")
    bus: Ints = column(0)
    p: Floats = column(0.0)
    q: Floats = column(0.0)
    vm: Floats = column(1.0)
    p_min: Floats = column(0.0)
    p_max: Floats = column(np.inf)
    q_min: Floats = column(-np.inf)
    q_max: Floats = column(np.inf)
    s_max: Floats = column(np.inf)
    q_per_p: Floats = column(0.0)
    window_min: Floats = column(-np.inf)
    window_max: Floats = column(np.inf)
    startup_cost: Floats = column(0.0)
    shutdown_cost: Floats = column(0.0)
    participation: Floats = column(0.0)
    role: Ints = column(0)
    remote_bus: Ints = column(-1)
    q_share: Floats = column(1.0)
    is_frozen: Flags = column(False)
    p_cost: Curves = column(Curve())
    q_cost: Curves = column(Curve())
    curve_q_min: Floats = column(-np.inf)
    curve_q_max: Floats = column(np.inf)
    curve_slope_below: Floats = column(0.0)
    curve_slope_above: Floats = column(0.0)

    @property
    def has_curve(self) -> Flags:
        """Which have a sloped capability curve."""
        return np.isfinite(self.curve_q_min) | np.isfinite(self.curve_q_max)

    @property
    def is_dispatchable_load(self) -> Flags:
        """Which are loads: those of a table of loads, and MATPOWER's with ``p_min < p_max = 0``."""
        is_matpower_load = np.isin(self.source_table, ("", "gen")) & (self.p_min < 0)
        is_load = (is_matpower_load & (self.p_max == 0)) | (self.source_table == "load")
        return is_load & ~self.is_internal

    def without_curves(self, rows: Flags | bool = True) -> Self:
        """Return the table in which some units, by default all, have only their box limits."""
        return self.replace(
            curve_q_min=np.where(rows, -np.inf, self.curve_q_min),
            curve_q_max=np.where(rows, np.inf, self.curve_q_max),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Table):
    """Lines and transformers: an ideal ratio ``tap·exp(j shift)`` at the from end, then a pi.

    ``b`` is the total charging. Ratings limit the apparent power at both ends, and the angle
    limits apply to ``va[from_bus] - va[to_bus]``.

    Attributes:
        label: The circuit's name in a PSS/E file.
        g_from, b_from, g_to, b_to: Shunts at the two buses that are switched with the branch.
        rates_current: The ratings hold at 1 pu, and scale with the voltage at each end.
        nominal_rating: What the intact loading is given against where no rating limits it.
    """

    noun = "branch"

    label: Labels = column("")
    from_bus: Ints = column(0)
    to_bus: Ints = column(0)
    r: Floats = column(0.0)
    x: Floats = column(0.0)
    b: Floats = column(0.0)
    tap: Floats = column(1.0)
    shift: Floats = column(0.0)
    g_from: Floats = column(0.0)
    b_from: Floats = column(0.0)
    g_to: Floats = column(0.0)
    b_to: Floats = column(0.0)
    rates_current: Flags = column(False)
    rating: Floats = column(np.inf)
    emergency_rating: Floats = column(np.inf)
    angle_min: Floats = column(-np.inf)
    angle_max: Floats = column(np.inf)
    nominal_rating: Floats = column(np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Taps(Table):
    """The branches whose ratio or shift is a control. Each row has the id of its branch.

    A value with a step above zero is its minimum plus a whole number of steps. The branch's
    ``g_from`` and ``b_from`` are those at its own ``tap``, and lie behind the variable one.
    """

    noun = "tap of branch"

    branch: Ints = column(0)
    tap_min: Floats = column(1.0)
    tap_max: Floats = column(1.0)
    tap_step: Floats = column(0.0)
    shift_min: Floats = column(0.0)
    shift_max: Floats = column(0.0)
    shift_step: Floats = column(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class SwitchedShunts(Table):
    """Shunts that inject ``b vm²``. With ``b_step``, ``b`` is whole steps above its minimum."""

    noun = "switched shunt"

    bus: Ints = column(0)
    b: Floats = column(0.0)
    b_min: Floats = column(0.0)
    b_max: Floats = column(0.0)
    b_step: Floats = column(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class DcLines(Table):
    """MATPOWER's point-to-point links.

    A link draws ``p`` at the from bus and delivers ``p - loss_fixed - loss_linear·p``. Each end
    injects its own reactive power. The ends have the ``role`` that a generator would.
    """

    noun = "dc line"

    from_bus: Ints = column(0)
    to_bus: Ints = column(0)
    p: Floats = column(0.0)
    q_from: Floats = column(0.0)
    q_to: Floats = column(0.0)
    vm_from: Floats = column(1.0)
    vm_to: Floats = column(1.0)
    p_min: Floats = column(0.0)
    p_max: Floats = column(0.0)
    q_from_min: Floats = column(0.0)
    q_from_max: Floats = column(0.0)
    q_to_min: Floats = column(0.0)
    q_to_max: Floats = column(0.0)
    loss_fixed: Floats = column(0.0)
    loss_linear: Floats = column(0.0)
    role: Ints = column(0)
    p_cost: Curves = column(Curve())


@dataclass(frozen=True, eq=False, repr=False)
class DcBuses(Table):
    """Dc buses, numbered independently of the ac buses. ``vm`` is a start value."""

    noun = "dc bus"

    base_kv: Floats = column(0.0)
    p_load: Floats = column(0.0)
    vm: Floats = column(1.0)
    vm_min: Floats = column(0.9)
    vm_max: Floats = column(1.1)


@dataclass(frozen=True, eq=False, repr=False)
class DcBranches(Table):
    """Dc branches. ``r`` is per pole; ratings limit the power of all poles at both ends."""

    noun = "dc branch"

    from_bus: Ints = column(0)
    to_bus: Ints = column(0)
    r: Floats = column(0.0)
    poles: Ints = column(2)
    rating: Floats = column(np.inf)
    emergency_rating: Floats = column(np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class DcGenerators(Table):
    """Sources on dc buses. ``droop`` is the fall in voltage per unit of extra power."""

    noun = "dc generator"

    dc_bus: Ints = column(0)
    p: Floats = column(0.0)
    vm: Floats = column(1.0)
    p_min: Floats = column(0.0)
    p_max: Floats = column(np.inf)
    control: Ints = column(1)
    droop: Floats = column(0.0)
    p_cost: Curves = column(Curve())


@dataclass(frozen=True, eq=False, repr=False)
class Converters(Table):
    """Converter stations: ac bus, transformer, filter, reactor, converter, dc bus.

    The limits on ``p``, ``q``, ``s``, ``vm`` and current apply at the converter's own ac node, with
    power counted into the converter. It loses ``loss_a + loss_b·I + loss_c·I²``.

    Attributes:
        p_set, q_set: Power injected into the ac bus.
        dc_droop: Rise in dc voltage per unit of extra power taken out of the dc grid.
        p_droop_set: Power into the converter at ``dc_vm_set``, on the side that the droop acts on.
        ac_droop_gain: Extra reactive power drawn per unit of voltage above ``vm_set``.
        modulation_max: In the intact state, its ``vm`` is at most this times the dc voltage.
        has_q_capability: In the intact state, it gives at most ``vm_max·(vm_max - vm_filter)·|B|``
            of reactive power, with ``B`` the susceptance of its reactor.
    """

    noun = "converter"

    bus: Ints = column(0)
    dc_bus: Ints = column(0)
    is_lcc: Flags = column(False)
    has_transformer: Flags = column(False)
    transformer_r: Floats = column(0.0)
    transformer_x: Floats = column(0.0)
    tap: Floats = column(1.0)
    filter_b: Floats = column(0.0)
    has_reactor: Flags = column(False)
    reactor_r: Floats = column(0.0)
    reactor_x: Floats = column(0.0)
    loss_a: Floats = column(0.0)
    loss_b: Floats = column(0.0)
    loss_c: Floats = column(0.0)
    vm_min: Floats = column(0.9)
    vm_max: Floats = column(1.1)
    current_max: Floats = column(0.0)
    s_max: Floats = column(np.inf)
    p_min: Floats = column(0.0)
    p_max: Floats = column(0.0)
    q_min: Floats = column(0.0)
    q_max: Floats = column(0.0)
    dc_control: Ints = column(1)
    ac_control: Ints = column(1)
    p_set: Floats = column(0.0)
    q_set: Floats = column(0.0)
    vm_set: Floats = column(1.0)
    dc_vm_set: Floats = column(1.0)
    dc_droop: Floats = column(0.0)
    p_droop_set: Floats = column(0.0)
    ac_droop_gain: Floats = column(0.0)
    modulation_max: Floats = column(np.inf)
    has_q_capability: Flags = column(False)

    @cached_property
    def rating(self) -> Floats:
        """The larger of the two active power limits, in size."""
        return np.maximum(np.abs(self.p_min), np.abs(self.p_max))


#: The filter node may exceed the converter's voltage limits by this factor, both ways.
FILTER_VOLTAGE_MARGIN = 1.2
