"""Find a state for an outage whose power flow has failed."""

from dataclasses import replace

from relax.arrays import Floats
from relax.contingency.homotopy import partial_outage
from relax.contingency.solver import OutageSolver
from relax.contingency.witness import LeastViolation, unmoved
from relax.powerflow.newton import Flow
from relax.run.clock import Clock


def settle_outage(
    solver: OutageSolver, k: int, base: Floats, clock: Clock | None, thorough: bool = False
) -> Flow | LeastViolation:
    """Give an outage whose power flow failed to the subproblem, if there is time.

    Args:
        clock: None if no least violation is wanted.
        thorough: Use Ipopt even on a large grid.
    """
    # Both searches below start from the intact state's loads.
    if clock is None or solver.outages[k].load_changes:
        return unmoved(solver.equations, solver.response(k).circuit, base)
    if clock.remaining <= 0:
        state = unmoved(solver.equations, solver.response(k).circuit, base)
        return replace(state, is_unfinished=True)
    if len(solver.intact.nodes) > solver.settings.subproblem_up_to_nodes and not thorough:
        return partial_outage(solver, k, base)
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
