"""Solve with Clarabel, which every installation has."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from relax.arrays import Entries, assemble
from relax.convex.conic import Conic
from relax.convex.solvers.answer import Answer, judge

_STATUS = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "MaxIterations": "iteration_limit",
    "MaxTime": "time_limit",
}
_ALWAYS: dict[str, Any] = {
    "verbose": False,
    "chordal_decomposition_enable": False,
    "max_threads": 1,
}
#: Semidefinite solves stall before the default tolerances. The certificate charges for what is
#: left, so refining each step, at a third of the time, buys nothing.
_SEMIDEFINITE: dict[str, Any] = {
    "static_regularization_constant": 1e-7,
    "tol_gap_rel": 1e-6,
    "tol_feas": 1e-7,
    "iterative_refinement_enable": False,
}
#: With no dense blocks, the supernodal factorisation that large problems would get is slower.
_SPARSE: dict[str, Any] = {"direct_solve_method": "qdldl"}


def solve(conic: Conic, choices: dict[str, Any]) -> Answer:
    """Solve once. ``choices`` are Clarabel's own settings."""
    settings = clarabel.DefaultSettings()
    for name, value in (_ALWAYS | (_SEMIDEFINITE if conic.psd.size else _SPARSE) | choices).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(conic.zero), clarabel.NonnegativeConeT(conic.nonnegative)]
    cones += [clarabel.SecondOrderConeT(size) for size in conic.soc.tolist()]
    cones += [clarabel.PSDTriangleConeT(order) for order in conic.psd.tolist()]
    raw = clarabel.DefaultSolver(
        sp.triu(conic.P, format="csc"), conic.c, _with_dense_blocks(conic), conic.b, cones, settings
    ).solve()
    ending = str(raw.status)
    # Clarabel reports a stop at a limit as "almost solved" if its looser tolerances are met.
    if ending == "AlmostSolved" and raw.solve_time >= settings.time_limit:
        ending = "MaxTime"
    elif ending == "AlmostSolved" and raw.iterations >= settings.max_iter:
        ending = "MaxIterations"
    return judge(conic, _STATUS.get(ending, "failed"), ending, np.array(raw.x), np.array(raw.z))


def _with_dense_blocks(conic: Conic) -> sp.csc_array:
    """Return ``A`` with stored zeros that fill out each semidefinite block.

    Clarabel orders its factorisation by counting entries. Left sparse, the variables come first,
    and that merges the dense blocks of neighbouring cliques. Padded, each block comes first, alone.
    """
    if not conic.psd.size:
        return conic.A
    by_row = sp.csr_array(conic.A)
    entries = conic.A.tocoo()
    padding: list[Entries] = [(entries.row, entries.col, entries.data)]
    for cones in conic.psd_rows():
        for rows in cones:
            used = np.unique(by_row.indices[by_row.indptr[rows[0]] : by_row.indptr[rows[-1] + 1]])
            padding.append((rows[:, None], used, 0.0))
    return assemble(conic.A.shape, *padding).tocsc()
