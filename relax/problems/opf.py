"""Optimal power flow."""

from relax.errors import require_choice
from relax.problems.run import Case, running
from relax.results.result import Result

FORMS = ("ac", "soc", "dc")
BOUNDS = ("soc", "none")


def opf(
    network: Case,
    *,
    form: str = "ac",
    bound: str | None = "soc",
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the cost of generation in the intact grid.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        form: ``"ac"`` for a local optimum of the exact equations, ``"soc"`` for their relaxation,
            or ``"dc"`` for the linear approximation.
        bound: The relaxation that proves a lower bound for the ac form, or ``"none"``.
        time_limit: In seconds.
        progress: Show progress on standard error.
    """
    bound = bound or "none"
    require_choice("form", form, FORMS)
    require_choice("bound", bound, BOUNDS)
    with running(
        "opf", network, {"form": form, "bound": bound, "time_limit": time_limit}, progress
    ) as run:
        # cvxpy and casadi are slow to import, so each is loaded only if its model is wanted.
        from relax.nonlinear.intact import ExactModel
        from relax.problems.exact_opf import solve_exact
        from relax.problems.infeasible import explain_failure

        relaxed = None
        if form != "ac" or bound != "none":
            from relax.problems.convex_opf import convex_result, solve_convex

            relaxed = (
                solve_convex(run, bound, "bound")
                if form == "ac"
                else solve_convex(run, form, "solve")
            )
            if form != "ac" or relaxed.answer.status == "infeasible":
                return convex_result(run, relaxed)
        with run.clock.phase("build"):
            model = ExactModel(run.circuit)
        exact = solve_exact(run, model, relaxed.x if relaxed else None)
        if exact.x is None:
            return explain_failure(run, exact.status, exact.message, proven=False)
        return run.with_state(
            exact.status,
            exact.x,
            prices=exact.prices,
            lower_bound=relaxed.bound if relaxed else None,
            tightness=relaxed and relaxed.tightness,
        )
