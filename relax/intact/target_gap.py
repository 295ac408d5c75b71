"""Work on the bound of an optimal power flow until it meets a target gap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from relax.convex.guard import Guard
from relax.convex.narrowing import Prover
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.sdp import Sdp
from relax.convex.tightening import IntactRanges, tighten, worth_of_burning
from relax.defaults import INSIDE_AIM
from relax.intact.convex import Relaxed, guarded, relaxation_of, solve_convex, solver_of
from relax.intact.exact import Exact
from relax.results.certificate import Bound
from relax.run.context import Run


def cutoff_for(objective: float, gap: float) -> float:
    """Return the bound that gives a gap in percent: a hair inside it, for round-off."""
    return objective - abs(objective) * gap / 100 * (1 - INSIDE_AIM)


def semidefinite_models(run: Run) -> list[Relaxation]:
    """Return the SDP with the run's settings, and the same with limits on node currents."""
    sdp = relaxation_of(run, "sdp")
    assert isinstance(sdp, Sdp)
    return [sdp, replace(sdp, node_currents=True)]


def tightened_bound(
    run: Run, found: Exact, solved: Sequence[Relaxed], gap: float, guard: Guard
) -> Bound:
    """Try to prove that nothing is cheaper than a point by more than ``gap`` percent.

    Args:
        solved: The relaxations so far, the SOC one first.
    """
    cost = found.cost

    def report(bound: float) -> None:
        run.progress.stage(f"bound tightening: gap {100 * (cost - bound) / (abs(cost) or 1):.3g} %")

    cutoff = cutoff_for(cost, gap)
    tightest = solve_convex(run, semidefinite_models(run)[-1], "bound")
    bound = guarded(run, tightest, guard)
    if bound.value >= cutoff:
        return bound
    relaxations = [own.model.relaxation for own in (*solved, tightest) if own.x is not None]
    with run.clock.phase("bound"), run.budget.within(run.settings.target_work):
        under = partial(IntactRanges, run.circuit)
        prover = Prover(under, cutoff, guard, solver_of(run), run.budget, run.workers)
        worth = worth_of_burning(run.circuit, found.prices)
        return bound.or_better(tighten(prover, relaxations, worth, run.settings.proof, report))
