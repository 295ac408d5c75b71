"""Turn any dual vector, however inexact, into a proven lower bound.

For ``z`` in the dual cone, every feasible ``x`` has ``z·(b - A x) ≥ 0``. So, for any ``x̂``:

    ½ xᵀP x + c·x  ≥  -½ x̂ᵀP x̂ - b·z + (P x̂ + c + Aᵀz)·x

The last term vanishes at an exact solution. What is left of it is minimised over a box that holds
an optimum, and an allowance for rounding is taken off. Nothing here trusts the solver.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, sum_by
from relax.convex.conic import Conic, pack, unpack
from relax.results.certificate import RefutedError

#: Far above the relative rounding error of the sums below, and far below anything reported.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Dual:
    """All that a proof keeps of a solve.

    Attributes:
        x: The entries of ``x̂`` that the objective is curved in.
        is_ray: ``z`` is meant to prove that no point is feasible.
    """

    x: Floats
    z: Floats
    is_ray: bool = False

    @classmethod
    def of(cls, conic: Conic, x: Floats, z: Floats, is_ray: bool = False) -> Dual:
        """Keep what a proof needs of a solver's two vectors."""
        return cls(x[_curved(conic)], z, is_ray)

    def proves(self, conic: Conic) -> float:
        """Return a lower bound on the optimum: inf if nothing is feasible, and -inf for none."""
        curved = _curved(conic)
        if self.z.shape != conic.b.shape or self.x.shape != curved.shape:
            raise RefutedError("a dual vector does not fit the relaxation of this case")
        if self.is_ray:
            return np.inf if proves_infeasible(conic, self.z) else -np.inf
        x = np.zeros(len(conic.c))
        x[curved] = self.x
        with np.errstate(all="ignore"):
            bound = proven_bound(conic, x, self.z)
        return -np.inf if bound is None else bound

    def to_data(self) -> dict[str, Any]:
        """Return it as a part of a certificate."""
        return dict(vars(self))

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Dual:
        """Invert :meth:`to_data`."""
        return cls(np.asarray(data["x"], float), np.asarray(data["z"], float), bool(data["is_ray"]))


def _curved(conic: Conic) -> Ints:
    return np.flatnonzero(conic.P.diagonal())


def proven_bound(conic: Conic, x: Floats, z: Floats) -> float | None:
    """Return a lower bound on the optimum from any ``x`` and ``z``, or None if there is none."""
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        return None
    curvature = conic.P @ x
    bound = _lagrangian_minimum(conic, curvature + conic.c, z) - x @ curvature / 2 + conic.offset
    bound -= _ROUNDING * (np.abs(x) @ np.abs(curvature) + abs(conic.offset))
    return float(bound) if np.isfinite(bound) else None


def proves_infeasible(conic: Conic, z: Floats) -> bool:
    """Say whether ``z`` proves that no point is feasible: it then bounds the constant 0 above 0."""
    if not np.isfinite(z).all():
        return False
    with np.errstate(all="ignore"):
        return bool(0 < _lagrangian_minimum(conic, np.zeros(len(conic.c)), z) < np.inf)


def _lagrangian_minimum(conic: Conic, slope: Floats, z: Floats) -> float:
    z = into_dual_cone(conic, z)
    residual = slope + conic.A.T @ z
    doubt = _ROUNDING * (np.abs(slope) + abs(conic.A).T @ np.abs(z))
    box = np.array([conic.lower, conic.upper])
    if not np.isfinite([residual, doubt]).all() or np.isnan(box).any():
        return -np.inf

    # A slope of exactly zero costs nothing, even on a side that is open.
    slopes = np.array([residual - doubt, residual + doubt])[:, None]
    charge = (slopes * np.where(slopes == 0, 0.0, box)).min(axis=(0, 1))
    return float(
        charge.sum()
        - conic.b @ z
        - _ROUNDING * (np.abs(conic.b) @ np.abs(z) + np.abs(charge).sum())
    )


def into_dual_cone(conic: Conic, z: Floats) -> Floats:
    """Return a nearby point that is inside the dual cone, with a margin for rounding."""
    z = np.array(z, float)
    rows = slice(conic.zero, conic.zero + conic.nonnegative)
    z[rows] = z[rows].clip(0)
    for cones in conic.soc_rows():
        length = np.linalg.norm(z[cones[:, 1:]], axis=1)
        z[cones[:, 0]] = np.maximum(z[cones[:, 0]], length * (1 + _ROUNDING))
    for cones in conic.psd_rows():
        values, vectors = np.linalg.eigh(unpack(z[cones]))
        floor = _ROUNDING * values.shape[1] * np.abs(values).max(axis=1, keepdims=True)
        lifted = (vectors * np.maximum(values, floor)[:, None, :]) @ vectors.transpose(0, 2, 1)
        z[cones] = np.where((values[:, :1] > floor), z[cones], pack(lifted))
    return z


def implied_box(conic: Conic, passes: int = 6) -> tuple[Floats, Floats]:
    """Fill the infinite sides of the box from the linear rows, by interval arithmetic."""
    lower, upper = conic.lower.copy(), conic.upper.copy()
    linear = sp.csr_array(conic.A)[: conic.zero + conic.nonnegative]
    rows = sp.vstack([linear, -linear[: conic.zero]]).tocoo()
    rows.eliminate_zeros()
    limit = np.r_[conic.b[: linear.shape[0]], -conic.b[: conic.zero]]
    rises = rows.data > 0
    for _ in range(passes):
        open_lower, open_upper = np.isinf(lower), np.isinf(upper)
        if not (open_lower.any() or open_upper.any()):
            break
        # In a row Σ a x ≤ limit, each term is at most the limit less the least of the other terms.
        least = rows.data * np.where(rises, lower[rows.col], upper[rows.col])
        unknown = np.isinf(least)
        least[unknown] = 0.0
        usable = sum_by(rows.row, unknown, len(limit))[rows.row] == unknown
        room = limit - sum_by(rows.row, least, len(limit))
        room += 1e-9 * (np.abs(limit) + sum_by(rows.row, np.abs(least), len(limit)))
        edge = (room[rows.row] + least) / rows.data
        caps = usable & rises & open_upper[rows.col]
        floors = usable & ~rises & open_lower[rows.col]
        np.minimum.at(upper, rows.col[caps], edge[caps])
        np.maximum.at(lower, rows.col[floors], edge[floors])
    return lower, upper
