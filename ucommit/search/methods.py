"""The methods that make the relaxed optimum binary."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ucommit.model.plan import Plan
from ucommit.model.whole_sdp import WholeSdp
from ucommit.search.commitment import Commitment
from ucommit.search.reweighting import Reweighting
from ucommit.study import Floats


@dataclass(frozen=True, eq=False)
class Choice:
    """A binary plan or None. ``ranks`` are those of the SDP that it came from, by hour."""

    plan: Plan | None
    ranks: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Reweighted:
    """Reweights the master with cuts, and then searches the doubtful units and hours."""

    reweighting: Reweighting
    description = "Reweight and dive, then search the doubtful units and hours"

    def choose(self, commitment: Commitment, root: Plan) -> Choice:
        """Return the cheapest plan of all starts."""
        starts = self.reweighting.starts()
        plans = [commitment.reweighted(self.reweighting, root, start) for start in starts]
        best = _cheapest(commitment, [*plans, *_rivals(commitment)])
        if best and best.fails.any():
            best = _cheapest(commitment, [best, commitment.dived_again()])
        return Choice(best and commitment.improved(root, best))

    def again(self, commitment: Commitment, root: Plan, incumbent: Plan | None) -> Plan | None:
        """Return one plan from a master that has learnt more."""
        best = _cheapest(commitment, [commitment.reweighted(self.reweighting, root), incumbent])
        return best and commitment.improved(root, best)


@dataclass(frozen=True)
class MixedInteger:
    """Gives the whole master to the mixed-integer solver."""

    description = "Solve the master as a mixed-integer program, until its cuts agree"

    def choose(self, commitment: Commitment, root: Plan) -> Choice:
        """Return its best plan."""
        return Choice(_cheapest(commitment, [commitment.by_integers(root), *_rivals(commitment)]))

    def again(self, commitment: Commitment, root: Plan, incumbent: Plan | None) -> Plan | None:
        """Return one plan from a master that has learnt more."""
        return _cheapest(commitment, [commitment.by_integers(root), incumbent])


@dataclass(frozen=True)
class Paper:
    """Algorithm 1 of Bahrami and Wong, on one SDP over all hours.

    The master with cuts only finishes what that leaves.

    Attributes:
        form, trace_weight: As for :class:`WholeSdp`.
    """

    reweighting: Reweighting
    form: object
    trace_weight: float | None
    description = "Reweight one convex program over all hours, as published"

    def choose(self, commitment: Commitment, root: Plan) -> Choice:
        """Return the cheapest plan of all starts."""
        relaxation = commitment.relaxation
        notes = relaxation.notes
        with relaxation.clock.phase("build"):
            sdp = WholeSdp(relaxation.injections, self.form, self.trace_weight, relaxation.solver)
        if relaxation.study.network.converters.in_service.any():
            notes.append(f"The weight of the converters' trace term is {sdp.trace_weight:.4g} $.")

        def step(weights: Floats) -> Plan | None:
            if plan := sdp.solve(weights, relaxation.clock):
                relaxation.report("reweighted", plan)
            return plan

        if (first := step(np.zeros(root.u.shape))) is None:
            notes.append(
                "The program over all hours was not solved, so the master with cuts was rounded."
            )
            return Choice(_cheapest(commitment, [commitment.rounded(root)]))
        ranks = {}
        for start in self.reweighting.starts():
            last = self.reweighting.run(step, first, start)
            if left := int(last.fractional.sum()):
                notes.append(
                    f"Reweighting stalled with {left} fractional values. Diving fixed them."
                )
            ranks[commitment.rounded(last)] = sdp.ranks
        best = _cheapest(commitment, ranks)
        return Choice(best, ranks.get(best, {}))

    def again(self, commitment: Commitment, root: Plan, incumbent: Plan | None) -> Plan | None:
        """Return one plan from a master that has learnt more, which the SDP cannot."""
        return _cheapest(commitment, [commitment.reweighted(self.reweighting, root), incumbent])


Method = Reweighted | MixedInteger | Paper


def _rivals(commitment: Commitment) -> list[Plan | None]:
    """Return the warm start, and the priority list's plan if its cost is exact, as on one bus."""
    return [commitment.first if commitment.relaxation.is_copper_plate else None, commitment.warm]


def _cheapest(commitment: Commitment, plans: Iterable[Plan | None]) -> Plan | None:
    best = min(filter(None, plans), key=lambda plan: plan.estimate, default=None)
    return best or (commitment.first and commitment.fixed(commitment.first.on))
