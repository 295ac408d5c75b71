"""The tables of a PyPSA network, with the values that they have in one snapshot."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Complexes, Flags, Floats, Ints
from relax.errors import InputError, listing, suggestion
from relax.io.case_tables import Source
from relax.io.foreign import note, numbers

STORAGE = ("StorageUnit", "Store")


class Snapshot:
    """A copy of a network at one snapshot. Ac buses and dc buses count their rows apart.

    Attributes:
        commits: It is read for a commitment, whose first hour this is.
        positions: Those of the snapshots that are read: this one, or all of a commitment's.
    """

    def __init__(self, given: Any, snapshot: Any, case: Source, commits: bool = False) -> None:
        self.case = case
        if given.has_scenarios:
            raise InputError(f"{case.source}: it has scenarios. Give one, from `get_scenario`.")
        self.given = given
        self.commits = commits
        snapshots = given.snapshots
        self.positions = (
            _first_period(snapshots, case) if commits else [_position(snapshots, snapshot, case)]
        )
        self._tables: dict[str, Any] = {}
        # Only the static tables are copied, as a solved network cannot be copied whole.
        self._copy = type(given)()
        for component in given.components:
            self._copy.components[component.name].static = component.static.copy()
        self._copy.calculate_dependent_values()
        buses = self.table("Bus")
        self.is_dc: Flags = (buses["carrier"] == "DC").to_numpy()
        self._row = np.where(self.is_dc, np.cumsum(self.is_dc), np.cumsum(~self.is_dc)) - 1

    def table(self, kind: str) -> Any:
        """Return a component's static table, with its series and its results put in."""
        if kind not in self._tables:
            table = pd.DataFrame()
            if kind in self._copy.all_components:
                table = self._copy.components[kind].static
                for column, series in self.given.components[kind].dynamic.items():
                    if not series.empty:
                        now = series.iloc[self.positions[0]].reindex(table.index)
                        table[column] = now.fillna(table[column]) if column in table else now
                self._retire(kind, table)
            self._tables[kind] = table
        return self._tables[kind]

    def series(self, kind: str, attribute: str) -> Any:
        """Return an attribute in each snapshot that is read, with shape (snapshots, elements)."""
        component = self.given.components[kind]
        static = component.static.reindex(columns=[attribute])[attribute]
        values = np.tile(static.to_numpy(), (len(self.positions), 1))
        given = component.dynamic.get(attribute, pd.DataFrame())
        if (varies := static.index.isin(given.columns)).any():
            values = values.astype(float)
            values[:, varies] = given[static.index[varies]].to_numpy(float)[self.positions]
        return values

    def has_input(self, kind: str, attribute: str) -> bool:
        """Say whether this version of PyPSA has an attribute, and its optimiser uses that."""
        descriptions = self.given.components[kind].defaults["description"]
        return "not currently used" not in descriptions.get(attribute, "not currently used")

    def _retire(self, kind: str, table: Any) -> None:
        """Switch off what is not yet built, or no longer there, in the snapshot's period."""
        snapshots = self.given.snapshots
        if isinstance(snapshots, pd.MultiIndex) and "build_year" in table:
            period = snapshots[self.positions[0]][0]
            age = period - table["build_year"]
            is_absent = self.is_active(table) & ((age < 0) | (age >= table["lifetime"])).to_numpy()
            table["active"] = self.is_active(table) & ~is_absent
            text = f"Out of service in {period}, by its build year and lifetime: {kind}"
            note(self.case, is_absent, table.index, text)

    def on_side(self, kind: str, column: str, is_dc: bool) -> Any:
        """Return the rows of a component whose bus in ``column`` is a dc bus, or an ac one."""
        table = self.table(kind)
        return table[self.is_dc[self.places(table, column, kind)] == is_dc]

    def places(self, table: Any, column: str, kind: str) -> Ints:
        """Return the positions, among all buses, of those that a column names."""
        places = self.table("Bus").index.get_indexer(table[column])
        if (places < 0).any():
            name = table.index[places < 0][0]
            raise InputError(
                f"{self.case.source}: {kind} {name}: there is no bus '{table.at[name, column]}'."
            )
        return places

    def rows(self, table: Any, column: str, kind: str, is_dc: bool = False) -> Ints:
        """Return the rows of the ac buses, or of the dc buses, that a column names."""
        places = self.places(table, column, kind)
        if (wrong := self.is_dc[places] != is_dc).any():
            side = "a dc" if is_dc else "an ac"
            raise InputError(
                f"{self.case.source}: {kind} {listing(table.index[wrong])} needs {side} bus as its "
                f"{column}."
            )
        return self._row[places]

    @staticmethod
    def is_active(table: Any) -> Flags:
        """Say which rows are in service."""
        return numbers(table, "active", 1.0) != 0

    def identity(self, kind: str, table: Any) -> dict[str, Any]:
        """Return the columns that say which of PyPSA's elements some rows are."""
        return {
            "name": [*map(str, table.index)],
            "source_table": kind,
            "source_index": self.table(kind).index.get_indexer(table.index),
            "in_service": self.is_active(table),
        }

    def capacity(self, kind: str, table: Any, column: str) -> Floats:
        """Return a capacity in MW or MWh. One that can be extended is its optimum, if solved."""
        is_extendable = numbers(table, f"{column}_extendable", 0.0) != 0
        given = numbers(table, column, 0.0)
        if self.is_solved:
            chosen = numbers(table, f"{column}_opt", 0.0)
            text = "Can be extended, and has its optimal capacity"
        else:
            chosen = numbers(table, f"{column}_set", given)
            text = "Can be extended, but keeps its present capacity, as nothing is built here"
        note(self.case, is_extendable & self.is_active(table), table.index, f"{text}: {kind}")
        return np.where(is_extendable, chosen, given)

    @cached_property
    def is_solved(self) -> bool:
        """Whether the network has been optimised, which gives each element an optimal capacity."""
        tables = (own.static for own in self.given.components)
        return any(own.filter(regex="_nom_opt$").gt(0).any(axis=None) for own in tables)

    def drawn(self, kind: str) -> Complexes:
        """Return what a component draws at its set points in MVA, with shape (snapshots, buses)."""
        table = self.table(kind)
        p, q = (np.nan_to_num(self.series(kind, own).astype(float)) for own in ("p_set", "q_set"))
        injected = (p + 1j * q) * numbers(table, "sign", 1.0) * self.is_active(table)
        load = np.zeros((len(self.is_dc), len(self.positions)), complex)
        np.subtract.at(load, self.places(table, "bus", kind), injected.T)
        return load.T

    @cached_property
    def load(self) -> Complexes:
        """What each bus draws, in MVA. But for a commitment, that includes storage."""
        kinds = ("Load",) if self.commits else ("Load", *STORAGE)
        return np.sum([self.drawn(kind)[0] for kind in kinds], axis=0)


def _first_period(snapshots: Any, case: Source) -> list[int]:
    """Return the positions of the snapshots of the first investment period, or else of all."""
    if not isinstance(snapshots, pd.MultiIndex):
        return list(range(len(snapshots)))
    periods = snapshots.get_level_values(0)
    if periods.nunique() > 1:
        case.notes.append(f"Of its investment periods, this is only the first: {periods[0]}.")
    return np.flatnonzero(periods == periods[0]).tolist()


def _position(snapshots: Any, wanted: Any, case: Source) -> int:
    """Find a snapshot by its value or by its text. By default it is the first."""
    texts = [_text(own) for own in snapshots]
    if wanted is None:
        if len(snapshots) > 1:
            case.notes.append(
                f"Of its {len(snapshots)} snapshots, this is the first: {texts[0]}. "
                "--snapshot chooses another."
            )
        return 0

    text = _text(wanted)
    if isinstance(snapshots, pd.DatetimeIndex):
        text = str(pd.to_datetime(text, errors="coerce"))
    # A result records a period and a time as Python prints the pair.
    for spellings in (texts, [*map(str, snapshots)], [*map(_as_pair, snapshots)]):
        if text in spellings:
            return spellings.index(text)
    hint = suggestion(text, texts)
    raise InputError(f"{case.source}: there is no snapshot '{_text(wanted)}'.{hint}")


def _text(snapshot: Any) -> str:
    return " ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def _as_pair(snapshot: Any) -> str:
    return str((int(snapshot[0]), *snapshot[1:])) if isinstance(snapshot, tuple) else ""
