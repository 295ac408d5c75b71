"""Masters on the exact equations: with cuts alone, and with some outages written out in full."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, scatter
from relax.benders.cuts import Cuts
from relax.benders.loop import Proposal, Trial, pressure_by_outage, trust_box
from relax.nonlinear.intact import ExactModel
from relax.nonlinear.outages import OutageStart, OutageStates
from relax.security.assessment import Assessor
from relax.security.subproblem import LeastViolation

#: Outages are written out while the master has at most this many nodes in its outage states.
_WRITTEN_NODES = 1200
_FEWEST_WRITTEN, _MOST_WRITTEN = 2, 30


class ExactMaster:
    """The exact intact state, with cuts for every outage."""

    name = "ac"

    def __init__(self, model: ExactModel, assessor: Assessor, price: float) -> None:
        self.model, self.assessor, self.price = model, assessor, price
        self.written: Sequence[int] = ()
        #: How the last solve ended.
        self.status = "solved"

    def covers(self, centre: Trial, tried: list[Trial]) -> Collection[int]:
        """Return the outages that are written out."""
        return self.written

    def propose(self, cuts: Cuts, centre: Trial | None, radius: float) -> Proposal | None:
        """Solve with Ipopt, starting at the centre."""
        model, assessor, clock = self.model, self.assessor, self.assessor.clock
        price, index = self.price / model.costs.scale, model.state.index[0]
        set_points = index[model.circuit.set_points]
        with clock.phase("build"):
            program = model.program.fork()
            if centre is not None:
                program.start[index] = centre.proposal.x
                if radius < 1:
                    program.lower[set_points], program.upper[set_points] = trust_box(assessor, centre.proposal.x, radius)
            terms = program.variables(0.0, np.inf, cuts.terms(program.start[set_points]), price).index
            linear = [(sp.csr_array(cuts.gradient), set_points), (scatter(cuts.term, len(terms), -1.0).T, terms)]
            rows = program.constrain(-np.inf, -cuts.constant, linear=linear)
            states = None
            if centre is not None and len(self.written):
                states = OutageStates(program, model.circuit, index, self._starts(centre), price)
        with clock.phase("solve"):
            solution = states.solve(clock) if states else program.solve(clock.remaining)
        self.status = solution.status
        if solution.status != "solved":
            return None
        x = solution.values[index]
        pressure = pressure_by_outage(cuts, solution.row_prices[rows] / price)
        return Proposal(x, model.costs.total(x), solution.objective * model.costs.scale, model.prices(solution), pressure)

    def _starts(self, centre: Trial) -> list[OutageStart]:
        states = [self.assessor.state(centre.assessment, k) for k in self.written]
        return [
            OutageStart(self.assessor.response(k), state.x, isinstance(state, LeastViolation))
            for k, state in zip(self.written, states, strict=True)
        ]


class WrittenOutMaster(ExactMaster):
    """The exact master, with the outages that matter most written out instead of cut.

    Cuts see only the regimes that the controls are in now. A written-out state lets the master
    move to others, and lets it approach an outage that has no solution yet.
    """

    name = "ac+outages"

    def covers(self, centre: Trial, tried: list[Trial]) -> Collection[int]:
        """Add outages with no solution, then those whose cuts bind, as far as there is room."""
        room = int(np.clip(_WRITTEN_NODES // len(self.model.circuit.nodes), _FEWEST_WRITTEN, _MOST_WRITTEN))
        score: Floats = np.zeros(len(self.assessor.outages))
        for trial in (centre, *tried[-1:]):
            for k, pressure in trial.proposal.pressure.items():
                score[k] += pressure
            score[list(trial.assessment.unsolved)] += 1e3
        score += centre.assessment.violation
        score[list(self.written)] += 1.0
        ranked = np.argsort(-score, kind="stable")[:room]
        self.written = sorted(int(k) for k in ranked if score[k] > 0)
        return self.written
