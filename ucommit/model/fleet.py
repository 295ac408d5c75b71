"""The generators of a study, then its dc generators, as arrays. The latter always run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relax import InputError, Outage
from ucommit.study import Flags, Floats, Ints, Study


@dataclass(frozen=True, eq=False)
class Fleet:
    """Limits and costs, one entry per unit. The costs include the weight on losses.

    Attributes:
        polynomial: Shape (3, units): the no-load, linear and quadratic cost.
        owner, slope, intercept: Per segment of a piecewise-linear curve. A curve is their maximum.
        ramps: Shape (4, units): up, down, at a start and at a stop.
        lower, upper: Shape (hours, units): the commitment that is forced, and that is allowed.
        least, most: Shape (hours, units): a running unit's range, within ``p_min`` and ``p_max``.
        scale: A typical marginal cost, in $/h per unit.
    """

    place: Ints
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    polynomial: Floats
    owner: Ints
    slope: Floats
    intercept: Floats
    startup_cost: Floats
    shutdown_cost: Floats
    ramps: Floats
    min_up: Ints
    min_down: Ints
    offers_reserve: Flags
    initially_on: Flags
    initial_p: Floats
    lower: Flags
    upper: Flags
    least: Floats
    most: Floats
    scale: float

    @classmethod
    def of(cls, study: Study) -> Fleet:
        """Gather a study's units."""
        network = study.network
        units = study.units
        ac = network.generators
        dc = network.dc_generators
        running = np.r_[ac.in_service, dc.in_service]
        extra = len(dc)

        def padded(values: Floats | Ints, fill: float) -> Floats:
            return np.r_[values, np.full(extra, fill)]

        p_min, p_max = np.r_[ac.p_min, dc.p_min], np.r_[ac.p_max, dc.p_max]
        limits = np.where(running, [p_min, p_max, padded(ac.q_min, 0), padded(ac.q_max, 0)], 0.0)
        steady = np.broadcast_to(limits[:2, None, len(ac) :], (2, study.hours, extra))
        least, most = np.where(running, np.dstack([study.output_range, steady]), 0.0)
        polynomial, lines = _costs(study, running)
        polynomial[1] += study.loss_weight * network.base_mva
        owner, slope, intercept = np.reshape(lines, (-1, 3)).T
        marginal = polynomial[1] + polynomial[2] * (limits[0] + limits[1]).clip(-20, 20)
        steepest = np.zeros(len(running))
        np.maximum.at(steepest, owner.astype(int), np.abs(slope))
        marginal = (np.abs(marginal) + steepest)[running]
        given = [units.ramp_up, units.ramp_down, units.startup_ramp, units.shutdown_ramp]
        ramps = np.array([padded(own, np.inf) for own in given])
        hours = np.r_[units.initial_hours, np.where(dc.in_service, np.inf, -np.inf)]
        initial_p = padded(units.initial_p, np.nan)
        min_up, min_down = (padded(own, 1).astype(int) for own in (units.min_up, units.min_down))

        # A unit stays as it is while it serves a minimum time, or is still too high to stop.
        hour = np.arange(study.hours)[:, None]
        on = hours > 0
        descent = hour * np.minimum(ramps[1], 1e9)
        lowest = np.fmax(initial_p - descent, limits[0])
        lower = on & ((hour < min_up - hours) | (lowest > ramps[3] + 1e-9))
        upper = running & (on | ((hour >= min_down + hours) & (ramps[2] >= limits[0] - 1e-9)))
        lower |= np.r_[units.must_run, dc.in_service]
        if units.fixed is not None:
            held_on, held_off = np.pad(units.fixed, ((0, 0), (0, 0), (0, extra)))
            _require_possible(study, (held_on & ~upper) | (held_off & lower))
            lower |= held_on
            upper &= ~held_off
        return cls(
            np.r_[ac.bus, len(network.buses) + dc.dc_bus],
            *limits,  # type: ignore[misc]
            polynomial=polynomial,
            owner=owner.astype(int),
            slope=slope,
            intercept=intercept,
            startup_cost=padded(units.startup_cost, 0),
            shutdown_cost=padded(units.shutdown_cost, 0),
            ramps=ramps,
            min_up=min_up,
            min_down=min_down,
            offers_reserve=padded(np.ones(len(ac)) * units.offers_reserve, 0) > 0,
            initially_on=on,
            initial_p=initial_p,
            lower=lower,
            upper=upper,
            least=least,
            most=most,
            scale=float(marginal[marginal > 0].mean()) if marginal.any() else network.base_mva,
        )

    def __len__(self) -> int:
        return len(self.place)

    @cached_property
    def ramping_hours(self) -> Ints:
        """Shape (2, units): the hours after a start, and before a stop, below full output."""
        room = (self.p_max - self.ramps[2:]).clip(0)
        hours = np.ceil(room / self.ramps[:2].clip(1e-9, 1e9))
        return hours.clip(max=len(self.upper)).astype(int)

    @cached_property
    def spans(self) -> list[tuple[Ints, Ints, Flags]]:
        """Two ways to share each minimum up time between looking back and looking ahead.

        Each has the hours back and the hours ahead, as for :meth:`Switching.near`, and flags the
        units that need it. The second is needed only where the first cannot see both ramps whole.
        """
        rising, falling = self.ramping_hours
        lasts = self.min_up.clip(1)
        back = np.minimum(rising, lasts)
        ahead = np.minimum(falling, lasts)
        return [
            (back, np.minimum(falling, lasts - back), np.ones(len(self), bool)),
            (np.minimum(rising, lasts - ahead), ahead, rising + falling > lasts),
        ]

    def lost_in(self, outage: Outage, study: Study) -> Flags:
        """Flag the units that an outage takes away."""
        dc_rows = [len(study.network.generators) + k for k in outage.rows("dc_generator")]
        return np.isin(np.arange(len(self)), [*outage.rows("generator"), *dc_rows])

    def cost(self, u: Floats, p: Floats) -> Floats:
        """Return each unit's cost in one hour, in the perspective form that a fraction pays."""
        no_load, linear, quadratic = self.polynomial
        curves = np.where(np.isin(np.arange(len(self)), self.owner), -np.inf, 0.0)
        np.maximum.at(
            curves, self.owner, self.slope * p[self.owner] + self.intercept * u[self.owner]
        )
        return no_load * u + linear * p + quadratic * p**2 / u.clip(1e-6) + curves

    def marginal_cost(self, p: Floats) -> Floats:
        """Return what the last bit of some outputs costs each unit, in $/h per unit."""
        step = 1e-4
        on = np.ones(len(self))
        return (self.cost(on, p) - self.cost(on, p - step)) / step

    def window(self, on: Flags, p: Floats, hour: int) -> tuple[Floats, Floats]:
        """Return the outputs in an hour that the ramps allow between those of its neighbours."""
        up, down, start, stop = self.ramps
        was, before = (on[hour - 1], p[hour - 1]) if hour else (self.initially_on, self.initial_p)
        low = before - down
        high = np.where(was, before + up, start)
        if hour + 1 < len(on):
            stays = on[hour + 1]
            after = p[hour + 1]
            low, high = np.fmax(low, after - up), np.fmin(high, np.where(stays, after + down, stop))
        low, high = np.fmax(low, self.least[hour]), np.fmin(high, self.most[hour])
        return np.minimum(low, p[hour]), np.maximum(high, p[hour])

    def headroom(self, on: Flags, p: Floats) -> Floats:
        """Return the reserve of each unit: how much more it could have given, within its ramps."""
        up, _, start, stop = self.ramps
        was = np.vstack([self.initially_on, on[:-1]])
        stays = np.vstack([on[1:], on[-1:]])
        reach = np.where(was, np.vstack([self.initial_p, p[:-1]]) + up, start)
        most = np.fmin(np.minimum(self.most, np.where(stays, np.inf, stop)), reach)
        return on * self.offers_reserve * (most - p).clip(0)

    def needed_for(self, hour: int, p: Floats) -> Flags:
        """Flag the hours in which each unit must be on, to ramp to and from an output in one."""
        up, down, start, stop = self.ramps.clip(max=1e9)
        away = np.arange(len(self.upper))[:, None] - hour
        reach = np.where(away < 0, start - (away + 1) * up, stop + (away - 1) * down)
        return (away != 0) & (p > reach + 1e-6) & self.upper

    def legalised(self, wanted: Flags) -> Flags:
        """Turn on as few more hours as it takes to obey the minimum up and down times."""
        on = (wanted | self.lower) & self.upper
        for unit in np.flatnonzero(~on.all(axis=0)).tolist():
            on[:, unit] = self.legalised_unit(on[:, unit], unit)
        return on

    def legalised_generators(self, wanted: Flags) -> Flags:
        """Do as :meth:`legalised` does, for a commitment that leaves out the dc generators."""
        return self.legalised(np.pad(wanted, ((0, 0), (0, len(self) - wanted.shape[1]))))

    def legalised_unit(self, wanted: Flags, unit: int) -> Flags:
        """Do as :meth:`legalised` does, for the hours of one unit."""
        on = (wanted | self.lower[:, unit]) & self.upper[:, unit]
        can_start, can_stop = self.ramps[2:, unit] >= self.p_min[unit] - 1e-9
        was = self.initially_on[unit]
        stopped = None
        for hour in range(len(on)):
            if was and not on[hour]:
                on[hour] = not can_stop
                stopped = hour
            elif on[hour] and not was:
                if stopped is not None and (hour - stopped < self.min_down[unit] or not can_start):
                    on[stopped:hour] = True
                else:
                    on[hour : hour + self.min_up[unit]] = True
            was = on[hour]
        return on


def _require_possible(study: Study, is_contradicted: Flags) -> None:
    for hour, unit in np.argwhere(is_contradicted)[:1].tolist():
        name = study.unit_name(unit)
        raise InputError(
            f"{study.source}: the commitment of {name} is fixed in hour {hour + 1}, to what its "
            "initial state, its limits or its having to run forbid."
        )


def _costs(study: Study, running: Flags) -> tuple[Floats, list[tuple[float, float, float]]]:
    network = study.network
    curves = [*network.generators.p_cost, *network.dc_generators.p_cost]
    polynomial = np.zeros((3, len(curves)))
    lines: list[tuple[float, float, float]] = []
    for k in np.flatnonzero(running).tolist():
        terms = (*curves[k].polynomial, 0.0, 0.0, 0.0)
        if any(terms[3:]) or terms[2] < 0:
            raise InputError(
                f"{study.source}: generator {k + 1}: commitment needs a cost that is a convex "
                "quadratic or piecewise linear."
            )
        polynomial[:, k] = terms[:3]
        lines += [(k, slope, foot) for slope, foot in curves[k].lines()]
    for table, name in ((network.generators, "q_cost"), (network.dc_lines, "p_cost")):
        priced = [bool(any(c.polynomial) or c.points) for c in getattr(table, name)]
        if (own := table.id[table.in_service & np.array(priced, bool)]).size:
            raise InputError(
                f"{study.source}: {table.noun} {own[0]}: commitment has no costs for reactive "
                "power or for dc lines. Set that cost to zero."
            )
    return polynomial, lines
