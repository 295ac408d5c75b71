"""The method of Mohy-ud-din et al.: an exact master, and cutting planes from distribution factors.

A plane takes its slopes from the factors and its height from the ac power flow. It says nothing
about voltages, so this method leaves their violations as they fall.
"""

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, assemble, best_of_each, rank_within
from relax.benders.cuts import Cuts
from relax.benders.exact import ExactMaster
from relax.benders.kept import accumulate
from relax.benders.loop import Loop, Trial
from relax.network.response import Response
from relax.powerflow.factors import Factors
from relax.security.assessment import Assessment, Assessor
from relax.security.filters import static_order, violation_matrix, worst_of_each_limit

#: Each round takes this many outages that have no plane yet, and this many limits of each outage.
_NEW_OUTAGES, _LIMITS_PER_OUTAGE = 30, 10


class FactorCuts:
    """Keeps one plane for each pair of an outage and a limit, at the height last seen."""

    def __init__(self, assessor: Assessor, order: Ints) -> None:
        """``order`` is the static ranking of the outages."""
        self.assessor, self.factors, self.order = assessor, Factors(assessor.intact), order
        self.planes: dict[tuple[int, int], tuple[Floats, float]] = {}

    def cuts(self, centre: Assessment, reach: float, skip: Collection[int] = ()) -> Cuts:
        """Select more outages, and renew the planes of all that have been selected."""
        intact, limits, count = self.assessor.intact, self.assessor.limits, len(centre.violation)
        limit, first_current = centre.row // 2, limits.first_circle - len(intact.converters)
        is_voltage = (limit >= limits.first_entry) & (limit < first_current)
        rows = np.flatnonzero(
            ~is_voltage & ((limit < limits.first_circle) | (limit >= limits.first_group))
        )
        rows = rows[best_of_each(limit[rows] * count + centre.outage[rows], centre.excess[rows])]
        chosen = np.isin(centre.outage[rows], self._select(centre, rows))
        worst = rank_within(centre.outage[rows], -centre.excess[rows]) < _LIMITS_PER_OUTAGE
        known = np.isin(
            limit[rows] * count + centre.outage[rows], [j * count + k for k, j in self.planes]
        )
        rows = rows[known | (chosen & worst & (centre.excess[rows] > 0))]

        entries, chain = intact.set_points, self.assessor.solver.levers.chain
        for k, x in self.assessor.states(centre, np.unique(centre.outage[rows])).items():
            own = rows[centre.outage[rows] == k]
            gradient = self._slopes(self.assessor.solver.response(k), x, centre.row[own])
            rise = gradient[:, : len(entries)] @ centre.base[entries]
            rise += gradient @ (chain @ centre.moves[k]) if k in centre.moves else 0.0
            for j, slopes, height in zip(
                limit[own].tolist(), gradient, centre.excess[own] - rise, strict=True
            ):
                self.planes[k, j] = slopes, height

        if not self.planes:
            return Cuts.none(intact)
        gradient, constant = map(np.array, zip(*self.planes.values(), strict=True))
        outage, every = np.array([k for k, _ in self.planes]), np.ones(len(constant), bool)
        by_set_point, by_load = np.hsplit(gradient, [len(entries)])
        return Cuts(
            by_set_point, by_load, constant, np.arange(len(constant)), outage, every, ~every
        )

    def record(self, multipliers: Floats, trial: Assessment, reach: float) -> None:
        """Planes are renewed from the next centre, so a trial adds nothing."""

    def _select(self, centre: Assessment, rows: Ints) -> Ints:
        """Add outages that are not dominated, going round the ranking from the last one taken."""
        old = np.array([k for k, _ in self.planes], int)
        rows = rows[~np.isin(centre.outage[rows], old)]
        found = (centre.outage[rows], centre.row[rows], centre.excess[rows])
        picked = worst_of_each_limit(violation_matrix(len(centre.violation), *found, {}))
        places = np.flatnonzero(np.isin(self.order, picked))[:_NEW_OUTAGES]
        new, self.order = self.order[places], np.roll(self.order, -1 - places.max(initial=-1))
        return np.r_[old, new]

    def _slopes(self, response: Response, x: Floats, rows: Ints) -> Floats:
        """Return the gradient of some rows by the set points and the loads, in the rows' order."""
        intact, limits, equations = (
            self.assessor.intact,
            self.assessor.limits,
            self.assessor.solver.equations,
        )
        at, (limit, side) = intact.layout, np.divmod(rows, 2)
        power = np.hstack([equations.flows(response.circuit, x), equations.dc_flows(x)])
        flows, is_line = (power[0] - power[1]).real / 2, limit < limits.first_entry
        lines = limit[is_line]
        by_power = self._powers(response, x, limit[~is_line], side[~is_line])
        by_entry, by_bus = self.factors.gradients(response, flows, lines, by_power)
        by_row = np.zeros(by_entry.shape)
        by_row[:, np.r_[at.va, at.dc_vm]] = by_bus
        slopes = np.hstack([by_entry[:, intact.set_points], by_row[:, intact.load_rows]])
        # Apparent power changes with the active flow by the power factor.
        slopes[: len(lines)] *= (flows[lines] / np.abs(power[side[is_line], lines]).clip(1e-9))[
            :, None
        ]
        slopes[np.abs(slopes) < 1e-7] = 0.0
        return slopes[np.argsort(np.argsort(~is_line, kind="stable"))]

    def _powers(self, response: Response, x: Floats, limit: Ints, side: Ints) -> sp.csr_array:
        """State converter currents, and the reserves of balancing groups, as sums of powers."""
        intact, limits, balancing = self.assessor.intact, self.assessor.limits, response.balancing
        at, current = intact.layout, np.flatnonzero(limit < limits.first_circle)
        station = limit[current] - limits.first_circle + len(intact.converters)
        p, q = x[at.converter_p[station]], x[at.converter_q[station]]
        names = limits.first_group + limits.group_names(response)[balancing.group]
        row, member = np.nonzero(limit[:, None] == names)
        return assemble(
            (len(limit), at.size),
            (current, at.converter_p[station], p / np.hypot(p, q).clip(1e-9)),
            (row, balancing.entry[member], (2 * side[row] - 1) * np.sign(balancing.share[member])),
        )


def solve_ptdf(loop: Loop, exact: ExactMaster, start: Trial, ranking: str) -> tuple[Trial, str]:
    """Add planes to the exact master, each solve starting from the last, until they settle."""
    assessor = loop.assessor
    order = static_order(assessor.intact, assessor.outages, start.proposal.x, ranking)
    loop.pool = FactorCuts(assessor, order)
    return accumulate(loop, [exact], start)
