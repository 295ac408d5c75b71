"""A linear problem that is solved many times over, with the same proof as the relaxations."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints
from relax.blocks.convex_problem import Proof
from relax.convex.builder import Model
from relax.convex.linear_form import LinearForm, Restriction
from relax.convex.linear_solver import Simplex, Vertex, as_mps, solve_integer
from relax.errors import InputError
from relax.run.clock import Clock


class LinearProblem:
    """Minimise an objective over a model, under a :class:`Restriction` that may change each time.

    The boxes of the model's variables are enforced. A :class:`Proof` of it reads two vectors: the
    value of ``read``, and the multipliers of the restriction's rows. Its certificate leaves out the
    rows of the restriction that have no multiplier, and is verified without them.

    Args:
        read: The affine vector ``y`` that restrictions and prices are stated on.
        lazy: The families of constraints that seldom bind. The solver gets them as they are broken.
        tick: Called often during a solve.
    """

    def __init__(
        self,
        objective: cp.Expression,
        model: Model,
        read: cp.Expression,
        *,
        lazy: Collection[str] = (),
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._form = LinearForm.of(model, objective, read)
        self._is_lazy = self._form.rows_of(lazy)
        self._tick = tick
        self._solvers: dict[Hashable, Simplex] = {}

    def solve(
        self,
        restriction: Restriction,
        clock: Clock,
        *,
        price: Floats | None = None,
        basis: Hashable = None,
    ) -> Proof:
        """Solve by the simplex method. A solve that runs out of time may still prove a bound.

        Args:
            price: Adds ``price·y`` to the objective. No bound is then proved.
            basis: The solve starts where the last one with this name ended.
        """
        form = self._form.restricted(restriction)
        form = form if price is None else form.priced(price)
        if basis not in self._solvers:
            self._solvers[basis] = Simplex(self._rows_in_use, self._is_lazy, self._tick)
        vertex = self._solvers[basis].solve(form, restriction.keys, clock, wants_ray=price is None)
        return self._proof(form, vertex, proves=price is None)

    def multipliers(self, proof: Proof, family: str) -> Floats:
        """Return those of a family's rows at a solution."""
        return self._of_model(proof)[self._form.rows_of([family])]

    def forget(self, basis: Hashable) -> None:
        """Let the next solve with this name start afresh, which allows presolve."""
        self._solvers.pop(basis, None)

    def decomposed(
        self, restriction: Restriction, at: Proof, linking: Collection[str], clock: Clock
    ) -> Proof:
        """Solve the Lagrangian relaxation, at the multipliers of a solve with the same rows.

        The rows of the restriction and some families are priced instead of stated. If the rest
        falls into small parts, that is far quicker than the whole, and its bound holds for it.
        """
        form = self._form.restricted(restriction)
        is_linking = self._form.rows_of(linking)
        z = np.r_[self._of_model(at) * is_linking, at.read[1]]
        parts = replace(form, c=form.c + z @ form.A)
        name = ("decomposed", *sorted(linking))
        if name not in self._solvers:
            stated = self._rows_in_use & ~is_linking
            self._solvers[name] = Simplex(stated, self._is_lazy & ~is_linking, self._tick)
        vertex = self._solvers[name].solve(parts, (), clock, wants_ray=False)
        return self._proof(form, replace(vertex, z=vertex.z + z), proves=True)

    def solve_integer(
        self,
        restriction: Restriction,
        whole: Ints,
        clock: Clock,
        *,
        start: Floats | None = None,
        gap: float = 1e-4,
        enough: float = -np.inf,
        nodes: int = 2**31 - 1,
        work: float = np.inf,
    ) -> Proof:
        """Search for a point in which some entries of ``y`` are whole. It proves no bound.

        The status is ``time_limit`` if the time ran out, and ``iteration_limit`` if the work did.
        ``read`` is empty if there is no point.

        Args:
            start: A ``y`` to start from, of which only those entries are read.
            gap, enough, nodes: It stops at this relative gap, this objective or so many nodes.
            work: It also stops after so many nominal seconds.
        """
        form = self._form.restricted(restriction)
        entries, columns = form.columns(whole)
        rows = np.flatnonzero(np.r_[self._rows_in_use, np.ones(len(restriction.limit), bool)])
        options = {"mip_rel_gap": gap, "objective_target": enough, "mip_max_nodes": nodes}
        first = None if start is None else start[entries]
        found = solve_integer(form, rows, columns, first, options, clock, self._tick, work)
        has_ended = not found.status.endswith("limit")
        if not found.x.size:
            return Proof("failed" if has_ended else found.status, np.nan, None, (), work=found.work)
        read = (form.read(found.x), np.zeros(len(restriction.limit)))
        value = float(form.c @ found.x + form.offset)
        return Proof("solved" if has_ended else found.status, value, None, read, work=found.work)

    def write_mps(
        self,
        path: Path,
        restriction: Restriction,
        whole: Mapping[int, str],
        scale: float,
        offset: float,
    ) -> None:
        """Write a new file, whose objective is this one's times ``scale``, plus ``offset``.

        Args:
            whole: The entries of ``y`` that must be whole numbers, each with its column's name.
        """
        form = self._form.restricted(restriction)
        entries, columns = form.columns(np.array(list(whole), int))
        names = {int(column): whole[entry] for entry, column in zip(entries, columns, strict=True)}
        text = as_mps(replace(form, c=scale * form.c, offset=scale * form.offset + offset), names)
        try:
            with path.open("x", encoding="ascii") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"{path}: it cannot be written: {error.strerror}.") from None

    def verify(self, certificate: Mapping[str, Any], restriction: Restriction) -> float:
        """Return the bound that a certificate proves, which is inf if there is no point.

        Raises:
            RefutedError: It does not fit this problem.
        """
        rows = np.asarray(certificate["rows"]).astype(int)
        z = np.asarray(certificate["z"], float)
        return self._form.restricted(restriction).proves(rows, z, bool(certificate["is_ray"]))

    def _of_model(self, proof: Proof) -> Floats:
        """Return the multiplier of each row of the model itself."""
        assert proof.certificate is not None
        z = np.zeros(len(self._is_lazy))
        own = proof.certificate["rows"] < len(z)
        z[proof.certificate["rows"][own]] = proof.certificate["z"][own]
        return z

    @property
    def _rows_in_use(self) -> Any:
        """Flag the rows that are not lazy, and those that some solve has needed."""
        return np.any([~self._is_lazy, *(own.is_stated for own in self._solvers.values())], axis=0)

    def _proof(self, form: LinearForm, vertex: Vertex, proves: bool) -> Proof:
        count = len(self._is_lazy)
        is_ray = vertex.status == "infeasible"
        z = np.r_[vertex.z[: form.equalities], vertex.z[form.equalities :].clip(0)]
        rows = np.flatnonzero(z)
        bound = form.proves(rows, z[rows], is_ray) if proves else -np.inf
        status = "failed" if is_ray and bound < np.inf else vertex.status
        renumbered = np.r_[rows[rows < count], count + np.arange(np.count_nonzero(z[count:]))]
        certificate = {"rows": renumbered, "z": z[rows], "is_ray": is_ray}
        y = form.read(vertex.x) if status == "solved" else np.zeros(0)
        value = float(form.c @ vertex.x + form.offset) if status == "solved" else np.nan
        number = bound if np.isfinite(bound) else None
        return Proof(status, value, number, (y, z[count:]), certificate, vertex.work)
