"""Cuts for a large grid, which are renewed in each round and are sparse in the intact state.

A round has four kinds of row.

1. The worst terms get a cut each, from :mod:`relax.powerflow.sparse_gradients`. So does each outage
   with no power flow, on its margin to collapse.
2. Cuts from other points stay while they bind, and show the master a kink. Those of a rejected step
   show it what went wrong.
3. The other violated terms of a limit are summed, with the slope of the worst outage for it.
4. A limit that is near in some outage, but has no cut, gets a margin on its intact value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, scatter, sum_by
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.slopes import COLLAPSE, Slopes, slopes_at
from relax.powerflow.limits import limit_of
from relax.powerflow.newton import System
from relax.secure.cuts.planes import Cuts, SparseRows
from relax.secure.cuts.protocol import CutRequest
from relax.secure.cuts.terms import term_keys, terms_to_correct, worse_sides, worst_terms

#: A cut with a smaller multiplier, as a fraction of the penalty, has been of no use.
_USED = 1e-4
#: An action can have a thousand controls, and every cut of its outage has a term for each.
_TERMS_PER_ACTION = 40


@dataclass(frozen=True)
class RenewSparseCuts:
    """The rule that is named ``"sparse"``."""

    name = "sparse"

    def start(self, evaluator: ContingencyEvaluator) -> SparseCuts:
        """Return a generator with no memory yet."""
        return SparseCuts(evaluator)


@dataclass(frozen=True, eq=False)
class _Rows:
    """``σ ≥ constant + slopes.sparse @ x``, plus the effect of the outage's action.

    Attributes:
        row: The side of a limit, or ``COLLAPSE``.
        idle: The rounds for which the cut has been of no use.
    """

    slopes: Slopes
    constant: Floats
    row: Ints
    outage: Ints
    idle: Ints

    def where(self, chosen: Flags) -> _Rows:
        numbers = (array[chosen] for array in (self.row, self.outage, self.idle))
        return _Rows(self.slopes[chosen], self.constant[chosen], *numbers)

    @staticmethod
    def join(parts: Sequence[_Rows]) -> _Rows:
        arrays = zip(*((p.constant, p.row, p.outage, p.idle) for p in parts), strict=True)
        return _Rows(Slopes.join([part.slopes for part in parts]), *map(np.concatenate, arrays))


@dataclass(eq=False)
class SparseCuts:
    """Makes each round's cuts. It differentiates each point at most once."""

    evaluator: ContingencyEvaluator
    _made: WeakKeyDictionary[Evaluation, _Rows] = field(default_factory=WeakKeyDictionary)
    _multipliers: dict[int, float] = field(default_factory=dict)
    _offered: _Rows | None = None
    _keys_offered: Ints = field(default_factory=lambda: np.zeros(0, int))
    _remembered: _Rows | None = None
    _last_trial: Evaluation | None = None

    def cuts(self, request: CutRequest) -> Cuts:
        """Return the cuts at a centre, with their sparse form."""
        centre = request.centre
        intact = self.evaluator.intact
        weights = np.ones(len(centre.violation)) if request.weights is None else request.weights
        fresh = self._at(centre, request)
        rows = _Rows.join([fresh, *self._from_elsewhere(fresh, request)])
        self._offered = rows = rows.where(~np.isin(rows.outage, list(request.explicit)))
        keys = self._keys(rows)
        is_explicit = np.isin(centre.outage, list(request.explicit))
        is_rest = ~is_explicit & ~np.isin(term_keys(centre), keys)
        limits, sums, heights = self._sums(centre, fresh, is_rest, weights)

        scale = weights[rows.outage]
        dense = np.vstack([rows.slopes.dense * scale[:, None], sums.dense])
        weighted = sp.diags_array(scale) @ rows.slopes.sparse
        by_state = sp.vstack([weighted, sums.sparse], format="csr")
        heights = np.r_[scale * (rows.constant + rows.slopes.sparse @ centre.base), heights]
        gradient, by_load = np.hsplit(dense, [len(intact.set_points)])
        is_limit = np.r_[rows.row != COLLAPSE, np.zeros(len(limits), bool)]
        sum_keys = -1 - len(weights) - limits

        last = [self._multipliers.get(key, 0.0) for key in self._keys(fresh).tolist()]
        tilt = (last * weights[fresh.outage]) @ fresh.slopes.dropped
        tilt += [self._multipliers.get(key, 0.0) for key in sum_keys.tolist()] @ sums.dropped
        self._keys_offered = np.r_[keys, sum_keys]
        return Cuts(
            gradient,
            by_load,
            heights - gradient @ centre.base[intact.set_points],
            self._keys_offered,
            np.r_[rows.outage, np.full(len(limits), -1)],
            is_limit,
            is_limit & self.evaluator.solver.is_hard(np.r_[rows.row, 2 * limits]),
            SparseRows(by_state, tilt, *self._margins(centre, is_rest, weights)),
        )

    def record(self, multipliers: Floats, trial: Evaluation, reach: float) -> None:
        """Keep the cuts that were of use. The trial's are made only if they are needed."""
        offered = self._offered
        assert offered is not None
        keys, term = np.unique(self._keys_offered, return_inverse=True)
        totals = sum_by(term, multipliers, len(keys))
        strongest = self._strongest(totals)
        self._multipliers = dict(zip(keys[strongest].tolist(), totals[strongest], strict=True))
        is_used = self._strongest(multipliers[: len(offered.idle)])
        idle_rounds = self.evaluator.settings.cut_pool.idle_rounds
        is_recent = (offered.idle > 0) & (offered.idle < idle_rounds)
        aged = replace(offered, idle=np.where(is_used, 1, offered.idle + 1))
        aged = aged.where(is_used | is_recent)
        self._remembered = aged.where(self._strongest(1 / aged.idle))
        self._last_trial = trial

    def _strongest(self, multipliers: Floats) -> Flags:
        """Flag those that are of use, but no more than a round has separate terms.

        A free control holds its outage at a limit for next to nothing, so very many cuts bind.
        """
        rank = np.argsort(np.argsort(-multipliers, kind="stable"))
        return (multipliers > _USED) & (rank < self.evaluator.settings.cut_pool.separate_terms)

    def _at(self, point: Evaluation, request: CutRequest) -> _Rows:
        """Return cuts for the worst terms at a point, and for those that bound last."""
        if point not in self._made:
            keys = term_keys(point)
            wanted = worst_terms(self.evaluator, point, np.ones(len(keys), bool), _TERMS_PER_ACTION)
            wanted = np.r_[wanted, terms_to_correct(self.evaluator, point, request.passive)]
            chosen = worse_sides(point, np.isin(keys, np.r_[wanted, list(self._multipliers)]))
            unsolved = np.array(list(point.unsolved), int)
            outage = np.r_[point.outage[chosen], unsolved]
            order = np.argsort(outage, kind="stable")
            row = np.r_[point.row[chosen], np.full(len(unsolved), COLLAPSE)][order]
            height = np.r_[point.excess[chosen], point.violation[unsolved]][order]
            slopes = slopes_at(self.evaluator, point, outage[order], row, request.radius)
            rows = _Rows(slopes, np.zeros(len(row)), row, outage[order], np.zeros(len(row), int))
            self._made[point] = replace(rows, constant=height - self._heights(rows, point))
        return self._made[point]

    def _from_elsewhere(self, fresh: _Rows, request: CutRequest) -> list[_Rows]:
        """Return the cuts of other points that the master is to have."""
        if self._remembered is None or self._last_trial is None:
            return []
        centre = request.centre
        old = self._remembered
        if self._last_trial.base is not centre.base:
            lesson = self._at(self._last_trial, request)
            lesson = lesson.where(self._heights(lesson, self._last_trial) > 0)
            old = _Rows.join([replace(lesson, idle=lesson.idle + 1), old])
        keys = self._keys(old)
        is_modelled = np.isin(old.outage, centre.outages)
        is_modelled &= (old.row == COLLAPSE) | ~np.isin(old.outage, list(centre.unsolved))
        is_new = ~np.isin(old.constant, fresh.constant)
        age = rank_within(keys, np.arange(len(keys)) + 0.0)
        is_young = age < self.evaluator.settings.cut_pool.cuts_per_term
        return [self._lowered(old.where(is_modelled & is_new & is_young), fresh, centre)]

    def _lowered(self, old: _Rows, fresh: _Rows, centre: Evaluation) -> _Rows:
        """Lower each cut that overstates its term at the centre."""
        unsolved = np.array(list(centre.unsolved), int)
        known = np.r_[term_keys(centre), unsolved - len(centre.violation)]
        names, term = np.unique(np.r_[self._keys(old), known], return_inverse=True)
        of_old, of_known = np.split(term, [len(old.idle)])
        truth = np.full(len(names), -np.inf)
        np.maximum.at(truth, of_known, np.r_[centre.excess, centre.violation[unsolved]])
        # A term that the sweep does not report is not even near its limit.
        truth = np.where(np.isinf(truth), 0.0, truth)[of_old]
        error = (self._heights(old, centre) - truth).clip(0)
        # A violated term must keep a cut that is true at the centre.
        is_shown = np.isin(self._keys(old), self._keys(fresh)) | (truth <= 0)
        # Lowering by twice the error keeps a wrong slope through the centre from blocking descent.
        return replace(old, constant=old.constant - 2 * error).where(is_shown)

    def _sums(
        self, centre: Evaluation, fresh: _Rows, is_rest: Flags, weights: Floats
    ) -> tuple[Ints, Slopes, Floats]:
        """Return the limits with other violated terms, and the slope and the height of each sum."""
        solver = self.evaluator.solver
        rest = worse_sides(centre, is_rest & (centre.excess > 0))
        limits, place = np.unique(centre.limit[rest], return_inverse=True)
        height, slope = (
            sum_by(place, weights[centre.outage[rest]] * part, len(limits))
            for part in solver.charges(centre.row[rest], centre.excess[rest])
        )
        lenders = np.flatnonzero(np.isin(limit_of(fresh.row), limits))
        heights = self._heights(fresh, centre)[lenders]
        lenders = lenders[best_of_each(limit_of(fresh.row[lenders]), heights)]
        served = np.searchsorted(limits, limit_of(fresh.row[lenders]))
        lent = fresh.slopes[lenders]
        onto = scatter(served, len(limits), slope[served])

        worst = rest[best_of_each(place, centre.excess[rest])]
        worst = worst[np.argsort(centre.limit[worst])]
        unserved = sp.diags_array(slope * ~np.isin(np.arange(len(limits)), served))
        intact_slopes = unserved @ self._intact_slopes(centre, centre.row[worst])
        sparse = sp.csr_array(onto @ lent.sparse + intact_slopes)
        return limits, Slopes(onto @ lent.dense, sparse, onto @ lent.dropped), height

    def _margins(
        self, centre: Evaluation, is_rest: Flags, weights: Floats
    ) -> tuple[sp.csr_array, Floats, Floats]:
        """Return a row for the nearest outage of each limit that has no other, as for the cuts."""
        has_row = np.isin(centre.limit, centre.limit[~is_rest | (centre.excess > 0)])
        rows = np.flatnonzero(~has_row)
        rows = rows[best_of_each(centre.limit[rows], centre.excess[rows])]
        _, slope = self.evaluator.solver.charges(centre.row[rows], centre.excess[rows])
        margins = self._intact_slopes(centre, centre.row[rows])
        return margins, -centre.excess[rows], slope * weights[centre.outage[rows]]

    def _intact_slopes(self, centre: Evaluation, row: Ints) -> sp.csr_array:
        """Return the gradient of some limits in the intact state itself. A reserve has none."""
        solver = self.evaluator.solver
        system = System(solver.equations, solver.intact_response, centre.base)
        equipment = np.flatnonzero(limit_of(row) < solver.limits.first_group)
        flow = system.flow_at(centre.base)
        slopes = solver.limits.gradient(system.response, flow, row[equipment])
        return sp.csr_array(scatter(equipment, len(row)) @ slopes[:, : len(centre.base)])

    def _keys(self, rows: _Rows) -> Ints:
        """Number each cut's term as :func:`term_keys` does. ``COLLAPSE`` counts as limit -1."""
        return limit_of(rows.row) * max(len(self.evaluator.outages), 1) + rows.outage

    def _heights(self, rows: _Rows, point: Evaluation) -> Floats:
        heights = rows.constant + rows.slopes.sparse @ point.base
        chain = self.evaluator.solver.controls.chain
        for k in np.intersect1d(rows.outage, list(point.actions)).astype(int).tolist():
            of_outage = (rows.outage == k) & (rows.row != COLLAPSE)
            heights[of_outage] += rows.slopes.dense[of_outage] @ (chain @ point.actions[k])
        return heights
