"""Run tasks on one core, on local threads or processes, or on a Dask cluster.

All three are a :class:`concurrent.futures.Executor`. A task is ``function(solver, *arguments)``,
and the solver, with its network, travels to each worker once.
"""

from __future__ import annotations

import signal
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property
from time import perf_counter
from typing import Any, TypeVar

from relax.clock import Clock
from relax.errors import InputError
from relax.security.solver import OutageSolver

_T = TypeVar("_T")
#: Starting processes takes about this long, in seconds, so they are started only for more work.
_START_SECONDS = 2.5
_CONNECT_SECONDS = 10
#: The solver of a local worker process.
_resident: OutageSolver | None = None


class Workers:
    """Runs tasks for one solver. Use it as a context manager.

    Args:
        count: Local cores to use.
        scheduler: The address of a ``dask.distributed`` scheduler to use instead.
    """

    def __init__(
        self, solver: OutageSolver, clock: Clock, count: int = 1, scheduler: str | None = None
    ) -> None:
        self.solver, self.clock, self.count = solver, clock, count
        self._open, self._inline_seconds = ExitStack(), 0.0
        self._cluster = None if scheduler is None else self._connect(scheduler)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        self._open.close()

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
        pending: deque[Future[_T]] = deque()
        try:
            for done, arguments in enumerate(tasks):
                if stoppable and self.clock.remaining <= 0:
                    break
                chosen = self._executor(compiled, done, len(tasks))
                if chosen is None:
                    while pending:
                        yield pending.popleft().result()
                    started = perf_counter()
                    result = function(self.solver, *arguments)
                    self._inline_seconds += (perf_counter() - started) * (not compiled)
                    yield result
                    continue
                executor, solver = chosen
                pending.append(executor.submit(_call, function, solver, *arguments))
                if len(pending) > 2 * self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def _executor(self, compiled: bool, done: int, total: int) -> tuple[Executor, Any] | None:
        """Return where the next task should run, and what stands for the solver there."""
        if self._cluster:
            return self._cluster
        if self.count == 1 or total == 1:
            return None
        if compiled:
            return self._threads, self.solver
        return (
            (self._processes, None)
            if (self._inline_seconds > _START_SECONDS and total - done > 1)
            or "_processes" in vars(self)
            else None
        )

    @cached_property
    def _threads(self) -> Executor:
        return self._open.enter_context(ThreadPoolExecutor(self.count))

    @cached_property
    def _processes(self) -> Executor:
        # Unlike the standard library's pool, loky's does not run the user's script again.
        from loky import ProcessPoolExecutor

        pool = ProcessPoolExecutor(
            self.count,
            initializer=_move_in,
            initargs=(self.solver,),
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        self._open.callback(pool.shutdown, kill_workers=True)
        return pool

    def _connect(self, address: str) -> tuple[Executor, Any]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. Install acdc-relax with its `cluster` extra."
            ) from None
        try:
            client = self._open.enter_context(
                Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}.") from None
        self.count = sum(client.nthreads().values())
        if not self.count:
            self._open.close()
            raise InputError(f"The Dask scheduler at {address} has no workers.")
        # As a task's result the solver is copied to each worker once, and is made again if lost.
        # Scattered data would be gone with the worker that held it.
        return client.get_executor(pure=False), client.submit(
            _unpack, _Packed(self.solver), pure=False
        )


class _Packed:
    """Keeps Dask from looking inside the solver."""

    def __init__(self, solver: OutageSolver) -> None:
        self.solver = solver


def _unpack(packed: _Packed) -> OutageSolver:
    return packed.solver


def _move_in(solver: OutageSolver) -> None:
    global _resident
    _resident = solver
    # Ctrl-C reaches the whole process group, and it is the parent's to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _call(function: Callable[..., _T], solver: OutageSolver | None, *arguments: Any) -> _T:
    return function(solver or _resident, *arguments)
