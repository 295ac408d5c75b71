"""Named sets of the cases of pglib-opf."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relax.errors import InputError, require_choice
from relax.io.cases import Case
from relax.io.locating import library_files
from relax.network.model import Network

#: The most buses of each size. A set also has all that are smaller.
_SIZES = {"small": 80, "medium": 300, "large": 3200, "all": 10**9}
#: The operating conditions: typical, congested, and with small angle differences.
_CONDITIONS = {"": "", "-api": "__api", "-sad": "__sad"}
SETS = {
    f"pglib-{size}{name}": (most, ending)
    for name, ending in _CONDITIONS.items()
    for size, most in _SIZES.items()
}


def named_cases(cases: Any) -> dict[str, Case]:
    """Return by name the cases of a set, a mapping, or a list of cases and sets."""
    if isinstance(cases, Mapping):
        return {str(name): case for name, case in cases.items()}
    listed = [cases] if isinstance(cases, str | Path | Network) else list(cases)
    named: dict[str, Case] = {}
    for case in (own for given in listed for own in _members(given)):
        name = case.origin.source if isinstance(case, Network) else str(case)
        name = name.removeprefix("pglib:")
        if name in named:
            raise InputError(f"Two cases are called {name}. Give a mapping from names to cases.")
        named[name] = case
    return named


def _members(given: Any) -> list[Any]:
    if not (isinstance(given, str) and given.startswith("pglib-")) or Path(given).exists():
        return [given]
    require_choice("A set of cases", given, tuple(SETS))
    most, ending = SETS[given]
    sizes = {
        name: int(match[1])
        for name, path in library_files("pglib", given).items()
        if "opf" in path.parts[-3:-1]
        and (match := re.fullmatch(rf"case(\d+)[a-z]*(?:_[a-z]+)+{ending}", name))
    }
    return [
        f"pglib:{name}"
        for name in sorted(sizes, key=lambda k: (sizes[k], k))
        if sizes[name] <= most
    ]
