"""Recognise the files of a result whose folder has no record, as none of the first release has."""

import csv
import json
from pathlib import Path
from typing import Any

from relax.results.certificate import FILE_NAME

_GO_OPENINGS = {
    "solution1.txt": "--bus section\ni, v, theta, b\n",
    "solution2.txt": "--contingency\nlabel\n",
}


def files_of_unrecorded_result(directory: Path) -> list[str]:
    """Return a ``result.json`` of this package's, and the files that say the same as it does."""
    try:
        data = json.loads((directory / "result.json").read_text("utf-8"))
        if "acdc-relax" not in data["provenance"]["versions"]:
            return []
        tables = {f"{name}.csv": rows for name, rows in data.items()}
        tables |= {f"tightness_{k}.csv": rows for k, rows in (data["tightness"] or {}).items()}
        own = [name for name, rows in tables.items() if _holds(directory / name, rows)]
        own += [FILE_NAME] if "certificate" in data["provenance"] else []
        return ["result.json", *own, *_go_files(directory, data)]
    except (OSError, AttributeError, KeyError, RecursionError, TypeError, ValueError):
        return []


def _holds(path: Path, rows: Any) -> bool:
    """Say whether a CSV file has a table's columns, and in them its numbers."""
    if not (isinstance(rows, list) and rows and isinstance(rows[0], dict) and path.is_file()):
        return False
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *lines = csv.reader(file)
        return header == list(rows[0]) and all(
            float(cell) == value
            for line, row in zip(lines, rows, strict=True)
            for cell, value in zip(line, row.values(), strict=True)
            if isinstance(value, float)
        )
    except (csv.Error, OSError, ValueError):
        return False


def _go_files(directory: Path, data: dict[str, Any]) -> list[str]:
    """Return the solution files, if the first holds the result's own voltages."""
    found: dict[str, str] = {}
    for name, opening in _GO_OPENINGS.items():
        if (directory / name).is_file():
            text = (directory / name).read_text("utf-8", "replace")
            found |= {name: text} if text.startswith(opening) else {}
    buses = [bus for bus in data["buses"] if bus["vm_pu"] is not None]
    first = found.get("solution1.txt", "")
    is_own = buses and all(f"\n{bus['id']}, {bus['vm_pu']!r}," in first for bus in buses[:20])
    return list(found) if is_own else []
