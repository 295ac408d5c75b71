"""Raise the bound with the bounding Benders loop, which takes outages in by their cuts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Ints
from relax.bounds.bounding_loop import BoundingLoop
from relax.bounds.candidates import broken_at, can_relax, evaluated_at
from relax.bounds.cut_certificate import bound_from_cuts
from relax.bounds.task import Proving, Task
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import label_of
from relax.convex.security.coupling import dispatch_entries
from relax.intact.target_gap import semidefinite_models
from relax.results.certificate import Bound

_STATES = {"own": "relaxed states", "sdp": "SDP states", "currents": "those with node currents"}


@dataclass(frozen=True)
class BendersProver:
    """Runs that loop on the ranges that an earlier prover has left.

    Attributes:
        work: The most, in nominal seconds.
        forms: The relaxations that it makes cuts from in turn: the run's ``"own"``, the ``"sdp"``,
            and that with node ``"currents"``.
        needs_binding: It does not start unless an outage binds at the dispatch.
    """

    work: float = np.inf
    forms: tuple[str, ...] = ("own",)
    needs_binding: bool = True

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        states = ", then from ".join(_STATES[form] for form in self.forms)
        limit = f", for up to {self.work:.0f} nominal seconds" if self.work < np.inf else ""
        return f"Bound: run the bounding Benders loop, with cuts from {states}{limit}."

    def run(self, proving: Proving) -> None:
        """Take each relaxation in turn, and more outages where one stalls."""
        task = proving.task
        run = task.run
        relaxations = self._relaxations(task)
        if not relaxations or (self.needs_binding and not len(task.binding)):
            return
        loop = BoundingLoop(
            proving.states.fork(run.budget), task.evaluator.workers, run.settings.proof
        )
        with run.budget.within(self.work):
            _join(proving, loop, task.binding, loop.settings.first_priced)
            joining_pays = True
            for relaxation in relaxations:
                if not proving.can_go_on:
                    break
                run.progress.stage(f"lower bound: cuts from the {label_of(relaxation)}")
                loop.use(relaxation)
                _run_rounds(proving, loop)
                if joining_pays or relaxation is relaxations[-1]:
                    joining_pays = _widen(proving, loop)
        if task.tolerance and loop.value > proving.secure_bound.value and not run.clock.interrupted:
            proof = loop.bound().proof
            assert proof is not None
            secure_cost = bound_from_cuts(loop.ranges.tolerant(), proof)
            proving.offer_secure("cuts", Bound(secure_cost, proof))

    def _relaxations(self, task: Task) -> list[Relaxation]:
        """Leave out the run's own if all that security costs would not make up for its weakness."""
        sdp, currents = semidefinite_models(task.run)
        optimum = task.intact_optimum
        is_outrun = optimum is not None and task.head_start > max(task.objective - optimum, 0.0)
        named = {"own": None if is_outrun else task.relaxation, "sdp": sdp, "currents": currents}
        relaxations: list[Relaxation] = []
        for form in self.forms:
            if (relaxation := named[form]) is not None and relaxation not in relaxations:
                relaxations.append(relaxation)
        return relaxations


def _widen(proving: Proving, loop: BoundingLoop) -> bool:
    """Let more outages join while that is progress. Say whether it ever was."""
    count = loop.settings.added_outages
    has_paid = False
    while proving.can_go_on and _join(proving, loop, _broken(proving, loop), count):
        if not _run_rounds(proving, loop):
            break
        has_paid = True
    return has_paid


def _run_rounds(proving: Proving, loop: BoundingLoop) -> bool:
    """Go on until the last few rounds have gained too little. Say whether all gained enough."""
    settings = loop.settings
    joined = loop.ranges.outages
    window = settings.idle_rounds + len(joined) // max(settings.priced_states, 1)

    def has_gained_on(earlier: float) -> bool:
        return loop.value - earlier > settings.round_progress * (loop.ranges.cutoff - loop.value)

    values = [loop.value]
    while proving.can_go_on and loop.round():
        if proving.offer("cuts", loop.bound(), joined):
            proving.task.report(proving.bound.value, len(loop.pool), 0)
        values.append(loop.value)
        if len(values) > window and not has_gained_on(values[-1 - window]):
            break
    return has_gained_on(values[0])


def _join(proving: Proving, loop: BoundingLoop, candidates: Ints, count: int) -> bool:
    """Add the first few of some outages that are new. Say whether there were any."""
    task = proving.task
    joined = loop.ranges.outages
    before = len(joined)
    for k in candidates.tolist():
        if len(joined) < before + count and k not in joined and can_relax(task.evaluator, k):
            loop.add(k, float(task.least_penalty[k]))
    return len(joined) > before


def _broken(proving: Proving, loop: BoundingLoop) -> Ints:
    """Return the outages that the exact equations find broken at the master's powers."""
    task = proving.task
    if loop.dispatch is None:
        return task.binding
    x = task.dispatch.copy()
    x[dispatch_entries(loop.ranges)] = loop.dispatch
    found = evaluated_at(task.evaluator, task.outages, x)
    return broken_at(task.evaluator, found, loop.ranges.outages)
