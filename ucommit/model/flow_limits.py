"""The limits of a dc network, as rows of the master that are stated once they are broken.

A row is about one hour, one line, one state and one direction ``s = ±1``:

    s·flow ≤ limit + overflow

Only a few hundred of the millions of rows ever bind (Xavier, Qiu, Wang and Thimmapuram, 2019).
Leaving the others out only relaxes the master.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from relax import InputError
from relax.extension import RefutedError
from ucommit.model.devices import STEEPEST_FACTOR
from ucommit.model.linear import rows
from ucommit.model.master import MasterProblem, Rows, within_hours
from ucommit.model.plan import Plan
from ucommit.model.shift_factors import INTACT, ShiftFactors
from ucommit.study import Floats, Ints, Study

#: A row is broken if its flow passes the limit and the planned overflow by this, in per unit.
_BROKEN = 1e-6
#: Each hour gets rows for so many of its worst lines at a time. Relieving them relieves others.
_LINES_PER_HOUR = 10
#: A factor below this is round-off.
_NO_EFFECT = 1e-11
#: A mixed-integer search is given the rows that have less than this part of their limit to spare.
_NEAR = 0.1


class FlowLimits:
    """The rows that have been found broken.

    Attributes:
        found: Shape (rows, 4): the hour, the place among the limited lines, the outage plus one or
            0 for the intact grid, and 1 for the line's own direction or 0 for the other.
    """

    def __init__(self, study: Study) -> None:
        assert study.transmission is not None
        self.study = study
        self.transmission = study.transmission
        self.factors = ShiftFactors(study.transmission)
        self.found: Ints = np.zeros((0, 4), int)
        self._rows: Rows | None = None

    @classmethod
    def of(cls, study: Study) -> FlowLimits | None:
        """Return those of a study, with no row yet, or None if it has no dc network."""
        return None if study.transmission is None else cls(study)

    def add_broken(self, plan: Plan) -> bool:
        """Take in the rows that a plan breaks most. Say whether there were any."""
        excess, outage, is_forward = self.factors.worst_states(self._flows(plan))
        excess -= plan.overflow
        line = np.argsort(-excess, axis=1, kind="stable")[:, :_LINES_PER_HOUR]
        hour = np.broadcast_to(np.arange(len(line))[:, None], line.shape)
        is_broken = excess[hour, line] > _BROKEN
        place = (hour[is_broken], line[is_broken])
        broken = np.column_stack([*place, outage[place] - INTACT, is_forward[place]])
        known = set(map(tuple, self.found.tolist()))
        new = [row for row in broken.tolist() if tuple(row) not in known]
        self.found = np.vstack([self.found, np.array(new, int).reshape(-1, 4)])
        return bool(new)

    def stated(self, master: MasterProblem, chosen: Ints) -> Rows:
        """Return some of the rows that have been found, by their numbers."""
        known = self._rows
        if known is None or known.matrix.shape[1] != master.decisions.size:
            known = self.rows(master, self.found[:0])
        if len(known.keys) < len(self.found):
            new = self.rows(master, self.found[len(known.keys) :])
            matrix = sp.vstack([known.matrix, new.matrix], format="csr")
            known = Rows([*known.keys, *new.keys], matrix, np.r_[known.level, new.level])
        self._rows = known
        return Rows([known.keys[k] for k in chosen], known.matrix[chosen], known.level[chosen])

    def near(self, plans: Iterable[Plan]) -> Ints:
        """Return the numbers of the rows that nearly bind at one of some plans."""
        hour, line, outage, is_forward = self.found.T
        outage = outage + INTACT
        after = np.flatnonzero(outage != INTACT)
        factors = self.factors.outage_factors[line[after], outage[after]]
        is_near = np.zeros(len(hour), bool)
        for plan in plans:
            flows = self._flows(plan)
            flow = flows[hour, self.factors.limited[line]]
            flow[after] += factors * flows[hour[after], self.transmission.lost[outage[after]]]
            is_near |= (2 * is_forward - 1) * flow > (1 - _NEAR) * self._limits(hour, line, outage)
        return np.flatnonzero(is_near)

    def congestion(self, chosen: Ints, multipliers: Floats) -> Floats:
        """Return what some rows add to the price at each bus over the first one's, by hour."""
        binds = multipliers > 0
        hour, line, outage, is_forward = self.found[chosen[binds]].T
        weights = (1 - 2 * is_forward) * multipliers[binds]
        slopes = weights[:, None] * self.factors.by_injection(line, outage + INTACT)
        return rows(hour, self.study.hours).T @ slopes

    def rows(self, master: MasterProblem, listed: Ints) -> Rows:
        """Return the rows of a list in the form of :attr:`found`.

        Raises:
            RefutedError: One of them is no limit of this network.
        """
        transmission = self.transmission
        sizes = (self.study.hours, len(self.factors.limited), len(transmission.lost) + 1, 2)
        if np.any(listed >= sizes):
            raise RefutedError("a flow limit does not fit this study")
        hour, line, outage, is_forward = listed.T
        outage = outage + INTACT
        limit = self._limits(hour, line, outage)
        if np.isinf(limit).any():
            raise RefutedError("it limits a flow that has no limit")

        slopes = (2.0 * is_forward - 1)[:, None] * self.factors.by_injection(line, outage)
        slopes[np.abs(slopes) < _NO_EFFECT] = 0.0
        if np.abs(slopes).max(initial=0.0) > STEEPEST_FACTOR:
            raise InputError(
                f"{self.study.source}: positive and negative susceptances cancel so nearly that a "
                f"flow is over {STEEPEST_FACTOR:g} times the injection that causes it."
            )
        size = master.decisions.size
        matrix = rows(master.entries["overflow"][hour, line], size)
        for name, sign, bus in self._feeding():
            entries = master.entries[name][:, : len(bus)]
            matrix -= within_hours(sign * slopes[:, bus], hour, master.states) @ rows(entries, size)
        level = -limit - (slopes * transmission.load[hour]).sum(axis=1)
        return Rows([("flow", *row) for row in listed.tolist()], sp.csr_array(matrix), level)

    def _feeding(self) -> list[tuple[str, float, Ints]]:
        """Return the parts of a plan that inject, each with its sign and its buses."""
        transmission = self.transmission
        return [
            ("p", 1.0, transmission.unit_bus),
            ("discharge", 1.0, transmission.storage_bus),
            ("charge", -1.0, transmission.storage_bus),
            ("resources", 1.0, transmission.resource_bus),
            ("shed", 1.0, np.arange(len(transmission.buses))),
        ]

    def _flows(self, plan: Plan) -> Floats:
        injection = -self.transmission.load
        for name, sign, bus in self._feeding():
            injection += sign * getattr(plan, name)[:, : len(bus)] @ rows(bus, injection.shape[1])
        return self.factors.flows(injection)

    def _limits(self, hour: Ints, line: Ints, outage: Ints) -> Floats:
        place = (hour, self.factors.limited[line])
        transmission = self.transmission
        return np.where(outage == INTACT, transmission.normal[place], transmission.emergency[place])
