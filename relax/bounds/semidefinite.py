"""Raise the bound of the intact grid with the semidefinite relaxations that are affordable."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relax.arrays import Floats
from relax.bounds.intact import intact_bound
from relax.bounds.task import Task
from relax.circuit.circuit import Circuit
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import label_of
from relax.convex.relaxations.sdp import Sdp
from relax.intact.convex import relaxation_of

#: A branch of less impedance, in per unit, counts as having this much.
_LEAST_IMPEDANCE = 1e-3
#: No SDP is solved if the intact grid's own gap is below this part of the least gap aimed for.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class IntactProver:
    """Solves the SDP, and where that is cheap and leaves a wide gap, the SDP with node currents.

    Attributes:
        block_nodes: Only so many nodes get blocks. None for all.
    """

    block_nodes: int | None

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        if self.block_nodes is None:
            return "Bound: solve the SDP of the intact grid, and limit its node currents if cheap."
        return f"Bound: solve the intact grid with SDP blocks on {self.block_nodes} of its nodes."

    def run(self, task: Task) -> Task:
        """Return the task with the best bound of the intact grid."""
        run = task.run
        settings = run.settings.proof
        if task.gap_of(task.intact_bound.value) <= settings.small_gap:
            return task
        if _intact_gap(task) <= _NEGLIGIBLE * settings.small_gap:
            return task

        sdp = relaxation_of(run, "sdp")
        assert isinstance(sdp, Sdp)
        if self.block_nodes is not None:
            if task.prices is None:
                return task
            nodes = congested_nodes(run.circuit, task.prices, self.block_nodes)
            return _raised(task, replace(sdp, nodes=nodes))

        before = run.budget.spent
        task = _raised(task, sdp)
        is_cheap = run.budget.spent - before <= settings.node_currents_up_to_seconds
        if is_cheap and _intact_gap(task) > settings.wide_gap:
            return _raised(task, replace(sdp, node_currents=True))
        return task


def congested_nodes(circuit: Circuit, prices: Floats, count: int) -> tuple[int, ...]:
    """Return the rows of the nodes where the SOC relaxation gains most by ignoring the cycles.

    At an exact optimum with the prices ``λ``, the multiplier of a branch's voltage law is about
    ``(λ_from - λ_to)/|z|``. These multipliers circulate, like a current, through each congested
    branch and back along the paths that bypass it. So the largest of them lie on whole cycles.
    """
    branches = circuit.branches
    price = np.nan_to_num(prices[circuit.layout.va])
    impedance = np.hypot(branches.r, branches.x).clip(_LEAST_IMPEDANCE)
    multiplier = np.abs(price[branches.from_bus] - price[branches.to_bus]) / impedance
    largest = np.zeros(len(price))
    for end in (branches.from_bus, branches.to_bus):
        np.maximum.at(largest, end, multiplier * branches.in_service)
    return tuple(np.sort(np.argsort(-largest, kind="stable")[:count]).tolist())


def _intact_gap(task: Task) -> float:
    """Return the most that a relaxation without outages can still close, in percent."""
    unreachable = 0.0 if task.intact_optimum is None else task.gap_of(task.intact_optimum)
    return task.gap_of(task.intact_bound.value) - unreachable


def _raised(task: Task, relaxation: Relaxation) -> Task:
    if task.run.budget.stop:
        return task
    task.run.progress.stage(f"lower bound: the {label_of(relaxation)} of the intact grid")
    bound = intact_bound(task.run, task.evaluator, relaxation, task.guard)
    gain = bound.value - task.intact_bound.value
    if not gain > 0:
        return task
    task.report(bound.value + task.unavoidable(()), 0, 0)
    return replace(task, intact_bound=bound, head_start=task.head_start + gain)
