"""Choose each outage's action for a fixed intact state, by linear programs and power flows."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from relax.arrays import Floats, Ints
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, sum_gradients
from relax.contingency.solver import NEAR, Chunk, OutageSolver
from relax.powerflow.limits import limit_of
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.terms import most_differentiated
from relax.secure.masters.penalty import LinearPenalty

_STEPS = 12
_FIRST_RADIUS = 0.25
_PER_TASK = 4
#: Each limit that is stated costs a solve, so of those with more room than this only a few are.
_AT_LIMIT = 1e-3
_SPARE_ROWS = 20
#: Where very many are violated, they are neighbours, and the worst speak for the rest.
_MOST_ROWS = 150
#: So many of the dearest outages are mended after a step.
_MOST_MENDED = 8


def best_actions(
    evaluator: ContingencyEvaluator, point: Evaluation, worthwhile: float, hold_steps: bool
) -> CorrectiveActions:
    """Improve the actions of the worst outages above ``worthwhile``, and of the invalid ones."""
    solver = evaluator.solver
    invalid = point.outage[solver.is_hard(point.row) & (point.excess > 1e-6)]
    worst = np.argsort(-point.violation, kind="stable")[: most_differentiated(evaluator)]
    wanted = np.union1d(worst[point.violation[worst] > worthwhile], invalid)
    wanted = np.setdiff1d(wanted, list(point.unsolved)).astype(int)
    tasks = [
        (batch, point.base, point.actions_at(batch), worthwhile, hold_steps)
        for batch in np.split(wanted, range(_PER_TASK, len(wanted), _PER_TASK))
    ]
    actions = dict(point.actions)
    for part in evaluator.workers.map(_improve, tasks, stoppable=not invalid.size):
        actions |= part
    return {k: action for k, action in actions.items() if action.any()}


def mended_actions(
    evaluator: ContingencyEvaluator, point: Evaluation, worthwhile: float
) -> CorrectiveActions:
    """Improve the actions of the few worst outages, while a step promises ``worthwhile``."""
    worst = np.argsort(-point.violation, kind="stable")[:_MOST_MENDED]
    wanted = [k for k in worst[point.violation[worst] > worthwhile] if k not in point.unsolved]
    nothing = np.zeros(len(evaluator.solver.controls))
    tasks = [
        (int(k), point.base, point.actions.get(k, nothing), worthwhile, False, False)
        for k in wanted
    ]
    found = evaluator.workers.map(_descend, tasks, stoppable=True)
    actions = point.actions | {task[0]: action for task, action in zip(tasks, found, strict=False)}
    return {k: action for k, action in actions.items() if action.any()}


def stepped_actions(evaluator: ContingencyEvaluator, point: Evaluation) -> CorrectiveActions:
    """Put each outage's discrete actions on whole steps: the nearest, or better ones nearby."""
    outages = np.array([k for k in point.actions if k not in point.unsolved], int)
    tasks = [(k, point.base, point.actions[k]) for k in outages.tolist()]
    actions = {
        k: evaluator.solver.controls.on_steps(point.base, action)
        for k, action in point.actions.items()
    }
    actions |= dict(
        zip(outages.tolist(), evaluator.workers.map(_on_best_steps, tasks), strict=True)
    )
    return {k: action for k, action in actions.items() if action.any()}


def _on_best_steps(solver: OutageSolver, k: int, base: Floats, action: Floats) -> Floats:
    controls = solver.controls

    def violation_with(tried: Floats) -> float:
        violation = solver.sweep(np.array([k]), base, 0.0, False, {k: tried}).violation[0]
        return float(np.nan_to_num(violation, nan=np.inf))

    best = controls.on_steps(base, action)
    least = violation_with(best)
    for control in np.flatnonzero((controls.step > 0) & (np.abs(action - best) > 1e-6)):
        if least > 0:
            other = best.copy()
            other[control] += np.sign(action - best)[control] * controls.step[control]
            other = controls.on_steps(base, other)
            if (paid := violation_with(other)) < least:
                best = other
                least = paid
    return best


def _improve(
    solver: OutageSolver,
    outages: Ints,
    base: Floats,
    actions: CorrectiveActions,
    small: float,
    hold: bool,
) -> CorrectiveActions:
    nothing = np.zeros(len(solver.controls))
    return {
        k: _descend(solver, k, base, actions.get(k, nothing), small, hold) for k in outages.tolist()
    }


def _descend(
    solver: OutageSolver,
    k: int,
    base: Floats,
    action: Floats,
    small: float,
    hold: bool,
    must_be_valid: bool = True,
) -> Floats:
    """Take steps that the power flow confirms, and a shorter one after each that it does not.

    Args:
        small: A step must promise this much, in per unit.
        hold: Leave the discrete controls where they are.
        must_be_valid: Go on even so while a hard limit is violated.
    """
    controls = solver.controls
    alone = np.array([k])
    set_points = base[solver.intact.set_points]
    chunk = at_best = solver.sweep(alone, base, NEAR, True, {k: action})
    radius = _FIRST_RADIUS
    best = action
    least = chunk.violation[0]
    for _ in range(_STEPS):
        if k not in chunk.states:
            break
        chunk = _nearest_rows(solver, chunk)
        rows = np.arange(len(chunk.row))
        _, gradient = sum_gradients(
            solver,
            base,
            {k: action},
            chunk.states,
            chunk.outage,
            chunk.row,
            rows,
            np.ones(len(rows)),
            0.0,
        )
        by_set_point, by_load = np.hsplit(gradient, [len(set_points)])
        cuts = Cuts(
            gradient=by_set_point,
            by_load=by_load,
            constant=chunk.excess
            - by_set_point @ set_points
            - gradient @ (controls.chain @ action),
            key=limit_of(chunk.row),
            outage=chunk.outage,
            separate=np.ones(len(rows), bool),
            hard=solver.is_hard(chunk.row),
        )
        if not len(cuts):
            return (
                np.zeros(len(controls))
                if least > 0 and _needs_no_action(solver, alone, base)
                else best
            )
        model = LinearPenalty(
            cuts, controls, base, {k: action}, radius, controls_per_cut=200, hold_steps=hold
        )
        answer = linprog(
            model.cost,
            model.by_own,
            model.limit - model.by_set_point @ set_points,
            bounds=np.column_stack([model.lower, model.upper]),
        )
        invalid = must_be_valid and np.any(cuts.hard & (chunk.excess > 1e-6))
        if not answer.success or (least - answer.fun < small and not invalid):
            break
        action = model.actions(answer.x).get(k, np.zeros(len(controls)))
        chunk = solver.sweep(alone, base, NEAR, True, {k: action})
        if chunk.violation[0] < least:
            best = action
            at_best = chunk
            least = chunk.violation[0]
        else:
            radius /= 4
        if k not in chunk.states:
            action = best
            chunk = at_best
    return best


def _nearest_rows(solver: OutageSolver, chunk: Chunk) -> Chunk:
    """Keep the limits that are violated, and the few that are next to be."""
    share = chunk.excess / solver.limits.size(limit_of(chunk.row))
    count = min(np.count_nonzero(chunk.excess > -_AT_LIMIT) + _SPARE_ROWS, _MOST_ROWS)
    rows = np.sort(np.argsort(-share, kind="stable")[:count])
    return replace(chunk, outage=chunk.outage[rows], row=chunk.row[rows], excess=chunk.excess[rows])


def _needs_no_action(solver: OutageSolver, outages: Ints, base: Floats) -> bool:
    return bool(solver.sweep(outages, base, 0.0, False).violation[0] == 0)
