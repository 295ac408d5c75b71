"""A cvxpy problem in standard conic form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints

#: Nominal seconds of an interior point solve: for each entry of ``A``, and for each entry of the
#: dense blocks that the semidefinite cones put into its linear systems.
_WORK_PER_ENTRY = 5e-6
_WORK_PER_BLOCK_ENTRY = 2e-6


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise ``½ xᵀP x + c·x + offset`` subject to ``b - A x ∈ K``.

    ``K`` is, in order: ``zero`` rows that vanish, ``nonnegative`` rows, second-order cones of sizes
    ``soc``, and semidefinite cones of orders ``psd``. The last hold an upper triangle column by
    column, with entries off the diagonal multiplied by √2.

    Attributes:
        lower, upper: A box that holds an optimal solution. Infinite where none is known.
    """

    P: sp.csc_array
    c: Floats
    offset: float
    A: sp.csc_array
    b: Floats
    zero: int
    nonnegative: int
    soc: Ints
    psd: Ints
    lower: Floats
    upper: Floats

    @property
    def work(self) -> float:
        """What one solve counts for, in nominal seconds. It depends on the size alone."""
        block_entries = float(np.square(self.psd * (self.psd + 1) / 2).sum())
        return _WORK_PER_ENTRY * self.A.nnz + _WORK_PER_BLOCK_ENTRY * block_entries

    def with_rows(self, matrix: sp.sparray, limit: Floats) -> Conic:
        """Return it with the constraints ``matrix @ x ≤ limit`` added."""
        linear = self.zero + self.nonnegative
        rows = sp.csr_array(self.A)
        return replace(
            self,
            A=sp.vstack([rows[:linear], matrix, rows[linear:]], format="csc"),
            b=np.r_[self.b[:linear], limit, self.b[linear:]],
            nonnegative=self.nonnegative + len(limit),
        )

    def added_rows(self, count: int) -> Ints:
        """Return where :meth:`with_rows` puts so many rows."""
        return self.zero + self.nonnegative + np.arange(count)

    def leading_rows(self, part: Conic) -> Ints:
        """Return where the rows of a part are, if the rest was stated after it."""
        starts = np.cumsum([0, self.zero, self.nonnegative, self.soc.sum()])
        linear = part.zero + part.nonnegative
        counts = (
            part.zero,
            part.nonnegative,
            part.soc.sum(),
            len(part.b) - linear - part.soc.sum(),
        )
        return np.concatenate([a + np.arange(n) for a, n in zip(starts, counts, strict=True)])

    def with_columns(self, cost: Floats, lower: Floats, upper: Floats) -> Conic:
        """Return it with more variables, which no constraint reads yet."""
        count = len(cost)
        return replace(
            self,
            P=sp.block_diag([self.P, sp.csc_array((count, count))], format="csc"),
            c=np.r_[self.c, cost],
            A=sp.hstack([self.A, sp.csc_array((len(self.b), count))], format="csc"),
            lower=np.r_[self.lower, lower],
            upper=np.r_[self.upper, upper],
        )

    def soc_rows(self) -> Iterator[Ints]:
        """Yield the rows of all second-order cones of one size, with shape (cones, size)."""
        yield from _grouped(self.zero + self.nonnegative, self.soc)

    def psd_rows(self) -> Iterator[Ints]:
        """Yield the rows of all semidefinite cones of one order, with shape (cones, entries)."""
        yield from _grouped(
            self.zero + self.nonnegative + int(self.soc.sum()), self.psd * (self.psd + 1) // 2
        )


def _grouped(first: int, sizes: Ints) -> Iterator[Ints]:
    starts = first + np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield starts[sizes == size, None] + np.arange(size)


def triangle(entries: int) -> tuple[Ints, Ints, Floats]:
    """Return the row, the column and the scale factor of each entry of a packed matrix."""
    column, row = np.tril_indices(int(np.sqrt(2 * entries)))
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def unpack(packed: Floats) -> Floats:
    """Turn packed triangles, shape (count, entries), into symmetric matrices."""
    row, column, scale = triangle(packed.shape[1])
    matrices = np.zeros((len(packed), row[-1] + 1, row[-1] + 1))
    matrices[:, row, column] = matrices[:, column, row] = packed / scale
    return matrices


def pack(matrices: Floats) -> Floats:
    """Invert :func:`unpack`."""
    order = matrices.shape[1]
    row, column, scale = triangle(order * (order + 1) // 2)
    return matrices[:, row, column] * scale
