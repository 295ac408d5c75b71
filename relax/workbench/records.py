"""The rows of a benchmark, kept as they are measured, so that a stopped one can go on."""

from __future__ import annotations

import json
import os
import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from relax.io.sealed import refuse_foreign
from relax.results.files import plain_data
from relax.version import __version__

Row = dict[str, Any]
_HEADING = b'{"acdc-relax records": 1}'
_PACKAGES = ("casadi", "cvxpy", "clarabel", "numba")


class Records:
    """A file with a line of JSON for each row. A line that a kill cut short is no row.

    Attributes:
        rows: By key, the last one that was added.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.rows: dict[str, Row] = {}
        if path is None:
            return
        if not os.path.lexists(path):
            path.write_bytes(_HEADING)
        lines = path.read_bytes().splitlines() if path.is_file() else []
        if lines[:1] != [_HEADING]:
            raise refuse_foreign(path)
        for line in lines[1:]:
            with suppress(ValueError, TypeError):
                key, self.rows[key] = json.loads(line)

    def add(self, key: str, row: Row) -> None:
        """Keep a row, on a line of its own even after one that was cut short."""
        self.rows[key] = plain_data(row)
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([key, self.rows[key]]))


def machine(peers: Iterable[str] = ()) -> str:
    """Name the processor and the versions that a figure belongs to."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = "".join(f", {name} {metadata.version(name)}" for name in (*_PACKAGES, *peers))
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, acdc-relax {__version__}{versions}"
    )
