"""Why a method stopped."""

from __future__ import annotations

from enum import Enum


class Stop(Enum):
    """Each member holds a result's ``status``, and then its ``stop_reason``."""

    #: The method's model promises no gain worth having, or its target is met.
    STATIONARY = "solved", "stationary"
    #: The model promises more, but the last steps have not delivered it.
    STALLED = "solved", "stalled"
    #: No step is accepted, however short.
    REGION_COLLAPSED = "solved", "region collapsed"
    #: A solver gives no step at all.
    FAILED = "failed", "stalled"
    WORK_LIMIT = "iteration_limit", "work limit"
    TIME_LIMIT = "time_limit", "time limit"
    INTERRUPTED = "interrupted", "interrupted"

    def __init__(self, status: str, reason: str) -> None:
        self.status = status
        self.reason = reason

    @classmethod
    def of(cls, status: str) -> Stop:
        """Return the stop that a solver's status stands for. A proof of infeasibility is final."""
        return next((stop for stop in cls if stop.status == status), cls.STATIONARY)
