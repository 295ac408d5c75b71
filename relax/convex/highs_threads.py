"""Keep HiGHS to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import highspy


@contextmanager
def own_scheduler() -> Iterator[None]:
    """Let a solve inside the block, and any after it, choose its number of threads.

    HiGHS keeps the threads of its first solve, and refuses a later one that asks for another
    number.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
