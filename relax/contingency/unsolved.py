"""Find a state for an outage whose power flow has failed."""

from dataclasses import replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.contingency.homotopy import partial_outages
from relax.contingency.solver import OutageSolver
from relax.contingency.witness import LeastViolation, unmoved
from relax.powerflow.newton import Flow
from relax.run.clock import Clock

#: On a large grid, so many outages are settled together.
_TOGETHER = 8


def settling_groups(solver: OutageSolver, outages: Ints) -> list[Ints]:
    """Cut outages into the tasks of :func:`settle_outages`."""
    size = _TOGETHER if _is_large(solver) else 1
    return [outages[first : first + size] for first in range(0, len(outages), size)]


def settle_outages(
    solver: OutageSolver, outages: Ints, base: Floats, clock: Clock
) -> dict[int, Flow | LeastViolation]:
    """Do as :func:`settle_outage` does, but with those of a large grid in one batch."""
    found = {}
    together = [k for k in outages.tolist() if not solver.outages[k].load_changes]
    if together and _is_large(solver) and clock.remaining > 0:
        found = dict(zip(together, partial_outages(solver, np.array(together), base), strict=True))
    return {k: found.get(k) or settle_outage(solver, k, base, clock) for k in outages.tolist()}


def settle_outage(
    solver: OutageSolver, k: int, base: Floats, clock: Clock | None, thorough: bool = False
) -> Flow | LeastViolation:
    """Give an outage whose power flow failed to the subproblem, if there is time.

    Args:
        clock: None if no least violation is wanted.
        thorough: Use Ipopt even on a large grid.
    """
    is_partial = _is_large(solver) and not thorough
    # A partial outage keeps the intact state's loads.
    if clock is None or (is_partial and solver.outages[k].load_changes):
        return unmoved(solver.equations, solver.response(k).circuit, base)
    if clock.remaining <= 0:
        state = unmoved(solver.equations, solver.response(k).circuit, base)
        return replace(state, is_unfinished=True)
    if is_partial:
        return partial_outages(solver, np.array([k]), base)[0]
    from relax.contingency.subproblem import least_violation

    least = least_violation(
        solver.equations,
        solver.controls,
        solver.response(k),
        base,
        clock,
        solver.outages[k].weight,
    )
    is_solution = least.mismatch < 1e-5 or (solver.pricing.is_go and least.action is not None)
    flow = solver.system(k, base, least.action).solve(least.x) if is_solution else None
    if flow:
        return replace(flow, action=least.action)
    return replace(least, is_unfinished=clock.remaining <= 0)


def _is_large(solver: OutageSolver) -> bool:
    return len(solver.intact.nodes) > solver.settings.subproblem_up_to_nodes
