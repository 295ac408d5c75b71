"""Distribution factors of active power, for the ac and the dc grids at once.

A bus is a node, or the node count plus a dc bus. A line is an ac branch, or the branch count plus a
dc branch. A line carries its weight times the difference of a potential: the angle, with weight
``1/(x·tap)``, or the dc voltage, with weight ``poles/r``. So one sparse factorisation gives the
PTDF and LODF of the ac grids and their dc counterparts, and only the rows asked for are computed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from relax.arrays import Floats, Ints, assemble, scatter, sum_by
from relax.circuit.circuit import Circuit
from relax.circuit.response import Response
from relax.network.tables import Control

#: Stands in for the impedance of a tie, in per unit.
_TIE = 1e-6
#: A set of lines splits the grid where all but this part of a transfer across them uses them.
_SPLITS = 1e-7


class Factors:
    """The factors of one network.

    Attributes:
        feeds: Shape (buses, layout size): what each power of a state injects at each bus.
    """

    def __init__(self, intact: Circuit) -> None:
        self.intact = intact
        at = intact.layout
        nodes = len(intact.nodes)
        ac = intact.branches
        dc = intact.dc_branches
        count = len(intact.island)
        self.ends = np.array(
            [np.r_[ac.from_bus, nodes + dc.from_bus], np.r_[ac.to_bus, nodes + dc.to_bus]]
        )
        self.resistance = np.r_[ac.r, dc.r / dc.poles]
        impedance = np.r_[np.where(ac.x == 0, ac.r, ac.x) * ac.tap, dc.r / dc.poles]
        self.closed = np.r_[ac.in_service, dc.in_service]
        self.weight = self.closed / np.where(impedance == 0, _TIE, impedance)
        self.incidence = (scatter(self.ends[0], count) - scatter(self.ends[1], count)).T.tocsr()
        grounded = np.isin(np.arange(count), np.unique(intact.island, return_index=True)[1])
        laplacian = self.incidence.T @ sp.diags_array(self.weight) @ self.incidence
        self._factor = splu(sp.csc_array(laplacian + sp.diags_array(grounded * 1.0)))

        units = intact.units
        stations = intact.converters
        sending = intact.line_from
        own = np.setdiff1d(np.arange(len(units)), intact.line_to)
        self.feeds = assemble(
            (count, at.size),
            (units.bus[own], at.p[own], 1.0),
            (units.bus[intact.line_to], at.p[sending], intact.network.dc_lines.loss_linear - 1),
            (intact.converter_node, at.converter_p, -1.0),
            (nodes + stations.dc_bus, at.converter_p, 1.0),
            (nodes + intact.dc_generators.dc_bus, at.dc_p, 1.0),
        )

    def ptdf(self, lines: Ints) -> Floats:
        """Return each line's flow per unit sent from each bus to the first of its island."""
        return self._factor.solve(self.incidence[lines].toarray().T * self.weight[lines]).T

    def lodf(self, lines: Ints, lost: Ints) -> Floats:
        """Return what each line takes over of the flow of each of some lines lost together."""
        return self._taken_over(self.ptdf(lines), lost)

    def ptdf_after(self, lines: Ints, lost: Ints) -> Floats:
        """Return :meth:`ptdf` after an outage, for injections that balance in each new island."""
        return self._after(self.ptdf(lines), lost)

    def loss_factors(self, flows: Floats, lost: Ints) -> Floats:
        """Return the rise of the losses ``Σ r·flow²`` per unit injected at each bus."""
        slope = 2 * self.resistance * flows
        slope[lost] = 0.0
        row = self._factor.solve(self.incidence.T @ (self.weight * slope))
        return self._after(row[None], lost)[0]

    def _after(self, rows: Floats, lost: Ints) -> Floats:
        return rows + self._taken_over(rows, lost) @ self.ptdf(lost) if lost.size else rows

    def _taken_over(self, rows: Floats, lost: Ints) -> Floats:
        """With ``H`` the flows per unit sent across each lost line, return ``H (1 - H_lost)⁻¹``.

        Lines whose loss splits the grid make that singular, and pass nothing on.
        """
        across = self.incidence[lost].T
        left, sizes, right = np.linalg.svd(np.eye(len(lost)) - self.ptdf(lost) @ across)
        inverse = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > _SPLITS)
        return rows @ across @ (right.T * inverse) @ left.T

    def gradients(
        self, response: Response, flows: Floats, lines: Ints, by_power: sp.csr_array
    ) -> tuple[Floats, Floats]:
        """Differentiate some flows, then some sums of powers, after an outage and its response.

        Args:
            flows: The active flow of every line, at which the losses are linearised.
            by_power: Shape (sums, layout size): the weights of each sum.

        Returns:
            The derivatives by each entry of the intact state, and by the load at each bus.
        """
        state = response.circuit
        at = self.intact.layout
        closed = np.r_[state.branches.in_service, state.dc_branches.in_service]
        lost = np.flatnonzero(self.closed & ~closed)
        island = state.island
        count = island.max() + 1
        rows = self.ptdf_after(lines, lost)
        by_shift = (rows @ self.incidence.T)[:, self.intact.network.taps.branch]
        by_shift -= lines[:, None] == self.intact.network.taps.branch

        # A change of the losses is drawn where the losses are now.
        factors = self.loss_factors(flows, lost)
        burnt = np.tile(np.abs(self.resistance) * flows**2 * closed, 2)
        burnt = sum_by(self.ends.ravel(), burnt, len(island)) + 1e-12
        place = scatter(island, count, burnt / sum_by(island, burnt, count)[island])
        factors -= (place @ factors)[island]
        rows -= (rows @ place.T)[:, island] * factors

        by_bus = np.vstack([rows, np.zeros((by_power.shape[0], len(island)))])
        feeds = self.feeds @ sp.diags_array(state.live * 1.0)
        direct = by_bus @ feeds + np.vstack([np.zeros((len(lines), at.size)), by_power.toarray()])
        # Each island's signal restores its balance, net of losses.
        balance = scatter(island, count, 1 - factors)
        shares = self._shares(response)
        signals = np.linalg.pinv((balance @ feeds @ shares).toarray(), 1e-9)
        by_bus -= (restored := (direct @ shares) @ signals @ balance)
        by_entry = direct - restored @ feeds
        by_entry[: len(lines), at.shift] = (
            by_shift * (self.weight * closed)[self.intact.network.taps.branch]
        )
        return by_entry * state.live, -by_bus

    def _shares(self, response: Response) -> sp.csr_array:
        """Return how each island's signal moves the powers: by AGC, or on a dc grid by droop."""
        state = response.circuit
        balancing = response.balancing
        at = self.intact.layout
        stations = state.converters
        sources = state.dc_generators
        entry = np.r_[at.converter_p, at.dc_p]
        mode = np.r_[stations.dc_control, sources.control]
        grid = state.island[len(state.nodes) + np.r_[stations.dc_bus, sources.dc_bus]]
        droop = np.where(mode == Control.VOLTAGE, _TIE, np.r_[stations.dc_droop, sources.droop])
        droops = state.live[entry] & (mode != Control.POWER) & ~np.isin(grid, balancing.island)
        droops &= ~np.isin(entry, balancing.entry)
        gain = 1 / droop[droops]
        gain /= sum_by(grid[droops], gain, len(state.island))[grid[droops]]
        islands = np.r_[balancing.island[balancing.group], grid[droops]]
        signal = np.unique(islands, return_inverse=True)[1]
        return assemble(
            (at.size, signal.max(initial=-1) + 1),
            (np.r_[balancing.entry, entry[droops]], signal, np.r_[balancing.share, gain]),
        )
