"""A strategy as a value: how it is printed, recorded, and read back to repeat a run.

A strategy follows from the settings and the size of the problem alone, so a record holds those two.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from importlib import import_module
from typing import Any

import numpy as np

from relax.errors import MISFITS, InputError
from relax.report.result import as_result
from relax.results.data import ResultData
from relax.run.parts import part_name
from relax.run.tuning import Tuning

#: The public classes that a setting may hold, and that a record can therefore name.
_PARTS = [
    "Benders",
    "Compressed",
    "Direct",
    "KeepEveryCut",
    "Ptdf",
    "Qc",
    "RenewCuts",
    "Sdp",
    "Soc",
]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Strategy:
    """What a run does, chosen before any work. Print it to see its steps.

    Attributes:
        problem: ``"scopf"`` or ``"commitment"``.
        size, settings: All that it was chosen from.
    """

    problem: str
    size: Mapping[str, int]
    settings: Any

    @property
    def steps(self) -> list[str]:
        """A sentence for each step."""
        raise NotImplementedError

    def to_data(self) -> dict[str, Any]:
        """Return it in the form of a result's ``provenance["strategy"]``."""
        return {
            "problem": self.problem,
            "size": dict(self.size),
            "steps": self.steps,
            "settings": _fields(self.settings),
        }

    def __repr__(self) -> str:
        size = ", ".join(f"{count:,} {name}" for name, count in self.size.items())
        return "\n".join([f"Strategy for {size}:", *(f"  {step}" for step in self.steps)])


#: A strategy, its record, a result that has one, or the path of such a result.
GivenStrategy = Strategy | Mapping[str, Any] | ResultData | str | os.PathLike[str]


def size_of(given: GivenStrategy | None, actual: Mapping[str, int], *fixed: str) -> dict[str, int]:
    """Return the size to choose for: that of a strategy if one is given, but for some entries."""
    if given is None:
        return dict(actual)
    size = given.size if isinstance(given, Strategy) else _record(given)[0].get("size")
    if not isinstance(size, Mapping) or size.keys() != actual.keys():
        raise InputError("This strategy is that of another kind of problem.")
    if not all(isinstance(count, int) and count >= 0 for count in size.values()):
        raise InputError("The size in a strategy must be made of whole numbers.")
    return {**size, **{name: actual[name] for name in fixed}}


def settings_of(given: GivenStrategy, kind: type[Any], changes: Mapping[str, Any]) -> Any:
    """Return the settings of a strategy, with some fields changed."""
    if isinstance(given, Strategy):
        if not isinstance(given.settings, kind):
            raise InputError("This strategy is that of another kind of problem.")
        return given.settings.replace(**changes)
    record, source = _record(given)
    try:
        kept = {name: data for name, data in record["settings"].items() if name not in changes}
        return _revived_fields(kind, kept, changes)
    except InputError:
        raise
    except MISFITS as error:
        raise InputError(f"{source} holds no strategy of this problem ({error}).") from None


def _record(given: Any) -> tuple[Mapping[str, Any], str]:
    """Return a strategy's record, and what a message calls its source."""
    if isinstance(given, Mapping):
        return given, "The mapping"
    if not isinstance(given, ResultData | str | os.PathLike):
        raise InputError(f"strategy must be a Strategy, its record or a result, not {given!r}.")
    source = "The result" if isinstance(given, ResultData) else f"{given}: the result"
    result = given if isinstance(given, ResultData) else as_result(given)
    if not isinstance(record := result.provenance.get("strategy"), Mapping):
        raise InputError(f"{source} records no strategy. Release 0.3.0 was the first to do so.")
    return record, source


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: _plain(getattr(record, field.name)) for field in fields(record)}


def _plain(value: Any) -> Any:
    """Return a setting as JSON can hold it, which has no infinite number."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if value == np.inf:
        return {"part": "inf"}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    name = type(value).__name__
    if isinstance(value, Tuning) or type(value).__module__ == "relax.run.settings":
        return _fields(value)
    if name in _PARTS and type(value).__module__.startswith("relax."):
        return {"part": name, **_fields(value)}
    return {"part": "user's", "name": part_name(value)}


def _revived_fields(kind: type[Any], data: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
    defaults = {field.name: field.default for field in fields(kind)}
    values = {
        name: _revived_fields(type(defaults[name]), item, {})
        if is_dataclass(defaults[name])
        else _revived(name, item)
        for name, item in data.items()
    }
    return kind(**values, **given)


def _revived(name: str, data: Any) -> Any:
    if isinstance(data, list):
        return [_revived(name, item) for item in data]
    if not isinstance(data, Mapping):
        return data
    rest = {key: item for key, item in data.items() if key != "part"}
    if "part" not in data:
        return {key: _revived(name, item) for key, item in rest.items()}
    if data["part"] == "inf":
        return np.inf
    if data["part"] not in _PARTS:
        raise InputError(
            f"This strategy has a part of your own as {name}, '{data['name']}', which a record "
            "cannot hold. Give that part again, beside the strategy."
        )
    return _revived_fields(getattr(import_module("relax"), data["part"]), rest, {})
