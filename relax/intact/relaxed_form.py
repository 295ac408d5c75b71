"""Optimal power flow whose answer is the point of a convex model."""

from dataclasses import replace

from relax.intact import convex
from relax.intact.checked_points import intact_guard
from relax.report.result import Result
from relax.run.context import Run


def solve_relaxed(run: Run) -> Result:
    """Solve the model, again with a rank penalty if one is asked for, and guard its bound."""
    relaxed = convex.solve_convex(run, run.settings.form, "solve")
    solved = convex.with_fallback(run, relaxed)
    recovered = convex.recovered(run, relaxed)
    guard = intact_guard(run, [relaxed.x, recovered.x])
    recovered = replace(recovered, bound=convex.best_bound(run, solved, guard))
    return convex.convex_result(run, recovered, priced=run.settings.recovery == "none")
