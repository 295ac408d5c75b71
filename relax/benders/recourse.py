"""Choose each outage's move for a fixed intact state, by linear programs and power flows."""

import numpy as np
from scipy.optimize import linprog

from relax.arrays import Floats, Ints
from relax.benders.cuts import Cuts
from relax.benders.penalty import LinearPenalty
from relax.network.levers import Moves
from relax.security.assessment import Assessment, Assessor, sum_gradients
from relax.security.solver import NEAR, OutageSolver

_STEPS, _FIRST_RADIUS = 12, 0.25
_PER_TASK = 4


def best_moves(assessor: Assessor, point: Assessment, worthwhile: float, hold_steps: bool) -> Moves:
    """Improve the move of every outage that is charged more than ``worthwhile``, or is invalid."""
    solver = assessor.solver
    invalid = point.outage[solver.is_steep(point.row) & (point.excess > 1e-6)]
    wanted = np.union1d(np.flatnonzero(point.violation > worthwhile), invalid)
    wanted = np.setdiff1d(wanted, list(point.unsolved)).astype(int)
    tasks = [
        (own, point.base, point.moves_of(own), worthwhile, hold_steps)
        for own in np.split(wanted, range(_PER_TASK, len(wanted), _PER_TASK))
    ]
    moves = dict(point.moves)
    for part in assessor.workers.map(_improve, tasks, stoppable=not invalid.size):
        moves |= part
    return {k: move for k, move in moves.items() if move.any()}


def stepped_moves(assessor: Assessor, point: Assessment) -> Moves:
    """Put each outage's discrete moves on whole steps: the nearest, or better ones beside those."""
    outages = np.array([k for k in point.moves if k not in point.unsolved], int)
    tasks = [(k, point.base, point.moves[k]) for k in outages.tolist()]
    moves = {k: assessor.solver.levers.on_steps(point.base, own) for k, own in point.moves.items()}
    moves |= dict(zip(outages.tolist(), assessor.workers.map(_on_best_steps, tasks), strict=True))
    return {k: move for k, move in moves.items() if move.any()}


def _on_best_steps(solver: OutageSolver, k: int, base: Floats, move: Floats) -> Floats:
    levers = solver.levers

    def charge(own: Floats) -> float:
        violation = solver.sweep(np.array([k]), base, 0.0, False, {k: own}).violation[0]
        return float(np.nan_to_num(violation, nan=np.inf))

    best = levers.on_steps(base, move)
    least = charge(best)
    for lever in np.flatnonzero((levers.step > 0) & (np.abs(move - best) > 1e-6)):
        if least > 0:
            other = best.copy()
            other[lever] += np.sign(move - best)[lever] * levers.step[lever]
            other = levers.on_steps(base, other)
            if (paid := charge(other)) < least:
                best = other
                least = paid
    return best


def _improve(
    solver: OutageSolver, outages: Ints, base: Floats, moves: Moves, small: float, hold: bool
) -> Moves:
    nothing = np.zeros(len(solver.levers))
    return {
        k: _descend(solver, k, base, moves.get(k, nothing), small, hold) for k in outages.tolist()
    }


def _descend(
    solver: OutageSolver, k: int, base: Floats, move: Floats, small: float, hold: bool
) -> Floats:
    """Take steps that the power flow confirms, and a shorter one after each that it does not."""
    levers, own, set_points = solver.levers, np.array([k]), base[solver.intact.set_points]
    chunk, radius = solver.sweep(own, base, NEAR, True, {k: move}), _FIRST_RADIUS
    best, least = move, chunk.violation[0]
    for _ in range(_STEPS):
        if k not in chunk.states:
            break
        rows = np.arange(len(chunk.row))
        _, gradient = sum_gradients(
            solver,
            base,
            {k: move},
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
            constant=chunk.excess - by_set_point @ set_points - gradient @ (levers.chain @ move),
            term=np.unique(chunk.row // 2, return_inverse=True)[1],
            outage=chunk.outage,
            separate=np.ones(len(rows), bool),
            steep=solver.is_steep(chunk.row),
        )
        if not len(cuts):
            return (
                np.zeros(len(levers)) if least > 0 and _needs_no_move(solver, own, base) else best
            )
        model = LinearPenalty(
            cuts, levers, base, {k: move}, radius, levers_per_cut=200, hold_steps=hold
        )
        answer = linprog(
            model.cost,
            model.by_own,
            model.limit - model.by_set_point @ set_points,
            bounds=np.column_stack([model.lower, model.upper]),
        )
        invalid = np.any(cuts.steep & (chunk.excess > 1e-6))
        if not answer.success or (least - answer.fun < small and not invalid):
            break
        move = model.moves(answer.x).get(k, np.zeros(len(levers)))
        chunk = solver.sweep(own, base, NEAR, True, {k: move})
        if chunk.violation[0] < least:
            best, least = move, chunk.violation[0]
        else:
            radius /= 4
    return best


def _needs_no_move(solver: OutageSolver, outages: Ints, base: Floats) -> bool:
    return bool(solver.sweep(outages, base, 0.0, False).violation[0] == 0)
