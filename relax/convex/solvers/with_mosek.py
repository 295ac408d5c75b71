"""Solve with MOSEK, which is handed the standard form directly.

Every row of ``b - A x ∈ K`` becomes an affine conic constraint ``F x + g ∈ K``, whose dual is
``z``.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Ints
from relax.convex.conic import Conic, triangle
from relax.convex.solvers.answer import Answer, judge, no_answer


class MosekError(Exception):
    """MOSEK could not run. The message is its own."""


def solve(conic: Conic, seconds: float, threads: int) -> Answer:
    """Solve once. Whatever iterate MOSEK stops at is kept, as it still proves a bound."""
    import mosek

    order = _row_order(conic)
    interior = mosek.soltype.itr
    try:
        with mosek.Task() as task:
            _state(task, conic, order)
            task.putintparam(mosek.iparam.num_threads, threads)
            task.putintparam(mosek.iparam.optimizer, mosek.optimizertype.conic)
            if np.isfinite(seconds):
                task.putdouparam(mosek.dparam.optimizer_max_time, seconds)
            ending = task.optimize()
            stopped = {
                mosek.rescode.trm_max_time: "time_limit",
                mosek.rescode.trm_max_iterations: "iteration_limit",
            }.get(ending, "failed")
            if not task.solutiondef(interior):
                return no_answer(conic, stopped, f"MOSEK left no solution ({_word(ending)})")
            found = task.getsolsta(interior)
            x = np.array(task.getxx(interior))[: len(conic.c)]
            z = np.empty(len(conic.b))
            z[order] = np.array(task.getaccdotys(interior))[: len(order)]
    except mosek.Error as error:
        raise MosekError(" ".join(str(error).split())) from None
    status = {mosek.solsta.optimal: "solved", mosek.solsta.prim_infeas_cer: "infeasible"}
    message = f"MOSEK reported {_word(found)} ({_word(ending)})"
    return judge(conic, status.get(found, stopped), message, x, z)


@cache
def licence_fault() -> str | None:
    """Return why MOSEK cannot solve a tiny problem with every kind of cone, or None if it can."""
    # Minimise t subject to t ≥ 0, ‖(0, 0)‖ ≤ t and diag(t, t) ⪰ 0.
    column = sp.csc_array(-np.array([[1.0, 1.0, 0.0, 0.0, 1.0, 0.0, 1.0]]).T)
    every = np.full(1, np.inf)
    tiny = Conic(
        P=sp.csc_array((1, 1)),
        c=np.ones(1),
        offset=0.0,
        A=column,
        b=np.zeros(7),
        zero=0,
        nonnegative=1,
        soc=np.array([3]),
        psd=np.array([2]),
        lower=-every,
        upper=every,
    )
    try:
        solve(tiny, np.inf, 1)
    except MosekError as error:
        return str(error)
    return None


def _word(member: Any) -> str:
    return str(member).rpartition(".")[2]


def _row_order(conic: Conic) -> Ints:
    """Return our rows in MOSEK's order. It lists a semidefinite cone's lower triangle by column."""
    order = np.arange(len(conic.b))
    for cones in conic.psd_rows():
        row, column, _ = triangle(cones.shape[1])
        order[cones] = cones[:, np.lexsort((column, row))]
    return order


def _state(task: Any, conic: Conic, order: Ints) -> None:
    """Give a task the problem. With ``P = RᵀR``, ``½ xᵀP x`` is a ``t`` with ``2t ≥ ‖Rx‖²``."""
    import mosek

    root = _root(conic.P)
    matrix = -sp.csr_array(conic.A)[order]
    constant = conic.b[order]
    cost = conic.c
    domains = [task.appendrzerodomain(conic.zero)] if conic.zero else []
    domains += [task.appendrplusdomain(conic.nonnegative)] if conic.nonnegative else []
    for sizes, append in (
        (conic.soc, task.appendquadraticconedomain),
        (conic.psd * (conic.psd + 1) // 2, task.appendsvecpsdconedomain),
    ):
        by_size = {size: append(size) for size in np.unique(sizes).tolist()}
        domains += [by_size[size] for size in sizes.tolist()]
    if root.shape[0]:
        head = sp.csr_array(np.array([[1.0], [0.0]]))
        matrix = sp.block_array([[matrix, None], [None, head], [root, None]])
        constant = np.r_[constant, 0.0, 1.0, np.zeros(root.shape[0])]
        cost = np.r_[cost, 1.0]
        domains.append(task.appendrquadraticconedomain(root.shape[0] + 2))
    entries = sp.coo_array(matrix)
    task.appendvars(len(cost))
    task.putvarboundsliceconst(0, len(cost), mosek.boundkey.fr, 0.0, 0.0)
    task.putcslice(0, len(cost), cost)
    task.putobjsense(mosek.objsense.minimize)
    task.appendafes(len(constant))
    task.putafefentrylist(entries.row.astype(np.int64), entries.col.astype(np.int32), entries.data)
    task.putafegslice(0, len(constant), constant)
    task.appendaccsseq(domains, len(constant), 0, None)


def _root(curvature: sp.csc_array) -> sp.csr_array:
    """Return a matrix ``R`` with ``RᵀR = P``."""
    curved = np.flatnonzero(curvature.diagonal())
    pick = sp.eye_array(curvature.shape[0], format="csr")[curved]
    block = pick @ curvature @ pick.T
    if block.count_nonzero() == len(curved):
        return sp.csr_array(pick.multiply(np.sqrt(block.diagonal())[:, None]))
    values, vectors = np.linalg.eigh(block.toarray())
    return sp.csr_array(np.sqrt(values.clip(0))[:, None] * vectors.T) @ pick
