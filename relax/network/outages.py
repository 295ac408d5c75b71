"""What a contingency removes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from relax.network.tables import Buses, Table

#: Each kind of element that can be lost, and the network's table of them.
TABLE_OF_KIND = {
    "branch": "branches",
    "generator": "generators",
    "converter": "converters",
    "dc_branch": "dc_branches",
    "dc_line": "dc_lines",
    "dc_generator": "dc_generators",
}


@dataclass(frozen=True)
class Outage:
    """The loss of one or more elements at once.

    Attributes:
        name: A label, unique in its list.
        elements: ``(kind, id)`` pairs, such as ``("branch", 7)``. The id is the row from 1.
        weight: Multiplies the price of the corrective redispatch after it, as a probability does.
        load_changes: ``(bus number, MW, Mvar)`` for each load that it adds. A fall of the wind
            is such a load. Only :func:`screen` and :func:`scopf` take these.
    """

    name: str
    elements: tuple[tuple[str, int], ...]
    weight: float = 1.0
    load_changes: tuple[tuple[int, float, float], ...] = ()

    @classmethod
    def of(cls, kind: str, element: int) -> Outage:
        """Return the loss of a single element, named after it."""
        return cls(f"{kind.replace('_', ' ')} {element}", ((kind, int(element)),))

    @property
    def first(self) -> tuple[str, int]:
        """The element that stands for it in a table. For a mere change of load, that is its bus."""
        return self.elements[0] if self.elements else ("load", self.load_changes[0][0])

    def loaded(self, buses: Buses, base_mva: float) -> Buses:
        """Return the buses with their loads after it."""
        if not self.load_changes:
            return buses
        load = buses.p_load + 1j * buses.q_load
        for number, mw, mvar in self.load_changes:
            load[buses.id == number] += complex(mw, mvar) / base_mva
        return buses.replace(p_load=load.real, q_load=load.imag)

    def rows(self, kind: str) -> list[int]:
        """Return the rows, from 0, of the lost elements of one kind."""
        return [element - 1 for lost, element in self.elements if lost == kind]


@dataclass(frozen=True)
class Assembly:
    """Branches that a file knows as one: a three-winding transformer, or a multi-section line.

    Attributes:
        buses: The numbers of its three buses, in the order of the windings, or of its two ends.
        label: Its circuit's name.
        branches: Their ids, in that order.
    """

    buses: tuple[int, ...]
    label: str
    branches: tuple[int, ...]

    @property
    def is_transformer(self) -> bool:
        """Whether it is a three-winding transformer, which is tripped whole."""
        return len(self.buses) == 3

    def outage(self) -> Outage:
        """Return the loss of all of it."""
        noun = "transformer" if self.is_transformer else "line"
        buses = "-".join(map(str, self.buses))
        branches = ", ".join(map(str, self.branches))
        lost = tuple(("branch", branch) for branch in self.branches)
        return Outage(f"{noun} {buses} (branches {branches})", lost)


def single_outages(table: Table, kind: str, assemblies: Sequence[Assembly] = ()) -> list[Outage]:
    """Return the loss of each element in service. A three-winding transformer is one element."""
    wholes = [own for own in assemblies if own.is_transformer and kind == "branch"]
    of_leg = {leg: own for own in wholes for leg in own.branches}
    ids = table.id[table.in_service & ~table.is_internal].tolist()
    outages = (of_leg[k].outage() if k in of_leg else Outage.of(kind, k) for k in ids)
    return list(dict.fromkeys(outages))


def multiple_outages(outages: Sequence[Outage], assemblies: Sequence[Assembly]) -> int:
    """Count the outages that lose more than one element, where an assembly is one."""
    wholes = {frozenset(own.outage().elements) for own in assemblies}
    return sum(len(own.elements) > 1 and frozenset(own.elements) not in wholes for own in outages)
