"""The effort that a run may spend: counted work, and the user's deadline.

Work is counted from the size of each problem that is solved, and never measured. Its unit is the
nominal second, which is about a second on one ordinary core.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from relax.results.stops import Stop
from relax.run.clock import Clock


class Budget:
    """Counts work against a limit. Only the thread that directs a run may spend from it.

    Attributes:
        spent: In nominal seconds.
        has_run_out: Some block of :meth:`within` has ended with none of its work left.
    """

    def __init__(self, clock: Clock, work: float = inf) -> None:
        self.clock = clock
        self.spent = 0.0
        self.has_run_out = False
        self._limit = work

    @property
    def work_left(self) -> float:
        """In nominal seconds, and never negative."""
        return max(self._limit - self.spent, 0.0)

    @property
    def stop(self) -> Stop | None:
        """Why no more work may be started, or None if it may."""
        if self.clock.remaining <= 0:
            return Stop.TIME_LIMIT
        return Stop.WORK_LIMIT if self.work_left <= 0 else None

    @property
    def ending(self) -> Stop:
        """Why work that has missed its target has ended."""
        return self.stop or (Stop.WORK_LIMIT if self.has_run_out else Stop.STALLED)

    def spend(self, work: float) -> None:
        """Count some work, in nominal seconds."""
        self.spent += work

    @contextmanager
    def within(self, work: float) -> Iterator[None]:
        """Allow at most so much more work inside the block."""
        limit = self._limit
        self._limit = min(limit, self.spent + work)
        try:
            yield
        finally:
            self.has_run_out |= self.work_left <= 0
            self._limit = limit

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Lift the limit on work inside the block. The deadline holds."""
        limit = self._limit
        self._limit = inf
        try:
            yield
        finally:
            self._limit = limit

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Lift both limits inside the block, for work without which there is no answer."""
        with self.unlimited(), self.clock.overtime():
            yield
