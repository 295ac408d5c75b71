"""Solve linear programs with HiGHS, each from the basis of the last, and mixed-integer ones."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import highspy
import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.convex.highs_threads import own_scheduler
from relax.convex.linear_form import LinearForm
from relax.run.clock import Clock

_STATUS = {
    "kOptimal": "solved",
    "kModelEmpty": "solved",
    "kInfeasible": "infeasible",
    "kUnboundedOrInfeasible": "infeasible",
    "kTimeLimit": "time_limit",
    "kInterrupt": "time_limit",
}
#: A lazy row is stated once it is broken by this much.
_BROKEN = 1e-7
#: Pricing by Devex needs no weights to be computed at a warm start.
_DEVEX = 1
_CHOSEN = -1
#: A solve that fails is begun afresh by the next of these. A degenerate one can stall for ever, so
#: it counts as failed after an iteration for each row and column, and so many more.
_METHODS = ("choose", "choose", "ipm")
_PATIENCE = 10_000
#: The simplex method starts afresh, with presolve, if this part of the limits has changed.
_AFRESH = 0.02
#: Nominal seconds for each entry of the matrix: to pass it to the simplex method, to presolve a
#: mixed-integer program, and to get from one of that search's tests of its limits to the next.
_LOADING_WORK = 1e-7
_PRESOLVING_WORK = 2e-6
_SEARCHING_WORK = 4e-7
#: Those of one simplex iteration, divided by the root of the number of entries.
_PIVOTING_WORK = 4e-7


@dataclass(frozen=True, eq=False)
class Vertex:
    """Where a solve ended.

    Attributes:
        z: A multiplier for each row, or a ray if it is infeasible.
        work: In nominal seconds.
    """

    status: str
    x: Floats
    z: Floats
    work: float


class Simplex:
    """One program that changes a little from solve to solve.

    Args:
        is_stated: The rows of the model to start with.
        is_lazy: Those to state once they are broken. Any others are left out.
        tick: Called often during a solve.
    """

    def __init__(self, is_stated: Flags, is_lazy: Flags, tick: Callable[[], None]) -> None:
        self.is_stated = is_stated.copy()
        self._is_lazy = is_lazy
        self._tick = tick
        self._highs: Any = None
        #: By row of the solver: a row of the model, or minus the number of a key.
        self._rows = np.zeros(0, int)
        self._number: dict[Hashable, int] = {}
        self._last: LinearForm | None = None

    def solve(
        self, form: LinearForm, keys: Sequence[Hashable], clock: Clock, wants_ray: bool
    ) -> Vertex:
        """Solve a restriction of the model, whose added rows have these keys."""
        count = len(self.is_stated)
        numbers = -np.array([self._number.setdefault(k, len(self._number) + 1) for k in keys], int)
        self._update(form, numbers)
        work = 0.0
        while True:
            status, iterations = self._run(clock)
            entries = self._highs.getNumNz()
            work += _LOADING_WORK * entries + _PIVOTING_WORK * iterations * entries**0.5
            solution = self._highs.getSolution()
            x = np.array(solution.col_value)
            if status != "solved" or not (waiting := self._is_lazy & ~self.is_stated).any():
                break
            broken = np.flatnonzero(waiting & ((form.A @ x - form.b)[:count] > _BROKEN))
            if not broken.size:
                break
            self.is_stated[broken] = True
            self._add(form, broken, broken)
        duals = np.array(solution.row_dual)
        if status == "infeasible" and wants_ray:
            duals = np.array(self._highs.getDualRay()[2])
        order = np.argsort(numbers)
        rows = self._rows.copy()
        rows[rows < 0] = count + order[np.searchsorted(numbers[order], rows[rows < 0])]
        z = np.zeros(len(form.b))
        if duals.shape == rows.shape:
            z[rows] = -duals
        return Vertex(status, x, z, work)

    def _update(self, form: LinearForm, numbers: Ints) -> None:
        if self._last is None:
            self._highs = _with_columns(form)
            self._add(form, *[np.flatnonzero(self.is_stated)] * 2)
        else:
            last = self._last
            moved = np.flatnonzero((form.lower != last.lower) | (form.upper != last.upper))
            self._highs.changeColsBounds(len(moved), moved, form.lower[moved], form.upper[moved])
            priced = np.flatnonzero(form.c != last.c)
            self._highs.changeColsCost(len(priced), priced, form.c[priced])
            if np.count_nonzero(form.lower[moved] == form.upper[moved]) > _AFRESH * len(form.c):
                self._highs.clearSolver()
        self._last = form
        if (gone := np.flatnonzero((self._rows < 0) & ~np.isin(self._rows, numbers))).size:
            self._highs.deleteRows(len(gone), gone)
            self._rows = np.delete(self._rows, gone)
        new = np.flatnonzero(~np.isin(numbers, self._rows[self._rows < 0]))
        self._add(form, len(self.is_stated) + new, numbers[new])

    def _add(self, form: LinearForm, rows: Ints, names: Ints) -> None:
        _add_rows(self._highs, form, rows)
        self._rows = np.r_[self._rows, names]

    def _run(self, clock: Clock) -> tuple[str, int]:
        """Return the status, and the iterations of the simplex method."""
        pricing = _DEVEX if self._highs.getBasis().valid else _CHOSEN
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", pricing)
        self._highs.setOptionValue("simplex_iteration_limit", _iteration_limit(self._highs))
        iterations = 0
        for method in _METHODS:
            self._highs.setOptionValue("solver", method)
            status = _run(self._highs, self._highs.cbSimplexInterrupt, clock, self._tick)
            iterations += max(self._highs.getInfo().simplex_iteration_count, 0)
            if status != "failed":
                break
            self._highs.clearSolver()
        return status, iterations


def solve_integer(
    form: LinearForm,
    rows: Ints,
    whole: Ints,
    start: Floats | None,
    options: dict[str, Any],
    clock: Clock,
    tick: Callable[[], None],
    most_work: float,
) -> Vertex:
    """Return the best point that the search finds, which is empty if it finds none.

    Args:
        rows, whole: The rows to state, and the variables that must be whole numbers.
        start: Values of those variables that are known to be feasible.
        options: HiGHS's own.
        most_work: In nominal seconds. HiGHS does not show its iterations while it searches, but it
            tests its limits at the same points in every run, so those are counted.
    """
    highs = _with_columns(form)
    _add_rows(highs, form, rows)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if start is not None:
        highs.setSolution(len(whole), whole, start)
    entries = highs.getNumNz()
    work = _PRESOLVING_WORK * entries

    def has_no_work_left() -> bool:
        nonlocal work
        tick()
        work += _SEARCHING_WORK * entries
        return work > most_work

    status = _run(highs, highs.cbMipInterrupt, clock, has_no_work_left)
    if status == "time_limit" and clock.remaining > 0:
        status = "iteration_limit"
    solution = highs.getSolution()
    x = np.array(solution.col_value if solution.value_valid else [])
    return Vertex(status, x, np.zeros(0), work)


def as_mps(form: LinearForm, whole: Mapping[int, str]) -> str:
    """Return a program in the MPS format, with some variables named and whole."""
    highs = _with_columns(form)
    _add_rows(highs, form, np.arange(len(form.b)))
    highs.changeColsIntegrality(len(whole), np.array(list(whole)), np.ones(len(whole), np.uint8))
    for column in range(len(form.c)):
        highs.passColName(column, whole.get(column, f"x{column}"))
    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.mps"
        highs.writeModel(str(path))
        return path.read_text(encoding="ascii")


def _iteration_limit(highs: Any) -> int:
    return int(_PATIENCE + highs.getNumRow() + highs.getNumCol())


def _with_columns(form: LinearForm) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(len(form.c), form.lower, form.upper)
    highs.changeColsCost(len(form.c), np.arange(len(form.c)), form.c)
    highs.changeObjectiveOffset(form.offset)
    return highs


def _add_rows(highs: Any, form: LinearForm, rows: Ints) -> None:
    if rows.size:
        matrix = form.A[rows]
        lower = np.where(rows < form.equalities, form.b[rows], -np.inf)
        entries = (matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.addRows(len(rows), lower, form.b[rows], *entries)


def _run(highs: Any, interrupts: Any, clock: Clock, tick: Callable[[], bool | None]) -> str:
    """Python handles Ctrl-C only while it runs, so it is called back during the solve.

    Args:
        tick: Stops the solve if it returns True.
    """

    def listen(event: Any) -> None:
        event.data_in.user_interrupt = bool(tick()) or clock.remaining <= 0

    # The limit applies to all the runs of one solver together.
    highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
    interrupts.subscribe(listen)
    try:
        with own_scheduler():
            highs.run()
    finally:
        interrupts.unsubscribe(listen)
    return _STATUS.get(highs.getModelStatus().name, "failed")
