"""Cuts as a block of a linear program, which every master adds to its own model."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, assemble, rank_within, sum_by
from relax.circuit.corrective_controls import CorrectiveActions, CorrectiveControls
from relax.secure.cuts.planes import Cuts

#: At a radius of 1, a mismatch may change by this many per unit, and a set point by this many
#: times its range. Controls act almost linearly, so they get more room than the intact state.
_MISMATCH_RANGE = 2.0
_SHIFT_RANGE = 3.0
#: Each cut brings in this many of its most effective priced controls that are not yet in use.
_CONTROLS_PER_CUT = 40
_CONTROLS_PER_VOLTAGE = 3
#: A sparse cut that is within so many per unit of binding brings in so many free controls.
_SHIFTED_WITHIN = 0.02
_SHIFTS_PER_CUT = 6
#: There, an outage with no action is so many times more reluctant, as each one slows the sweeps.
_FIRST_ACTION = 100
_SMALLEST_ACTION = 1e-6
#: No linear program has fixed the idle controls of a sparse master, so they keep more noise.
_SMALLEST_INTERIOR_ACTION = 1e-4
_LEAST_EFFECT = 1e-3


class LinearPenalty:
    """Minimise ``cost·y + offset`` with ``by_set_point @ x⁰ + by_own @ y ≤ limit``, ``y`` in a box.

    ``y`` holds each term's excess, what of that lies beyond the start of each further block, and
    then the blocks of the actions. The first rows are the cuts.

    Args:
        base, actions: The centre.
        skip: Outages that the master models exactly, and whose moves it so pays for itself.
        hold_steps: Keep the discrete controls where they are.
        is_sparse: State the sparse form of the cuts.
        passive: Outages that start no action.

    Attributes:
        entries: Those of the intact state that ``x⁰`` stands for: the set points, or all.
    """

    def __init__(
        self,
        cuts: Cuts,
        controls: CorrectiveControls,
        base: Floats,
        actions: CorrectiveActions,
        radius: float,
        skip: Collection[int] = (),
        controls_per_cut: int = _CONTROLS_PER_CUT,
        hold_steps: bool = False,
        is_sparse: bool = False,
        passive: Collection[int] = (),
    ) -> None:
        self.controls = controls
        self._centre = {k: m for k, m in actions.items() if k not in skip}
        self.cuts = cuts
        self._smallest_action = _SMALLEST_INTERIOR_ACTION if is_sparse else _SMALLEST_ACTION
        intact = controls.intact
        pricing = controls.pricing
        count = cuts.term_count
        self._outages, place = np.unique(cuts.outage, return_inverse=True)
        nothing = np.zeros(len(controls))
        now = np.reshape(
            [actions.get(k, nothing) for k in self._outages],
            (len(self._outages), -1 if len(self._outages) else len(controls)),
        )
        effect = cuts.by_control(controls)
        excess = cuts.constant + cuts.gradient @ base[intact.set_points]
        if is_sparse and cuts.sparse:
            self.entries: Ints = np.arange(len(base))
            slopes = cuts.sparse.by_state
            constant = excess - slopes @ base
        else:
            self.entries = intact.set_points
            slopes = sp.csr_array(cuts.gradient)
            constant = cuts.constant
        excess += (effect * now[place]).sum(axis=1)
        may_act = ~np.isin(cuts.outage, np.asarray(passive)) | now[place].any(axis=1)
        self._choose(
            cuts, effect * may_act[:, None], excess, now, place, controls_per_cut, is_sparse
        )
        low, high, start, price = self._blocks(now, radius, hold_steps)

        terms = np.zeros(count)
        np.maximum.at(terms, cuts.term, excess)
        in_blocks = np.isin(np.arange(count), cuts.term[~cuts.hard & cuts.separate])
        first_price = np.ones(count)
        first_price[in_blocks] = pricing.slopes[0]
        first_price[cuts.term[cuts.hard]] = pricing.slopes[-1]
        term, knee = np.nonzero(in_blocks[:, None] & (np.array(pricing.starts) > 0))
        knee_at = np.array(pricing.starts)[knee]
        self.first_control = count + len(term)
        self.lower = np.r_[np.zeros(self.first_control), low]
        self.upper = np.r_[np.full(self.first_control, np.inf), high]
        self.start = np.r_[terms, (terms[term] - knee_at).clip(0), start]
        self.cost = np.r_[first_price, np.diff(pricing.slopes, prepend=0.0)[knee], price]
        if is_sparse:
            is_idle = np.count_nonzero(now, axis=1)[self._place] == 0
            self.cost[self.first_control :] += is_idle * _FIRST_ACTION * controls.reluctance
        self.offset = sum(
            controls.charge(k, m) for k, m in self._centre.items() if k not in self._outages
        )

        column = self.first_control + np.arange(len(low))
        cut, block = np.nonzero(place[:, None] == self._place)
        knees = len(cuts) + np.arange(len(term))
        # A shifted set point stays within its own limits. Such a control has one block.
        shift = np.flatnonzero(self._control < len(controls.shifted))
        limited = len(cuts) + len(term) + np.arange(len(shift))
        sign = self._sign[shift]
        entry = controls.shifted[self._control[shift]]
        edge = np.where(sign > 0, intact.bounds[1][entry], -intact.bounds[0][entry])
        self.limit = np.r_[-constant, knee_at, edge.clip(max=1e4)]
        self.by_own = assemble(
            (len(self.limit), len(self.cost)),
            (np.arange(len(cuts)), cuts.term, -1.0),
            (cut, column[block], effect[cut, self._control[block]] * self._sign[block]),
            (knees, term, 1.0),
            (knees, count + np.arange(len(term)), -1.0),
            (limited, column[shift], 1.0),
        )
        rest = assemble(
            (len(term) + len(shift), len(self.entries)),
            (limited - len(cuts), np.searchsorted(self.entries, entry), sign),
        )
        self.by_set_point = sp.vstack([slopes, rest], format="csr")

    def value(self, set_points: Floats, y: Floats) -> float:
        """Return the least objective with these set points and the actions in ``y``."""
        cuts = self.cuts
        count = self.cuts.term_count
        y = np.r_[np.zeros(self.first_control), y[self.first_control :]]
        excess = self.by_set_point @ set_points + self.by_own @ y - self.limit
        np.maximum.at(y, cuts.term, excess[: len(cuts)])
        knees = len(cuts) + np.arange(self.first_control - count)
        y[count : self.first_control] = (self.by_own[knees] @ y - self.limit[knees]).clip(0)
        return float(self.cost @ y + self.offset)

    def actions(self, y: Floats) -> CorrectiveActions:
        """Return every outage's action at a solution. Those without cuts keep the centre's."""
        shape = (len(self._outages), len(self.controls))
        flat = self._place * shape[1] + self._control
        chosen = sum_by(flat, self._sign * y[self.first_control :], shape[0] * shape[1]).reshape(
            shape
        )
        chosen[np.abs(chosen) < self._smallest_action] = 0.0
        every = self._centre | dict(zip(self._outages.tolist(), chosen, strict=True))
        return {k: action for k, action in every.items() if action.any()}

    def _choose(
        self,
        cuts: Cuts,
        effect: Floats,
        excess: Floats,
        now: Floats,
        place: Ints,
        most: int,
        is_sparse: bool,
    ) -> None:
        """Pick each outage's controls, each with a direction: those in use, and the promising."""
        pricing = self.controls.pricing
        free = np.arange(len(self.controls)) < len(self.controls.shifted)
        # At the start of a block a cut's multiplier is between two slopes, so allow for more.
        worth = np.where(
            cuts.hard,
            pricing.slopes[-1] * (excess > -2e-3),
            3 * pricing.slope(excess + 0.02) * (excess > -0.02),
        )
        gain = np.abs(effect) * worth[:, None]
        cut, control = np.nonzero(~free & (gain > pricing.slopes[0]) & (now[place] == 0))
        best = rank_within(cut, -gain[cut, control]) < np.where(
            cuts.hard[cut], _CONTROLS_PER_VOLTAGE, most
        )
        cut = cut[best]
        control = control[best]
        wanted = np.array([now < 0, now > 0])
        wanted[(effect[cut, control] < 0) * 1, place[cut], control] = True
        cut, control = np.nonzero(free & (np.abs(effect) > _LEAST_EFFECT))
        if is_sparse:
            reach = np.abs(effect[cut, control]) * self.controls.span[control]
            best = (rank_within(cut, -reach) < _SHIFTS_PER_CUT) & (excess[cut] > -_SHIFTED_WITHIN)
            cut = cut[best]
            control = control[best]
            wanted |= wanted.any(axis=0) & free
        wanted[:, place[cut], control] = True
        rises, self._place, self._control = np.nonzero(wanted)
        self._sign = 2.0 * rises - 1

    def _blocks(self, now: Floats, radius: float, hold_steps: bool) -> tuple[Floats, ...]:
        """Split the chosen controls into blocks. Return their limits, starts and prices."""
        controls = self.controls
        pricing = self.controls.pricing
        step = (
            radius
            * np.r_[
                _SHIFT_RANGE * controls.span,
                np.full(len(controls.unbalanced), _MISMATCH_RANGE),
            ][self._control]
        )
        held = hold_steps & (controls.step[self._control] > 0)
        step[held] = 0.0
        reach = np.r_[controls.reach, np.full(len(controls.unbalanced), np.inf)][self._control]
        size = self._sign * now[self._place, self._control]
        amounts = np.array([size - step, size + step, size]).clip(0, reach)
        blocks = pricing.blocks(amounts)
        price = np.tile(pricing.slopes, (len(size), 1))
        free = self._control < len(controls.shifted)
        paid = controls.price[(self._sign[free] > 0) * 1, self._control[free]]
        blocks[:, free] = 0.0
        price[free, 0] = (
            paid * controls.weights[self._outages[self._place[free]]] + controls.reluctance
        )
        blocks[:, free, 0] = amounts[:, free]
        # The intact set point may move towards a limit, and the shift must be able to give way.
        blocks[0, free & ~held] = 0.0
        used, block = np.nonzero(blocks[1] > 0)
        self._place = self._place[used]
        self._control = self._control[used]
        self._sign = self._sign[used]
        return *blocks[:, used, block], price[used, block]
