"""Cutting planes from distribution factors, after Mohy-ud-din et al.

A plane takes its slopes from the factors and its height from the ac power flow. The factors
say nothing about voltages, so the method as published leaves their violations as they fall. Once
the search has fallen back on a trust region, renewed cuts stand in for what the factors lack.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble, best_of_each, rank_within
from relax.circuit.response import Response
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.ranking import static_order, violation_matrix, worst_of_each_limit
from relax.powerflow.factors import Factors
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutRequest
from relax.secure.cuts.renewed import RenewedCuts

#: The keys of the planes start here, below those of any renewed cut.
_FIRST_KEY = -(2**50)


class FactorCuts:
    """Keeps one plane for each pair of an outage and a limit, at the height last seen."""

    def __init__(
        self, evaluator: ContingencyEvaluator, new_outages: int, limits_per_outage: int
    ) -> None:
        self.evaluator = evaluator
        self.new_outages = new_outages
        self.limits_per_outage = limits_per_outage
        self.factors = Factors(evaluator.intact)
        self.order = np.zeros(0, int)
        self.planes: dict[tuple[int, int], tuple[Floats, float]] = {}
        self._others = RenewedCuts(evaluator)
        self._is_local = False

    def cuts(self, request: CutRequest) -> Cuts:
        """Return the planes, and in a trust region also cuts for the limits that have none."""
        self._is_local |= request.radius < 1
        planes = self._renewed_planes(request.centre)
        if not self._is_local:
            return planes
        return self._others.cuts(replace(request, centre=self._lacking(request.centre))) + planes

    def record(self, multipliers: Floats, trial: Evaluation, radius: float) -> None:
        """Tell the renewed cuts how they fared."""
        if self._is_local:
            self._others.record(multipliers, self._lacking(trial), radius)

    def _has_factors(self, limit: Ints) -> Flags:
        limits = self.evaluator.limits
        first_current = limits.first_circle - len(self.evaluator.intact.converters)
        is_voltage = (limit >= limits.first_entry) & (limit < first_current)
        is_circle = (limit >= limits.first_circle) & (limit < limits.first_interface)
        return ~is_voltage & ~is_circle

    def _lacking(self, point: Evaluation) -> Evaluation:
        return point.with_rows(~self._has_factors(point.limit))

    def _renewed_planes(self, centre: Evaluation) -> Cuts:
        """Select more outages, and renew the planes of all that have been selected."""
        if not self.order.size:
            ranking = self.evaluator.settings.ranking
            self.order = static_order(
                self.evaluator.intact, self.evaluator.outages, centre.base, ranking
            )
        intact = self.evaluator.intact
        count = len(centre.violation)
        limit = centre.limit
        rows = np.flatnonzero(self._has_factors(limit))
        rows = rows[best_of_each(limit[rows] * count + centre.outage[rows], centre.excess[rows])]
        chosen = np.isin(centre.outage[rows], self._select(centre, rows))
        worst = rank_within(centre.outage[rows], -centre.excess[rows]) < self.limits_per_outage
        known = np.isin(
            limit[rows] * count + centre.outage[rows], [j * count + k for k, j in self.planes]
        )
        rows = rows[known | (chosen & worst & (centre.excess[rows] > 0))]

        entries = intact.set_points
        chain = self.evaluator.solver.controls.chain
        for k, x in self.evaluator.states(centre, np.unique(centre.outage[rows])).items():
            of_outage = rows[centre.outage[rows] == k]
            gradient = self._slopes(self.evaluator.solver.response(k), x, centre.row[of_outage])
            rise = gradient[:, : len(entries)] @ centre.base[entries]
            rise += gradient @ (chain @ centre.actions[k]) if k in centre.actions else 0.0
            for j, slopes, height in zip(
                limit[of_outage].tolist(), gradient, centre.excess[of_outage] - rise, strict=True
            ):
                self.planes[k, j] = slopes, height

        if not self.planes:
            return Cuts.none(intact)
        gradient, constant = map(np.array, zip(*self.planes.values(), strict=True))
        outage = np.array([k for k, _ in self.planes])
        every = np.ones(len(constant), bool)
        by_set_point, by_load = np.hsplit(gradient, [len(entries)])
        keys = _FIRST_KEY + np.arange(len(constant))
        return Cuts(by_set_point, by_load, constant, keys, outage, every, ~every)

    def _select(self, centre: Evaluation, rows: Ints) -> Ints:
        """Add outages that are not dominated, going round the ranking from the last one taken."""
        old = np.array([k for k, _ in self.planes], int)
        rows = rows[~np.isin(centre.outage[rows], old)]
        found = (centre.outage[rows], centre.row[rows], centre.excess[rows])
        picked = worst_of_each_limit(violation_matrix(len(centre.violation), *found, {}))
        places = np.flatnonzero(np.isin(self.order, picked))[: self.new_outages]
        new = self.order[places]
        self.order = np.roll(self.order, -1 - places.max(initial=-1))
        return np.r_[old, new]

    def _slopes(self, response: Response, x: Floats, rows: Ints) -> Floats:
        """Return the gradient of some rows by the set points and the loads, in the rows' order."""
        intact = self.evaluator.intact
        limits = self.evaluator.limits
        equations = self.evaluator.solver.equations
        at = intact.layout
        limit, side = np.divmod(rows, 2)
        power = np.hstack([equations.flows(response.circuit, x), equations.dc_flows(x)])
        flows = (power[0] - power[1]).real / 2
        is_line = limit < limits.first_entry
        is_interface = (limit >= limits.first_interface) & (limit < limits.first_group)
        is_power = ~is_line & ~is_interface
        lines = limit[is_line]
        across = intact.interface_weights[limit[is_interface] - limits.first_interface]
        monitored = np.r_[lines, across.indices]
        by_power = self._powers(response, x, limit[is_power], side[is_power])
        by_entry, by_bus = self.factors.gradients(response, flows, monitored, by_power)
        by_row = np.zeros(by_entry.shape)
        by_row[:, np.r_[at.va, at.dc_vm]] = by_bus
        found = np.hstack([by_entry[:, intact.set_points], by_row[:, intact.load_rows]])
        of_lines, of_members, of_powers = np.split(found, [len(lines), len(monitored)])
        slopes = np.zeros((len(rows), found.shape[1]))
        # Apparent power changes with the active flow by the power factor.
        factor = flows[lines] / np.abs(power[side[is_line], lines]).clip(1e-9)
        slopes[is_line] = of_lines * factor[:, None]
        slopes[is_power] = of_powers
        owner = np.repeat(np.flatnonzero(is_interface), np.diff(across.indptr))
        np.add.at(slopes, owner, of_members * (across.data * (2 * side[owner] - 1))[:, None])
        slopes[np.abs(slopes) < 1e-7] = 0.0
        return slopes

    def _powers(self, response: Response, x: Floats, limit: Ints, side: Ints) -> sp.csr_array:
        """State converter currents, and the reserves of balancing groups, as sums of powers."""
        intact = self.evaluator.intact
        limits = self.evaluator.limits
        balancing = response.balancing
        at = intact.layout
        current = np.flatnonzero(limit < limits.first_circle)
        station = limit[current] - limits.first_circle + len(intact.converters)
        p, q = x[at.converter_p[station]], x[at.converter_q[station]]
        names = limits.first_group + limits.group_names(response)[balancing.group]
        row, member = np.nonzero(limit[:, None] == names)
        return assemble(
            (len(limit), at.size),
            (current, at.converter_p[station], p / np.hypot(p, q).clip(1e-9)),
            (row, balancing.entry[member], (2 * side[row] - 1) * np.sign(balancing.share[member])),
        )
