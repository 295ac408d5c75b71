"""The thermal units of an instance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ucommit.io.case_dictionary import BASE_MVA
from ucommit.io.unitcommitment_jl.records import Record
from ucommit.study import Flags, Floats, Units

_OUTPUTS = "Production cost curve (MW)"
_COSTS = "Production cost curve ($)"
#: A slope that falls by no more than this, in $/MW, is the file's round-off.
_FLAT = 1e-5
_RAMPS = {
    "ramp_up": "Ramp up limit (MW)",
    "ramp_down": "Ramp down limit (MW)",
    "startup_ramp": "Startup limit (MW)",
    "shutdown_ramp": "Shutdown limit (MW)",
}


@dataclass(frozen=True, eq=False)
class Thermal:
    """One unit.

    Attributes:
        outputs, costs: The points of its curve in MW and $/h, with shape (points, hours).
        starts: The hours off from which each cost of a start applies, and that cost.
        fixed: Shape (2, hours): where it is held on, and where it is held off.
        limits: By the name of a field of :class:`Units`.
    """

    record: Record
    outputs: Floats
    costs: Floats
    starts: list[tuple[int, float]]
    fixed: Flags
    limits: dict[str, Any]

    @classmethod
    def of(cls, record: Record, offers_reserve: bool) -> Thermal:
        """Read it."""
        outputs, costs = (
            np.array([record.as_series(key, point) for point in record.items(key)])
            for key in (_OUTPUTS, _COSTS)
        )
        if not outputs.size or outputs.shape != costs.shape or np.any(np.diff(outputs, axis=0) < 0):
            raise record.refuse(_OUTPUTS, "outputs that rise, one for each cost")
        limits = {name: record.number(key, np.inf, 0) / BASE_MVA for name, key in _RAMPS.items()}
        if limits["startup_ramp"] < outputs[0].max() / BASE_MVA:
            record.repair("a start-up limit below the minimum output is raised to it")
            limits["startup_ramp"] = outputs[0].max() / BASE_MVA
        fixed = _fixed(record)
        limits |= {
            "min_up": max(_steps(record, "Minimum uptime (h)", 1), 1),
            "min_down": max(_steps(record, "Minimum downtime (h)", 1), 1),
            "must_run": bool(fixed[0].all()),
            "offers_reserve": offers_reserve,
        }
        return cls(record, outputs, costs, _starts(record), fixed, limits | _initial_state(record))

    @property
    def is_profile(self) -> bool:
        """Whether it is only a range by hour, as the renewables of older versions are."""
        limits = self.limits
        is_free = not self.costs.any() and not any(cost for _, cost in self.starts)
        is_quick = min(limits[name] for name in _RAMPS) * BASE_MVA >= self.outputs.max()
        may_stay_on = limits["must_run"] or not self.outputs[0].any()
        may_be_on = limits["initial_hours"] > 0 or -limits["initial_hours"] >= limits["min_down"]
        is_plain = is_free and is_quick and may_stay_on and may_be_on and not self.fixed[1].any()
        return bool(
            np.ptp(self.outputs, axis=1).any() and is_plain and not limits["offers_reserve"]
        )

    def curve(self) -> list[float]:
        """Return the MW and the $/h of each point in turn. The first hour stands for all."""
        for key, values in ((_OUTPUTS, self.outputs), (_COSTS, self.costs)):
            if np.ptp(values, axis=1).any():
                self.record.cannot_model(key, "it changes from hour to hour")
        outputs, first = np.unique(self.outputs[:, 0], return_index=True)
        costs = self.costs[first, 0]
        slopes = np.diff(costs) / np.diff(outputs)
        rising = np.maximum.accumulate(slopes)
        if np.any(rising - slopes > _FLAT):
            self.record.repair("a cost curve's slope that falls is raised to the one before it")
            costs = costs[0] + np.r_[0.0, np.cumsum(rising * np.diff(outputs))]
        return np.column_stack([outputs, costs]).ravel().tolist()


def units_of(thermal: list[Thermal]) -> Units:
    """Gather the limits of some units."""
    columns = {name: np.array([own.limits[name] for own in thermal]) for name in thermal[0].limits}
    fixed = np.stack([own.fixed for own in thermal], axis=2)
    fixed[0] &= ~columns["must_run"]
    return Units(
        fixed=fixed if fixed.any() else None,
        startup_cost=np.array([own.starts[0][1] for own in thermal]),
        shutdown_cost=np.zeros(len(thermal)),
        cold_starts=tuple(
            (row, lag, cost) for row, own in enumerate(thermal) for lag, cost in own.starts[1:]
        ),
        **columns,
    )


def _steps(record: Record, key: str, default: float | None = None) -> int:
    """Return a time that is given in hours, as a number of steps."""
    steps = record.number(key, default) * record.instance.steps_per_hour
    if abs(steps - round(steps)) > 1e-6 or abs(steps) > 1e9:
        raise record.refuse(key, "a whole number of time steps")
    return round(steps)


def _fixed(record: Record) -> Flags:
    hours = record.instance.hours
    status = record.items("Commitment status", [None] * hours)
    if len(status) != hours or not all(own is None or isinstance(own, bool) for own in status):
        raise record.refuse("Commitment status", f"a list of {hours} times true, false or null")
    on = (record.series("Must run?", False) != 0) | [own is True for own in status]
    off = np.array([own is False for own in status])
    if np.any(on & off):
        raise record.refuse("Commitment status", "true or null where the unit must run")
    return np.array([on, off])


def _starts(record: Record) -> list[tuple[int, float]]:
    delays = record.items("Startup delays (h)", [1])
    costs = record.items("Startup costs ($)", [0.0])
    if not delays or len(delays) != len(costs):
        raise record.refuse("Startup costs ($)", "one cost for each of 'Startup delays (h)'")
    starts: list[tuple[int, float]] = []
    for delay, cost in zip(delays, costs, strict=True):
        pair = {"Startup delays (h)": delay, "Startup costs ($)": cost}
        one = Record(record.instance, record.place, pair)
        lag = _steps(one, "Startup delays (h)")
        price = one.number("Startup costs ($)", least=0)
        if starts and lag <= starts[-1][0]:
            record.repair("a start-up delay that does not rise is put one step after the last")
            lag = starts[-1][0] + 1
        if starts and price < starts[-1][1]:
            record.repair("a start-up cost that falls is raised to the one before it")
            price = starts[-1][1]
        starts.append((lag, price))
    return starts


def _initial_state(record: Record) -> dict[str, float]:
    if not {"Initial status (h)", "Initial power (MW)"} & set(record.values):
        record.instance.notes.append("A unit with no initial state starts on, at any output.")
        return {"initial_hours": np.inf, "initial_p": np.nan}
    hours = _steps(record, "Initial status (h)")
    power = record.number("Initial power (MW)")
    if not hours:
        raise record.refuse("Initial status (h)", "above 0 if on, and below 0 if off")
    # UnitCommitment.jl allows so much, for the solver's rounding.
    if hours < 0 and abs(power) > 1e-3:
        raise record.refuse("Initial power (MW)", "0 for a unit that is off")
    return {"initial_hours": float(hours), "initial_p": (hours > 0) * power / BASE_MVA}
