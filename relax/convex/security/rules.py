"""Voltage control, droop and held set points as convex constraints.

Each is a rule of :mod:`relax.circuit.response`: an error ``F`` that is zero unless its control is
at a limit. ``docs/secure-bound.md`` derives the inequalities.
"""

from __future__ import annotations

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, scatter
from relax.circuit.corrective_controls import CorrectiveControls
from relax.circuit.response import Response
from relax.convex.builder import Model, apply, combine, take
from relax.convex.exact import LiftedState
from relax.convex.ranges import Interval
from relax.convex.relaxations.soc import pooled_reactive_power
from relax.convex.security.rule_ranges import StationPowers, error_sizes

#: A control is known to stay off a limit if its range ends this far from it, in per unit.
_CLEAR = 1e-7


class Rules:
    """The rules of one outage, other than AGC, that a relaxation can state.

    A rule is left out if it reads an entry that the relaxation does not hold as it is: an angle, a
    shunt, a tap, or a pooled reactive power. So is one whose set point of voltage or of reactive
    power is corrective, and one that asks more of a state than the checker does.

    Attributes:
        family: The name of each rule's kind. Units that share a voltage count as controlling it.
        voltages: The entries that some rule reads together with a power.
        error, change: The ranges of each ``F``, and of ``vm - vm⁰`` at ``voltages``.
    """

    def __init__(
        self,
        response: Response,
        controls: CorrectiveControls,
        reach: Floats,
        stations: tuple[StationPowers, StationPowers],
    ) -> None:
        """For ``reach``, in which voltages are squared, and ``stations``, see ``error_sizes``."""
        at = response.circuit.layout
        is_voltage = np.isin(np.arange(at.size), np.r_[at.vm, at.dc_vm])
        unknown = np.isin(np.arange(at.size), np.r_[at.va, at.shunt_b, at.tap, at.shift])
        unknown[pooled_reactive_power(response.circuit)[0]] = True
        unknown[np.setdiff1d(controls.shifted, np.r_[at.p, at.converter_p])] = True

        def reads(matrix: sp.csr_array, entries: Flags) -> Flags:
            return abs(matrix) @ entries > 0

        own = ~reads(response.on_state, unknown) & (response.upper > response.lower)
        own[response.member_rule] = False
        own &= ~_is_binding_share(response)

        # An anchor is a rule with no limits. The checker has none for a group with no member.
        has_member = np.isin(np.arange(response.group_count), response.balancing.group)
        anchor = response.anchor[has_member & ~reads(response.anchor, unknown)]
        none = np.full(anchor.shape[0], np.inf)
        self.on_state = sp.vstack([response.on_state[own], anchor], format="csr")
        self.on_base = sp.vstack([response.on_base[own], anchor], format="csr")
        self.entry = np.r_[response.entry[own], np.zeros(len(none), int)]
        self.offset = np.r_[response.offset[own], np.zeros(len(none))]
        self.lower = np.r_[np.where(response.switches, response.lower, -np.inf)[own], -none]
        self.upper = np.r_[np.where(response.switches, response.upper, np.inf)[own], none]

        # A rule on one voltage alone needs only the sign of its change, which ``w - w⁰`` shares.
        self.mixed = reads(self.on_state, is_voltage) & (np.diff(self.on_state.indptr) > 1)
        self.voltages = np.flatnonzero(is_voltage & (self.mixed @ abs(self.on_state) > 0))
        self.family = np.select(
            [self.mixed, reads(self.on_state, is_voltage), reads(self.on_base, ~unknown)],
            ["droop", "voltage control", "held set points"],
            "voltage control",
        )
        self.change = Interval.of(
            -np.sqrt(reach[self.voltages]), np.sqrt(reach[self.voltages]), 0.01
        )
        reach = reach.copy()
        reach[self.voltages] = np.maximum(reach[self.voltages], self.change.upper)
        size = error_sizes(self.on_state, self.entry, reach, stations)
        self.error = Interval.of(
            np.where(np.isfinite(self.upper), -size, 0.0),
            np.where(np.isfinite(self.lower), size, 0.0),
        )

    def add(
        self,
        model: Model,
        before: cp.Expression,
        after: cp.Expression,
        intervals: tuple[Interval, Interval],
    ) -> tuple[cp.Expression, cp.Expression]:
        """Add the hull of each rule. Return the errors, and the changes of ``voltages``.

        Args:
            before, after: The set points and the outage's state, with voltages squared.
            intervals: The ranges of those two.
        """

        def exact_change(state: LiftedState) -> Floats:
            new, old = (np.sqrt(state.value(own)[self.voltages]) for own in (after, before))
            return new - old

        change = model.variable(
            "voltage change",
            self.change.lower,
            self.change.upper,
            exact=exact_change,
            scale=self.change.unit,
        )
        squared = take(after - before, self.voltages) if change.size else change
        sums = [
            sum(np.sqrt(getattr(s, end)[self.voltages]) for s in intervals)
            for end in ("lower", "upper")
        ]
        # w - w⁰ is the change times vm + vm⁰. The larger product is convex, the smaller concave.
        ends = np.array([self.change.lower, self.change.upper])
        for sign, pick in ((1.0, np.maximum), (-1.0, np.minimum)):
            heights = pick(ends * sums[0], ends * sums[1])
            slope = (heights[1] - heights[0]) / (ends[1] - ends[0]).clip(1e-12)
            chord = combine((sign, squared), (-sign * slope, change))
            model.at_most("voltage change", chord, sign * (heights[0] - slope * ends[0]))

        by_change = sp.diags_array(self.mixed * 1.0) @ self.on_state[:, self.voltages]
        error = apply(self.on_state, after) - apply(self.on_base, before) - self.offset
        error = error + apply(by_change, change) - apply(by_change, squared)
        if not error.size:
            return error, change
        x = take(after, self.entry)
        low = intervals[1].lower[self.entry]
        high = intervals[1].upper[self.entry]
        least = np.where(high < self.upper - _CLEAR, self.error.lower.clip(0), self.error.lower)
        most = np.where(low > self.lower + _CLEAR, self.error.upper.clip(max=0), self.error.upper)
        exact = (least == 0) & (most == 0)
        families = {name: self.family == name for name in np.unique(self.family).tolist()}
        for name, own in families.items():
            model.equal(name, take(error, np.flatnonzero(exact & own)))
        # F leaves zero only at a limit: downwards at the upper one, and upwards at the lower one.
        for sign, edge, limit, far in (
            (-1.0, least, self.upper, low),
            (1.0, most, self.lower, high),
        ):
            with np.errstate(invalid="ignore", divide="ignore"):
                slope = np.abs(edge) / np.abs(limit - far)
                usable = (sign * edge > 0) & np.isfinite(slope) & np.isfinite(limit - far)
                slope, bound = np.where(usable, slope, 0.0), np.where(usable, slope * far, edge)
            line = combine((sign, error), (sign * slope, x))
            is_pinned = sign * (most if sign < 0 else least) > _CLEAR
            for name, own in families.items():
                model.at_most(name, line, np.where(own & ~exact, sign * bound, np.inf))
                model.at_most(name, sign * x, np.where(own & is_pinned, sign * limit, np.inf))
        return error, change


def _is_binding_share(response: Response) -> Flags:
    """Flag the rules on how controls share a voltage, where another sharing could cost less.

    The checker takes any sharing. Among units with plain limits, each has an equal one with the
    same total. That is not so with a capability circle, or for converters, which have losses.
    """
    circuit = response.circuit
    units = circuit.units
    has_circle = np.isin(units.bus, units.bus[units.in_service & np.isfinite(units.s_max)])
    return response.follows & ~np.isin(response.entry, circuit.layout.q[~has_circle])


def add_shifts(
    model: Model, controls: CorrectiveControls, base: cp.Expression, weight: float
) -> tuple[cp.Expression, cp.Expression]:
    """Let corrective set points of active power move. Return the moved state, and the charge."""
    intact = controls.intact
    at = controls.intact.layout
    lower, upper = intact.bounds
    own = np.flatnonzero(np.isin(controls.shifted, np.r_[at.p, at.converter_p]))
    if not own.size:
        return base, cp.Constant(0.0)
    entries = controls.shifted[own]
    reach = np.minimum(controls.reach[own], (upper - lower)[entries])

    def exact_shift(sign: float, state: LiftedState) -> Floats:
        shifts = state.state.shifts
        return np.zeros(len(own)) if shifts is None else (sign * shifts[own]).clip(0)

    fall, rise = (
        model.variable(
            "corrective actions", np.zeros(len(own)), reach, exact=partial(exact_shift, sign)
        )
        for sign in (-1.0, 1.0)
    )
    moved = base + controls.direction @ scatter(own, len(controls.shifted)) @ (rise - fall)
    model.at_most("corrective actions", take(moved, entries), upper[entries])
    model.at_most("corrective actions", -take(moved, entries), -lower[entries])
    return moved, weight * (controls.price[0, own] @ fall + controls.price[1, own] @ rise)
