"""The places where a task can run: threads, local processes, and a Dask cluster."""

from __future__ import annotations

import pickle
import signal
import tempfile
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from pathlib import Path
from typing import Any, Protocol, Self

from relax.errors import InputError

_CONNECT_SECONDS = 10
#: While it waits for a task, a run asks this often whether its cluster still has workers.
_POLL_SECONDS = 0.5
#: loky takes a worker that has grown by 300 MB to be leaking, as one does on any large grid.
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e12",
}
#: The resident object of a local worker process.
_resident: Any = None


class LostError(Exception):
    """A task was lost with its worker. The message is a note for the user."""


class Pool(Protocol):
    """Runs ``function(resident, *arguments)`` somewhere else."""

    def submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        """Start a task."""

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task. Raises :class:`LostError` if it will never end."""

    def has_workers(self) -> bool:
        """Say whether a task that is submitted now can be expected to run."""


class Threads:
    """Threads of this process, which cannot be lost."""

    def __init__(self, executor: Executor, resident: Any) -> None:
        self._executor = executor
        self._resident = resident

    def submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        """Start a task."""
        return self._executor.submit(function, self._resident, *arguments)

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""
        return future.result()

    def has_workers(self) -> bool:
        """Return True."""
        return True


class Processes:
    """Local processes. One that dies takes its pool with it, so the next task starts another."""

    def __init__(self, count: int, resident: Any) -> None:
        self._count = count
        # Sent through a worker's pipe, a large object would block this process if that one died.
        self._folder = tempfile.TemporaryDirectory(prefix="acdc-relax-")
        self._file = Path(self._folder.name) / "resident"
        self._file.write_bytes(pickle.dumps(resident))
        self._executor = self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._executor.shutdown(kill_workers=True)
        self._folder.cleanup()

    def submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        """Start a task."""
        try:
            return self._executor.submit(_call_resident, function, *arguments)
        except (BrokenExecutor, OSError):
            self._executor.shutdown(kill_workers=True)
            self._executor = self._start()
        try:
            return self._executor.submit(_call_resident, function, *arguments)
        except (BrokenExecutor, OSError) as error:
            return _failed(BrokenExecutor(error))

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""
        try:
            return future.result()
        except BrokenExecutor:
            raise LostError("A worker process died. Its tasks were run again.") from None

    def has_workers(self) -> bool:
        """Return True, as new ones can be started."""
        return True

    def _start(self) -> Any:
        # Unlike the standard library's pool, loky's does not run the user's script again.
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._count,
            initializer=_move_in,
            initargs=(str(self._file),),
            env=_WORKER_ENVIRONMENT,
        )


class Cluster:
    """The workers of a ``dask.distributed`` scheduler, which itself reruns what one of them loses.

    Attributes:
        threads: How many tasks it could run at a time when it was first asked.
    """

    def __init__(self, address: str, resident: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. Install acdc-relax with its `cluster` extra."
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}.") from None
        self.threads = self._count_threads()
        if not self.threads:
            self._client.close()
            raise InputError(f"The Dask scheduler at {address} has no workers.")
        self._is_deserted = False
        self._executor = self._client.get_executor(pure=False)
        # As a task's result the resident is copied to each worker once, and is made again if lost.
        # Scattered data would be gone with the worker that held it.
        self._resident = self._client.submit(_unpack, _Packed(resident), pure=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._client.close()

    def submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        """Start a task."""
        if self._client.status != "running":
            return _failed(CancelledError())
        return self._executor.submit(_call, function, self._resident, *arguments)

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task, for as long as there is a worker that could run it."""
        from distributed import KilledWorker

        while not future.done() and not self._is_deserted:
            if not wait([future], _POLL_SECONDS).done:
                self._is_deserted = not self._count_threads()
        try:
            if future.done():
                return future.result()
        except (CancelledError, KilledWorker):
            self._is_deserted = True
        raise LostError("The Dask cluster lost its workers, so the run went on with local cores.")

    def has_workers(self) -> bool:
        """Say whether the cluster has never been found without workers."""
        return not self._is_deserted

    def _count_threads(self) -> int:
        try:
            return sum(self._client.nthreads().values()) if self._client.status == "running" else 0
        except OSError:
            return 0


class _Packed:
    """Keeps Dask from looking inside the resident object."""

    def __init__(self, resident: Any) -> None:
        self.resident = resident


def _unpack(packed: _Packed) -> Any:
    return packed.resident


def _failed(error: BaseException) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_exception(error)
    return future


def _move_in(file: str) -> None:
    global _resident
    # Ctrl-C reaches the whole process group, and it is the parent's to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _resident = pickle.loads(Path(file).read_bytes())


def _call_resident(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(_resident, *arguments)


def _call(function: Callable[..., Any], resident: Any, *arguments: Any) -> Any:
    return function(resident, *arguments)
