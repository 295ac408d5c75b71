"""Run tasks on one core, on local threads or processes, or on a Dask cluster.

A task is ``function(resident, *arguments)``. The resident object, such as a solver with its
network, travels to each worker once. A task that is lost with its worker is run again.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any, Generic, Self, TypeVar

from relax.errors import InputError
from relax.run.clock import Clock
from relax.run.pools import Cluster, LostError, Pool, Processes, Threads

_R = TypeVar("_R")
_T = TypeVar("_T")
#: Starting processes takes about this long, in seconds, so they are started only for more work.
_START_SECONDS = 2.5
#: A task that has been lost this often is run in this process.
_MOST_LOSSES = 3


@dataclass
class _Task:
    arguments: tuple[Any, ...]
    pool: Pool
    future: Future[Any]


class Workers(Generic[_R]):
    """Runs tasks for one resident object. Use it as a context manager.

    Args:
        count: Local cores to use.
        scheduler: The address of a ``dask.distributed`` scheduler to use instead.
        notes: Receives a sentence if workers are lost.
    """

    def __init__(
        self,
        resident: _R,
        clock: Clock,
        count: int = 1,
        scheduler: str | None = None,
        notes: list[str] | None = None,
    ) -> None:
        self.resident = resident
        self.clock = clock
        self.notes = [] if notes is None else notes
        self._local_count = count
        self._scheduler = scheduler
        self._open = ExitStack()
        self._inline_seconds = 0.0
        self._cluster = None
        if scheduler is not None:
            self._cluster = self._open.enter_context(Cluster(scheduler, resident))
        self.count = self._cluster.threads if self._cluster else count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._open.close()

    def with_resident(self, resident: _T) -> Workers[_T]:
        """Return other workers in the same place, for another resident object."""
        scheduler = self._scheduler if self._cluster and self._cluster.has_workers() else None
        return Workers(resident, self.clock, self._local_count, scheduler, self.notes)

    def map(
        self,
        function: Callable[..., _T],
        tasks: Sequence[tuple[Any, ...]],
        *,
        compiled: bool = False,
        stoppable: bool = False,
    ) -> Iterator[_T]:
        """Yield each task's result, in order, with few of them waiting at any time.

        Args:
            compiled: The function spends its time outside the interpreter, so threads will do.
            stoppable: Start no task once the time is up.
        """
        pending: deque[_Task] = deque()
        try:
            for done, arguments in enumerate(tasks):
                if stoppable and self.clock.remaining <= 0:
                    break
                pool = self._pool(compiled, done, len(tasks))
                if pool is None:
                    while pending:
                        yield self._result(function, pending.popleft())
                    started = perf_counter()
                    result = function(self.resident, *arguments)
                    self._inline_seconds += (perf_counter() - started) * (not compiled)
                    yield result
                    continue
                pending.append(_Task(arguments, pool, pool.submit(function, arguments)))
                if len(pending) > 2 * self.count:
                    yield self._result(function, pending.popleft())
            while pending:
                yield self._result(function, pending.popleft())
        finally:
            for task in pending:
                task.future.cancel()

    def _result(self, function: Callable[..., _T], task: _Task) -> _T:
        """Wait for a task. If it is lost, run it again: on a new worker, or at last here."""
        future = task.future
        for _ in range(_MOST_LOSSES):
            try:
                return task.pool.result(future)
            except LostError as error:
                if str(error) not in self.notes:
                    self.notes.append(str(error))
            if not task.pool.has_workers():
                break
            future = task.pool.submit(function, task.arguments)
        future.cancel()
        return function(self.resident, *task.arguments)

    def _pool(self, compiled: bool, done: int, total: int) -> Pool | None:
        """Return where the next task should run, or None for this thread."""
        if self._cluster and self._cluster.has_workers():
            return self._cluster
        if self._local_count == 1 or total == 1:
            return None
        if compiled:
            return self._threads
        is_worthwhile = self._inline_seconds > _START_SECONDS and total - done > 1
        return self._processes if is_worthwhile or "_processes" in vars(self) else None

    @cached_property
    def _threads(self) -> Pool:
        return Threads(
            self._open.enter_context(ThreadPoolExecutor(self._local_count)), self.resident
        )

    @cached_property
    def _processes(self) -> Pool:
        return self._open.enter_context(Processes(self._local_count, self.resident))


def worker_count(workers: int | None) -> int:
    """Return the number of workers asked for, or else the number of cores that may be used."""
    if workers is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers}.")
    return workers
