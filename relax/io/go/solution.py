"""Read and write GO Challenge 1's ``solution1.txt`` and ``solution2.txt``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError, listing
from relax.io.case_tables import Source
from relax.io.go.case import unit_of_each
from relax.io.psse.records import Fields, Record, label, split_fields
from relax.network.model import Network


@dataclass(frozen=True, eq=False)
class SolutionState:
    """A state in per unit and radians: ``vm``, ``va`` and ``b`` by bus, the rest by generator."""

    vm: Floats
    va: Floats
    b: Floats
    p: Floats
    q: Floats
    delta: float = 0.0


def state_text(network: Network, state: SolutionState, outage: str | None = None) -> str:
    """Return the first file, or one outage's block of the second."""
    mva = network.base_mva
    units = network.generators
    number = network.buses.id
    by_bus = (number, state.vm, np.degrees(state.va), state.b * mva)
    by_unit = (number[units.bus], units.label, state.p * mva, state.q * mva)
    lines = [] if outage is None else ["--contingency", "label", outage]
    lines += ["--bus section", "i, v, theta, b"]
    lines += map("{}, {!r}, {!r}, {!r}".format, *(column.tolist() for column in by_bus))
    lines += ["--generator section", "i, uid, p, q"]
    lines += map("{}, '{}', {!r}, {!r}".format, *(column.tolist() for column in by_unit))
    lines += [] if outage is None else ["--delta section", "delta", repr(state.delta * mva)]
    return "\n".join(lines) + "\n"


def read_base(text: str, source: str, network: Network) -> SolutionState:
    """Read the first file."""
    sections = list(_sections(text, source))
    if len(sections) != 2:
        raise InputError(
            f"{source}: it has {len(sections)} sections, not those of buses and units."
        )
    return _state(Source(source, network.base_mva), network, sections[0], sections[1])


def read_outages(text: str, source: str, network: Network) -> Iterator[tuple[str, SolutionState]]:
    """Read the second file, an outage at a time. Each of the case's must be there once."""
    case = Source(source, network.base_mva)
    sections = _sections(text, source)
    waiting = {label(outage.name): outage.name for outage in network.outages or ()}
    for line, names in sections:
        rest = [section for _, section in zip(range(3), sections, strict=False)]
        if len(names) != 1 or len(rest) != 3 or len(rest[2][1]) != 1:
            raise InputError(
                f"{source}, line {line}: a block needs a label, buses, units and a delta."
            )
        name = " ".join(names[0].fields)
        if label(name) not in waiting:
            raise InputError(f"{source}, line {line}: '{name}' is repeated or is not in the case.")
        delta = float(Fields(case, "delta", rest[2][1], "DELTA").power("DELTA")[0])
        yield waiting.pop(label(name)), _state(case, network, rest[0], rest[1], delta)
    if waiting:
        raise InputError(f"{source}: there is no block for {listing(waiting.values())}.")


def _sections(text: str, source: str) -> Iterator[tuple[int, list[Record]]]:
    """Yield each section's first line and its records, without its line of headings."""
    start = 0
    rows = list[Record]()
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip(" \t\"'").startswith("--"):
            if start:
                yield start, rows[1:]
            start = number
            rows = []
        elif any(fields := split_fields(line, number, source)):
            if not start:
                raise InputError(
                    f"{source}, line {number}: a line that starts with -- is expected."
                )
            rows.append(Record(number, fields))
    if start:
        yield start, rows[1:]


def _state(
    case: Source,
    network: Network,
    bus_section: tuple[int, list[Record]],
    unit_section: tuple[int, list[Record]],
    delta: float = 0.0,
) -> SolutionState:
    buses = Fields(case, "bus", bus_section[1], "I V THETA B")
    units = Fields(case, "generator", unit_section[1], "BUS ID$ P Q")
    orders = []
    for (line, records), table, rows in (
        (bus_section, network.buses, buses.rows_in(network.buses, "I")),
        (unit_section, network.generators, np.array(unit_of_each(units, network, exact=True), int)),
    ):
        if (odd := np.flatnonzero(np.bincount(rows, minlength=len(table)) != 1)).size:
            raise InputError(
                f"{case.source}, line {line}: {table.noun} {table.id[odd[0]]} must be listed once."
            )
        if wide := [record.line for record in records if any(record.fields[4:])]:
            raise InputError(f"{case.source}, line {wide[0]}: there are more than four fields.")
        orders.append(np.argsort(rows))
    by_bus = np.array([buses["V"], np.radians(buses["THETA"]), buses.power("B")])
    by_unit = np.array([units.power("P"), units.power("Q")])
    for fields, values in ((buses, by_bus), (units, by_unit)):
        fields.refuse_any(np.isinf(values).any(axis=0), "a value is infinite")
    vm, va, b = by_bus[:, orders[0]]
    p, q = by_unit[:, orders[1]]
    return SolutionState(vm, va, b, p, q, delta)
