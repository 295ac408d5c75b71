"""Registries of replaceable parts. An entry is a name, and ``"module:Class"`` of a dataclass."""

from collections.abc import Mapping
from dataclasses import fields
from pkgutil import resolve_name
from typing import Any


def make_part(entry: str, options: Mapping[str, Any]) -> Any:
    """Import an entry's class, and make one with those of some options that it has fields for."""
    kind = resolve_name(entry)
    return kind(**{own.name: options[own.name] for own in fields(kind) if own.name in options})


def name_in(registry: Mapping[str, str], part: Any) -> str | None:
    """Return the name of the entry whose class a part has, if there is one."""
    entry = f"{type(part).__module__}:{type(part).__qualname__}"
    return next((name for name, own in registry.items() if own == entry), None)


def part_name(part: Any) -> str:
    """Return what to call a replaceable part: its own name, or that of its function or class."""
    if isinstance(part, str):
        return part
    return str(getattr(part, "name", None) or getattr(part, "__name__", type(part).__name__))
