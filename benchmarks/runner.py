"""Run each case of a study in a process of its own, within limits."""

from functools import partial

from benchmarks.support import Row, Study
from relax.workbench.isolation import Isolated
from relax.workbench.records import machine


def run_case(study: Study, case: str, seconds: float, gigabytes: float) -> Row:
    """Measure one case, and return its row whatever happens."""
    with Isolated() as process:
        run = process.run(partial(study.measure, *case.split()), seconds, gigabytes)
    extent = {"process s": run.seconds, "GB": run.gigabytes, "failure": run.failure}
    return {"case": case, **(run.answer or {}), **extent, "machine": machine(study.peers)}
