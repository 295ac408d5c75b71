"""Cuts: a piecewise-linear model of the total violation, as a function of the set points."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveControls


@dataclass(frozen=True, eq=False)
class Cuts:
    """Violation ≈ the charges on ``σ ≥ 0``, with ``σ[term] ≥ constant + gradient @ set points``.

    A separate cut also has a term in its outage's action; see :meth:`by_control`. Cuts are joined
    with ``+``, and some of them are taken with ``[]``.

    Attributes:
        gradient: Shape (cuts, set points).
        by_load: Each cut's derivative by the loads, which is its part in the prices.
        key: Names each cut's term. The cuts of one term bound the same ``σ``.
        outage: The outage behind each cut, or -1 for a sum over several.
        separate: The cut is of one limit in one outage. Any other is of a charge already.
        hard: Its limit is hard, and is charged at the last slope.
        sparse: Another form of them all, which is lost when they are joined or picked.
    """

    gradient: Floats
    by_load: Floats
    constant: Floats
    key: Ints
    outage: Ints
    separate: Flags
    hard: Flags
    sparse: SparseRows | None = None

    @classmethod
    def none(cls, circuit: Circuit) -> Cuts:
        """Return the model of no violation at all."""
        gradient, by_load = (
            np.zeros((0, len(rows))) for rows in (circuit.set_points, circuit.load_rows)
        )
        numbers = np.zeros(0, int)
        flags = np.zeros(0, bool)
        return cls(gradient, by_load, np.zeros(0), numbers, numbers, flags, flags)

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Cuts) -> Cuts:
        arrays: list[Any] = list(map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))
        return Cuts(*arrays)

    def __getitem__(self, rows: Ints | Flags | slice) -> Cuts:
        return Cuts(*(array[rows] for array in self._arrays))

    @property
    def _arrays(self) -> list[Any]:
        return [getattr(self, part.name) for part in fields(self) if part.name != "sparse"]

    @cached_property
    def term(self) -> Ints:
        """The term of each cut, numbered from 0."""
        return np.unique(self.key, return_inverse=True)[1]

    def violation(self, set_points: Floats) -> float:
        """Return ``Σ σ`` at some set points, with no corrective action, in per unit."""
        terms = np.zeros(self.term_count)
        np.maximum.at(terms, self.term, self.constant + self.gradient @ set_points)
        return float(terms.sum())

    @property
    def term_count(self) -> int:
        """The number of terms ``σ``."""
        return int(self.term.max(initial=-1)) + 1

    def by_control(self, controls: CorrectiveControls) -> Floats:
        """Return each cut's derivative by the action of its own outage."""
        return (np.hstack([self.gradient, self.by_load]) @ controls.chain) * self.separate[:, None]


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The same cuts as rows in the whole intact state ``x``, for a master that has that state.

    From the centre ``x⁰``, a cut rises by ``by_state @ (x - x⁰)``, and the violation also by
    ``tilt @ (x - x⁰)``.

    Attributes:
        tilt: What the rows have dropped, weighted by their last multipliers. With it, a point that
            the master returns to is stationary for the whole cuts.
        margins, room, margin_slope: Limits that have no cut yet, as ``margins @ (x - x⁰) ≤ room``.
            Each per unit beyond that adds its slope to the violation.
    """

    by_state: sp.csr_array
    tilt: Floats
    margins: sp.csr_array
    room: Floats
    margin_slope: Floats
