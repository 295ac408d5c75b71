"""The records of an instance, and the features of it that cannot be modelled."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relax import InputError
from relax.extension import listing, suggestion
from ucommit.study import Floats


@dataclass
class Instance:
    """One file as it is being read.

    Attributes:
        ignored: The keys whose features the user has chosen to go on without.
        hours, steps_per_hour: The steps of the horizon, and how many of them make an hour.
        repaired: By what was done to them, the elements that were repaired.
        unmodelled: By key, why its feature cannot be modelled, and the elements that have it.
        unread: The keys that nothing has asked for.
    """

    data: Mapping[str, Any]
    source: str
    ignored: Collection[str]
    notes: list[str]
    hours: int = 1
    steps_per_hour: int = 1
    repaired: dict[str, list[str]] = field(default_factory=dict)
    unmodelled: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    unread: dict[str, set[str]] = field(default_factory=dict)

    def section(self, name: str) -> Record:
        """Return a section that is one record."""
        return Record(self, name, self.data.get(name) or {})

    def records(self, section: str) -> Iterator[Record]:
        """Yield the named records of a section."""
        for name, values in self.section(section).values.items():
            record = Record(self, f"{section}, '{name[:40]}'", values, name)
            yield record
            self.unread.setdefault(section, set()).update(set(record.values) - record.asked)

    def settle(self) -> None:
        """Refuse every feature that is neither modelled nor ignored, and note what was left out."""
        for repair, names in self.repaired.items():
            self.notes.append(f"As in UnitCommitment.jl, {repair}: {listing(names)}.")
        refused = []
        for key, (cause, names) in self.unmodelled.items():
            count = f" and {len(names) - 1} more" * (len(names) > 1)
            sentence = f"'{key}' of {names[0]}{count}, as {cause}"
            if key in self.ignored:
                self.notes.append(f"Left out on request: {sentence}.")
            else:
                refused.append(sentence)
        for key in set(self.ignored) - set(self.unmodelled):
            hint = suggestion(key, self.unmodelled)
            self.notes.append(f"There was no '{key}' to leave out.{hint}")
        if refused:
            raise InputError(
                f"{self.source}: this cannot be modelled: {'; '.join(refused)}. To go on without "
                "them, list those keys under ignore, in a study file whose case is this instance."
            )
        if unread := sorted({key for keys in self.unread.values() for key in keys}):
            keys = ", ".join(f"'{key[:40]}'" for key in unread[:10])
            self.notes.append(f"These keys are not of the format, and are not read: {keys}.")


class Record:
    """An object of the file. Every error names it and the key."""

    def __init__(self, instance: Instance, place: str, values: Any, name: str = "") -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{instance.source}: {place} must be an object.")
        self.instance = instance
        self.place = place
        self.name = name or place
        self.values = {key: value for key, value in values.items() if value is not None}
        self.asked: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        """Return a value as the file has it."""
        self.asked.add(key)
        return self.values.get(key, default)

    def refuse(self, key: str, wanted: str) -> InputError:
        """Return the error for a key whose value is not what is ``wanted``."""
        found = f"not {repr(self.values[key])[:40]}" if key in self.values else "and is missing"
        return InputError(
            f"{self.instance.source}: {self.place}: '{key}' must be {wanted}, {found}."
        )

    def cannot_model(self, key: str, cause: str) -> None:
        """Record a feature that has no counterpart here."""
        self.asked.add(key)
        self.instance.unmodelled.setdefault(key, (cause, []))[1].append(self.name)

    def repair(self, what: str) -> None:
        """Record a change that UnitCommitment.jl makes too."""
        self.instance.repaired.setdefault(what, []).append(self.name)

    def limits(self, key: str) -> Floats:
        """Return a limit for each hour, which is infinite if the key is missing."""
        return self.amounts(key) if key in self.values else np.full(self.instance.hours, np.inf)

    def amounts(self, key: str, default: float | None = None) -> Floats:
        """Return a series that must not be negative."""
        if np.any((values := self.series(key, default)) < 0):
            raise self.refuse(key, "0 or more")
        return values

    def number(self, key: str, default: float | None = None, least: float = -np.inf) -> float:
        """Return a number. Without a default it is required."""
        value = self.get(key, default)
        is_given = key in self.values or default is None
        if is_given and not (_is_number(value) and value >= least):
            raise self.refuse(key, "a number" + f" of {least:g} or more" * (least > -np.inf))
        return float(value)

    def series(self, key: str, default: float | None = None) -> Floats:
        """Return a value for each hour, from one number or from a list."""
        return self.as_series(key, self.get(key, default))

    def as_series(self, key: str, value: Any) -> Floats:
        """Do as :meth:`series` does, for a part of a key's value."""
        hours = self.instance.hours
        values = value if isinstance(value, list) else [value] * hours
        if len(values) != hours or not all(_is_number(own, or_flag=True) for own in values):
            raise self.refuse(key, f"a number, or a list of {hours}")
        return np.array(values, float)

    def constant(self, key: str, default: float | None = None) -> float:
        """Return a series that must not change, or its first value if its changes are ignored."""
        values = self.series(key, default)
        if np.ptp(values):
            self.cannot_model(key, "it changes from hour to hour")
        return float(values[0])

    def items(self, key: str, default: list[Any] | None = None) -> list[Any]:
        """Return a list."""
        if not isinstance(value := self.get(key, default), list):
            raise self.refuse(key, "a list")
        return value

    def one_of(self, key: str, names: Collection[str], what: str) -> str:
        """Return the name of another record."""
        if not isinstance(value := self.get(key), str) or value not in names:
            raise self.refuse(key, f"the name of {what}")
        return value


def _is_number(value: Any, or_flag: bool = False) -> bool:
    is_flag = isinstance(value, bool)
    return isinstance(value, int | float) and (or_flag or not is_flag) and abs(value) < 1e300
