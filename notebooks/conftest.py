"""Give each of the processes that test notebooks side by side a core of its own.

A notebook would otherwise start worker processes for cores that are busy already.
"""

import os

_worker = os.environ.get("PYTEST_XDIST_WORKER")
if _worker and hasattr(os, "sched_setaffinity"):
    _cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [_cores[int(_worker.removeprefix("gw")) % len(_cores)]])
