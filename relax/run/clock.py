"""Wall time: what each phase took, and what is left of a time limit."""

import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter, time


class Clock:
    """Times a run from its creation."""

    def __init__(self, limit: float | None = None) -> None:
        self._start = self._mark = perf_counter()
        self._limit = inf if limit is None else limit
        self.interrupted = False
        self._open: list[str] = []
        self._phases: dict[str, float] = {}

    def __reduce__(self) -> tuple[Callable[..., "Clock"], tuple[float, float, str]]:
        # Another process has another origin of time, so it is told only what is left, and when.
        return _received, (self.remaining, time(), platform.node())

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Seconds until the limit, never negative, and infinite without one."""
        return max(self._limit - self.elapsed, 0.0)

    def limit_to(self, seconds: float) -> None:
        """Let the time be up this long from now, if not before."""
        self._limit = min(self._limit, self.elapsed + seconds)

    def interrupt(self) -> None:
        """Let the time be up from now on."""
        self._limit = -inf
        self.interrupted = True

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time inside the block to a phase, less that of phases inside it."""
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Let the time be up this long from now, if not before, but only inside the block."""
        limit = self._limit
        self.limit_to(seconds)
        try:
            yield
        finally:
            self._limit = -inf if self.interrupted else limit

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Lift the limit inside the block, for work without which there is no answer."""
        limit = self._limit
        self._limit = inf
        try:
            yield
        finally:
            self._limit = min(limit, self._limit)

    def add(self, name: str, seconds: float) -> None:
        """Count work that was done before the start, without using up the limit."""
        self._phases[name] = self._phases.get(name, 0.0) + seconds
        self._start -= seconds
        self._limit += seconds

    def seconds(self) -> dict[str, float]:
        """Return the total and the time of each phase."""
        return {"total": self.elapsed, **self._phases}

    def _charge(self) -> None:
        now = perf_counter()
        if self._open:
            name = self._open[-1]
            self._phases[name] = self._phases.get(name, 0.0) + now - self._mark
        self._mark = now


def _received(remaining: float, sent: float, host: str) -> Clock:
    """Take off the time that a task has waited. Another machine's clock cannot tell that."""
    waited = max(time() - sent, 0.0) if host == platform.node() else 0.0
    return Clock(remaining - waited)
