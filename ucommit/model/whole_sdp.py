"""Problem (31) of Bahrami and Wong: one convex program that holds the network of every hour."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

import relax
from relax.extension import Bound, Clock, ConvexProblem
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.injections import Injections
from ucommit.model.master import MasterProblem
from ucommit.model.plan import Plan
from ucommit.study import Floats, Study

#: A second eigenvalue below this part of the first counts as zero.
RANK_TOLERANCE = 1e-4


class WholeSdp:
    """Minimise the cost, plus a price on each commitment, plus ``ε·Σ Tr(I_k)``.

    ``I_k`` stands for ``i·iᵀ`` with ``i = [(I_max + I)/2, I_max - I]`` and ``I`` a converter's
    current. With ``L`` for ``I²``, it is semidefinite if ``I² ≤ L``, and its trace is
    ``5/4·I_max² - 3/2·I_max·I + 5/4·L``. That rewards a larger ``I``, up to rank one.

    Args:
        form: That of each hour's network. The paper's is ``"sdp"``.
        trace_weight: Its ε, in $. By default it is that of its (32).

    Attributes:
        ranks: After a solve, the columns that say how near each hour is to rank one.
    """

    def __init__(
        self, injections: Injections, form: Any, trace_weight: float | None, solver: str | None
    ) -> None:
        study = injections.study
        fleet = injections.fleet
        cvar = ConditionalValueAtRisk(study, fleet.scale)
        cvar.samples.hold_all()
        self.master = master = MasterProblem(injections, cvar, is_linear=False)
        self.trace_weight = (
            paper_trace_weight(study, fleet) if trace_weight is None else trace_weight
        )
        self.ranks: dict[str, Floats] = {}
        self._running = study.network.converters.in_service
        self._most = study.network.converters.current_max * self._running
        fed = cp.Variable(study.hours * injections.size)
        self._link = fed == master.feeds @ master.decisions - injections.loads.ravel()
        self._blocks = [
            injections.block(form, fed[first : first + injections.size])
            for first in range(0, fed.size, injections.size)
        ]
        self._weights = cp.Parameter(fleet.upper.size)
        trace = sum(map(self._trace, self._blocks))
        self._cost = master.objective()
        steering = (self._weights @ master.parts["u"] + self.trace_weight * trace) / fleet.scale
        self._problem = ConvexProblem(
            self._cost + steering,
            [self._link],
            blocks=self._blocks,
            models=[master.model],
            solver=solver,
        )

    def solve(self, weights: Floats, clock: Clock) -> Plan | None:
        """Solve with a price in $ on each commitment. None if that fails or the time runs out."""
        master = self.master
        if clock.remaining <= 0:
            return None
        with clock.phase("solve"):
            read = [master.decisions, self._cost, self._link]
            found = self._problem.solve({self._weights: weights.ravel()}, read, clock.remaining)
        if found.status != "solved":
            return None
        decisions, cost, multipliers = found.read
        self.ranks = self._ranks()
        prices = master.fleet.scale * multipliers.reshape(master.states, -1)
        return master.plan(decisions, master.in_dollars(float(cost)), Bound(-np.inf), prices)

    def _trace(self, block: relax.Block) -> Any:
        lifting = block.formulation.lifting
        if lifting is None or not self._running.any():
            return 0.0
        squares = self._running * 1.0 @ lifting.converter_current_squared
        return 1.25 * squares - 1.5 * self._most @ block.converter_current

    def _ranks(self) -> dict[str, Floats]:
        """``W`` is of rank one, up to a completion, if the block of each of its cliques is."""
        liftings = [block.formulation.lifting for block in self._blocks]
        if any(own is None or not (own.blocks or own.dc_blocks) for own in liftings):
            return {}
        rows = []
        for block, lifting in zip(self._blocks, liftings, strict=True):
            assert lifting is not None
            spectra = [own.eigenvalues() for own in (*lifting.blocks, *lifting.dc_blocks)]
            shares = [own / own[:, -1:] for own in spectra]
            rank = max((own > RANK_TOLERANCE).sum(axis=1).max() for own in shares)
            row = {"rank": rank, "eigenvalue_ratio": max(own[:, -2].max() for own in shares)}
            if self._running.any():
                excess = lifting.converter_current_squared.value - block.converter_current.value**2
                is_slack = excess[self._running] > RANK_TOLERANCE * self._most[self._running] ** 2
                row["converter_rank"] = 1 + is_slack.any()
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def paper_trace_weight(study: Study, fleet: Fleet) -> float:
    """Return ``ε = b_max·(2·c2_max·P_max + c1_max + ω_loss)·(I_min + 1)/(3·I_min²)``, in $.

    Every term is in per unit. The paper's own example has ``c1`` and ``c2`` by the MW instead.
    """
    stations = study.network.converters
    if not stations.in_service.any():
        return 0.0
    current = stations.current_max[stations.in_service].min()
    _, linear, quadratic = fleet.polynomial.max(axis=1)
    marginal = 2 * quadratic * fleet.p_max.max() + linear + fleet.slope.max(initial=0)
    loss = stations.loss_b[stations.in_service].max()
    return float(loss * marginal * (current + 1) / (3 * current**2))
