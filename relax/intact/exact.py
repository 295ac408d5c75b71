"""Optimal power flow on the exact equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.circuit.states import flat_state, scheduled_state
from relax.nonlinear.intact import ExactModel, Held, trust_box
from relax.nonlinear.steps import round_controls, try_other_steps
from relax.run.context import Run

#: The first try skips checking each linear solve. The checker examines the end point anyway.
_FAST: dict[str, Any] = {"fast_step_computation": "yes"}
#: A retry changes the barrier strategy and lets MUMPS scale, in case numerics were at fault.
_CAREFUL: dict[str, Any] = {
    "mu_strategy": "adaptive",
    "mumps_scaling": 77,
    "mumps_permuting_scaling": 7,
    "max_iter": 1000,
}
#: Keeps Ipopt near a start that is already good, instead of moving it to the middle of the limits.
_STAY_CLOSE: dict[str, Any] = {
    "mu_init": 1e-4,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "max_iter": 200,
}
#: Other steps are tried if rounding cost more than this part of the objective.
_WORTH_RECOVERING = 1e-5
OFF_STEPS = "no setting of the discrete controls on their steps was found to be feasible"


@dataclass(frozen=True, eq=False)
class Exact:
    """A local solution. ``x`` is None unless the checker found Ipopt's point feasible."""

    status: str
    message: str
    x: Floats | None
    cost: float = np.inf
    prices: Floats | None = None
    duals: Floats | None = None


def solve_exact(
    run: Run, model: ExactModel, relaxed: Floats | None, warm: Floats | None = None
) -> Exact:
    """Run Ipopt from a warm start or a flat one. Failing that, try the other points there are."""
    run.progress.stage("exact optimal power flow")
    if warm is not None and (found := _attempt(run, model, warm, _STAY_CLOSE)).status == "solved":
        return found
    outcomes = [_attempt(run, model, None, _FAST)]
    for start in (relaxed, scheduled_state(run.circuit)):
        if start is not None and outcomes[-1].status not in ("solved", "time_limit"):
            outcomes.append(_attempt(run, model, start, _CAREFUL))
    return min(reversed(outcomes), key=lambda outcome: (outcome.status != "solved", outcome.cost))


def restart_from(run: Run, model: ExactModel, best: Exact, relaxed: Floats) -> Exact:
    """Solve from a relaxation's point, which may lead to a better local optimum than ``best``."""
    run.progress.stage("exact solve from the relaxation's point")
    return _cheaper(best, _attempt(run, model, relaxed, _STAY_CLOSE))


def may_have_other_optima(run: Run, exact: Exact, bound: float | None) -> bool:
    """Say whether a grid is tiny, and its relaxation so far off that random starts may pay."""
    return (
        _is_far(run, exact, bound)
        and len(run.circuit.nodes) <= run.settings.restarts.random_starts_up_to_nodes
    )


def is_worth_a_restart(run: Run, exact: Exact, bound: float | None) -> bool:
    """Say whether a grid is small, and its relaxation far enough off to try that one's point."""
    return _is_far(run, exact, bound) and is_small(run)


def is_small(run: Run) -> bool:
    """Say whether a second exact solve costs little."""
    return len(run.circuit.nodes) <= run.settings.restarts.relaxed_start_up_to_nodes


def _is_far(run: Run, exact: Exact, bound: float | None) -> bool:
    return bound is None or exact.cost - bound > run.settings.restarts.gap * abs(exact.cost)


def search_further(run: Run, model: ExactModel, best: Exact) -> Exact:
    """Solve from a few random starts, for a grid on which several local optima are likely."""
    lower, upper = run.circuit.bounds
    rng = np.random.default_rng(run.settings.seed)
    bounded = np.flatnonzero(np.isfinite(upper - lower))
    for _ in range(run.settings.restarts.random_starts):
        start = flat_state(run.circuit)
        start[bounded] = rng.uniform(lower[bounded], upper[bounded])
        best = _cheaper(best, _attempt(run, model, start, _STAY_CLOSE))
    return best


def nearest_optimum(run: Run, model: ExactModel, x: Floats) -> Exact:
    """Solve with the set points held as near to those of a state as leaves a feasible point."""

    for radius in (0.01, 0.1, 1.0):
        if (exact := _attempt(run, model, x, _FAST, trust_box(model, x, radius))).x is not None:
            break
    return exact


def on_steps(run: Run, model: ExactModel, exact: Exact) -> Exact:
    """Round the discrete controls of a solution, past any time limit, then try the steps beside."""
    if exact.x is None or not run.circuit.steps.any():
        return exact

    run.progress.stage("rounding the discrete controls")
    latest = exact

    def solve(held: Held) -> Floats | None:
        nonlocal latest
        attempt = _attempt(run, model.holding(held), latest.x, _FAST)
        latest = latest if attempt.x is None else attempt
        return attempt.x

    with run.clock.overtime():
        rounded = round_controls(model.circuit, exact.x, solve)
    if rounded is None:
        return Exact("failed", OFF_STEPS, None)

    def improves(held: Held) -> bool:
        nonlocal latest
        before = latest
        if run.clock.remaining > 0 and latest.cost - exact.cost > _WORTH_RECOVERING * abs(
            exact.cost
        ):
            latest = _cheaper(latest, _attempt(run, model.holding(held), latest.x, _FAST))
        return latest is not before

    try_other_steps(model.circuit, exact.x, rounded, improves, run.settings.restarts.other_steps)
    return latest


def _cheaper(best: Exact, other: Exact) -> Exact:
    gains = other.cost < best.cost - 1e-7 * abs(other.cost)
    return other if other.status == "solved" and gains else best


def _attempt(
    run: Run,
    model: ExactModel,
    start: Floats | None,
    options: dict[str, Any],
    box: tuple[Floats, Floats] | None = None,
) -> Exact:
    index = model.state.index[0]
    with run.clock.phase("build"):
        program = model.program.fork()
    if box is not None:
        entries = index[run.circuit.set_points]
        program.lower[entries], program.upper[entries] = box
    if start is not None:
        program.start[index] = np.clip(start, program.lower[index], program.upper[index])
    with run.clock.phase("solve"):
        solution = program.solve(run.clock, **options)
    x = solution.values[index]
    status = solution.status
    if status in ("solved", "time_limit", "iteration_limit") and run.is_feasible(x):
        multipliers = (model.prices(solution), model.duals(solution)) if status == "solved" else ()
        return Exact(status, solution.message, x, model.objective(x), *multipliers)
    if status == "solved":
        return Exact("failed", "its point did not pass the checker", None)
    return Exact(status, solution.message, None)
