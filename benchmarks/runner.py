"""Run each case in its own process, within limits, and keep its record whatever happens."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from time import perf_counter

import psutil

import relax
from benchmarks.support import Row, Study

_PACKAGES = ("casadi", "cvxpy", "clarabel", "numba")


def machine(peers: tuple[str, ...]) -> str:
    """Name the processor and the versions that a figure belongs to."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    # A clone need not be installed, so its version is read from its code.
    versions = f"acdc-relax {relax.__version__}"
    versions += "".join(f", {name} {metadata.version(name)}" for name in (*_PACKAGES, *peers))
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {versions}"
    )


def read_records(path: Path) -> dict[str, Row]:
    """Return the last record of each case. A line that a kill cut short is no record."""
    records = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        with suppress(json.JSONDecodeError):
            record = json.loads(line)
            records[record["case"]] = record
    return records


def append_record(path: Path, record: Row) -> None:
    """Add a record, on a line of its own even after a line that was cut short."""
    with path.open("a") as file:
        file.write("\n" + json.dumps(record))


def run_case(study: Study, case: str, seconds: float, gigabytes: float) -> Row:
    """Measure one case. Memory is the peak total of its process and that one's children."""
    command = [sys.executable, "-m", "benchmarks.worker", study.name, case]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = perf_counter()
        process = psutil.Popen(command, stdout=output, stderr=errors, cwd=Path(__file__).parents[1])
        failure, peak = _watch(process, started + seconds, gigabytes)
        elapsed = perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if failure is None and process.returncode:
            failure = (errors.read().splitlines() or [f"exit status {process.returncode}"])[-1]
        row = {} if failure else json.loads(output.read().splitlines()[-1])
    extent = {"process s": elapsed, "GB": peak, "failure": failure}
    return {"case": case, **row, **extent, "machine": machine(study.peers)}


def _watch(process: psutil.Popen, deadline: float, gigabytes: float) -> tuple[str | None, float]:
    peak = 0.0
    family = [process]
    try:
        while True:
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(0.25)
                return None, peak
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family) / 2**30)
            if peak > gigabytes or perf_counter() > deadline:
                return "memory limit" if peak > gigabytes else "time limit", peak
    finally:
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
