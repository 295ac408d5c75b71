"""Optimal power flow on the exact equations, with no relaxation."""

from relax.arrays import Floats
from relax.intact import exact
from relax.intact.duals import with_duals
from relax.nonlinear.intact import ExactModel
from relax.report.result import Result
from relax.run.context import Run


def solve_without_bound(
    run: Run, model: ExactModel | None = None, warm: Floats | None = None
) -> Result:
    """Find a local optimum, and put its discrete controls on their steps.

    Args:
        model: One with further limits, whose multipliers the result then goes without.
    """
    is_own = model is None
    with run.clock.phase("build"):
        model = model or ExactModel(run.circuit)
    found = exact.on_steps(run, model, exact.solve_exact(run, model, None, warm))
    if found.x is None:
        from relax.intact.infeasible import not_found

        return not_found(run, found.status, found.message, [])
    result = run.with_state(found.status, found.x, prices=found.prices)
    return with_duals(result, model, found.x, found.prices, found.duals if is_own else None)
