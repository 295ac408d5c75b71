"""Run a function in another process, which is killed if it takes too long or too much memory."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from os import getpid
from time import perf_counter
from typing import Any, Self

import psutil
from loky import ProcessPoolExecutor

TIME_LIMIT = "time limit"
MEMORY_LIMIT = "memory limit"
#: How often the limits are tested, in seconds.
_POLL = 0.1


@dataclass(frozen=True)
class Measured:
    """What a function returned, or else why it failed.

    Attributes:
        gigabytes: The peak of the process and its children together.
    """

    answer: Any
    failure: str | None
    seconds: float
    gigabytes: float


class Isolated:
    """One process for many calls. After a kill, the next call starts another.

    Args:
        warm_up: Is called in each new process, outside the limits.
    """

    def __init__(self, warm_up: Callable[[], Any] = getpid) -> None:
        self._warm_up = warm_up
        self._executor: Any = None
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()

    def run(self, function: Callable[[], Any], seconds: float, gigabytes: float) -> Measured:
        """Call a function. Any exception that it raises is its failure."""
        if self._executor is None:
            self._start()
        started = perf_counter()
        future = self._executor.submit(function)
        peak = 0.0
        while True:
            is_done = bool(wait([future], _POLL).done)
            elapsed = perf_counter() - started
            peak = max(peak, self._gigabytes())
            if peak > gigabytes or (elapsed > seconds and not is_done):
                self._stop()
                return Measured(
                    None, MEMORY_LIMIT if peak > gigabytes else TIME_LIMIT, elapsed, peak
                )
            if is_done:
                break

        if (error := future.exception()) is None:
            return Measured(future.result(), None, elapsed, peak)
        if isinstance(error, BrokenExecutor):
            self._stop()
            return Measured(None, "its process died", elapsed, peak)
        return Measured(None, f"{type(error).__name__}: {error}", elapsed, peak)

    def _start(self) -> None:
        self._executor = ProcessPoolExecutor(1)
        self._process = psutil.Process(self._executor.submit(getpid).result())
        self._executor.submit(self._warm_up).result()

    def _family(self) -> list[Any]:
        with suppress(psutil.NoSuchProcess):
            return [self._process, *self._process.children(recursive=True)]
        return []

    def _gigabytes(self) -> float:
        total = 0
        for member in self._family():
            with suppress(psutil.NoSuchProcess):
                total += member.memory_info().rss
        return total / 2**30

    def _stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = None
