"""Read a PSS/E contingency description file."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from relax.arrays import Flags
from relax.errors import InputError
from relax.io.psse.automatic import automatic_outages
from relax.io.psse.elements import Element, Elements, UnusableError
from relax.io.psse.records import label, unquoted
from relax.io.psse.statements import NAME, NUMBER, Statement, statements
from relax.network.model import Network
from relax.network.outages import Outage

_VERB = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\d{1,9})"
_PATH = rf"{_BUS} TO {_BUS}(?: TO {_BUS})?(?: (?:CIRCUIT|CKT) {NAME})?"
_AUTOMATIC = (
    r"(SINGLE|DOUBLE|PARALLEL) (BRANCH|LINE|TIE|UNIT|MACHINE|BUS) (?:IN|FROM) "
    rf"((?:SUB)?SYSTEM|AREA|ZONE|OWNER|KV) {NAME}"
)
_LOAD = (
    rf"(SET|CHANGE|ALTER|MODIFY|INCREASE|RAISE|DECREASE|REDUCE) BUS (\d{{1,9}}) LOAD (?:TO|BY) "
    rf"{NUMBER} ?(MW|PERCENT|%)"
)
_SYNONYMS = {"LINE": "BRANCH", "MACHINE": "UNIT"}
#: Gives the buses of the subsystem with this name, for the statement at this place.
Subsystems = Callable[[str, str], Flags]


def read_con(
    text: str,
    source: str,
    network: Network,
    notes: list[str],
    *,
    subsystems: Subsystems | None = None,
    may_change_load: bool = False,
    skip_unusable: bool = False,
) -> list[Outage]:
    """Return the outages of a ``.con`` file.

    Args:
        may_change_load: The problem can model a change of load.
        skip_unusable: Leave out, with a note, each outage that has a statement which cannot be
            modelled or which names what the case does not have.
    """
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    reader = _Reader(Elements(network), subsystems, may_change_load)
    blocks = list(_blocks(statements(text, source)))
    outages: list[Outage] = []
    faults = []
    # A SKIP block applies to the statements before it too.
    for head, body in sorted(blocks, key=lambda own: not own[0].match("SKIP")):
        try:
            outages += reader.outages(head, body)
        except UnusableError as error:
            start = head.match(r"CONTINGENCY (.+)")
            faults.append((f"contingency {start[1]}" if start else "a statement", str(error)))
    if faults and not skip_unusable:
        shown = "\n".join(message for _, message in faults[:10])
        more = f"\nThere are {len(faults) - 10} more." * (len(faults) > 10)
        raise InputError(f"{shown}{more}\nWith --skip-unusable, the other outages are used.")
    notes += [f"Left out on request: {what}. {message}" for what, message in faults]
    return outages


def _blocks(rest: Iterator[Statement]) -> Iterator[tuple[Statement, list[Statement]]]:
    """Yield each statement at the top of the file, with those in its block if it opens one."""
    for head in rest:
        if head.is_end:
            continue
        body: list[Statement] = []
        depth = int(bool(head.match(r"CONTINGENCY .+|SKIP|DEFAULT DISPATCH.*")))
        while depth:
            statement = next(rest, None)
            if statement is None or statement.match(r"CONTINGENCY .+"):
                name = head.words.partition(" ")[2].strip("'\" ")
                what = f"contingency '{name}'" if name else "this block"
                raise InputError(f"{head.place}: {what} has no END. The file may be cut short.")
            # A redispatch has a block of its own.
            depth += bool(statement.match(r".* DISPATCH")) - statement.is_end
            body += [statement] * bool(depth)
        yield head, body


@dataclass
class _Reader:
    elements: Elements
    subsystems: Subsystems | None
    may_change_load: bool
    skipped: set[Element] = field(default_factory=set)
    generated: set[Outage] = field(default_factory=set)

    def outages(self, head: Statement, body: list[Statement]) -> list[Outage]:
        if start := head.match(r"CONTINGENCY (.+)"):
            return [self._contingency(start[1].strip("'\" "), head, body)]
        if found := head.match(_AUTOMATIC):
            return self._automatic(found, head.place)
        if head.match("SKIP"):
            for line in body:
                if not (found := line.match(rf"(?:FROM )?{_PATH}")):
                    raise _unusable(line)
                self.skipped.update(self.elements.circuit(*_circuit(found), line.place))
        elif not head.match("BUSNUMBERS"):
            raise _unusable(head)
        return []

    def _automatic(self, found: re.Match[str], place: str) -> list[Outage]:
        count, kind, by = (word.upper() for word in found.groups()[:3])
        name = unquoted(found[4])
        buses = self.elements.network.buses
        if not by.endswith("SYSTEM") and re.fullmatch(NUMBER, name):
            inside = np.isclose(
                getattr(buses, {"KV": "base_kv"}.get(by, by.lower())), float(name), 0
            )
        elif by.endswith("SYSTEM") and self.subsystems:
            inside = self.subsystems(name, place)
        else:
            raise UnusableError(f"{place}: there is no {by.lower()} '{name}'.")
        if not inside.any():
            raise UnusableError(f"{place}: the case has no bus in {by.lower()} '{name}'.")
        kind = _SYNONYMS.get(kind, kind)
        every = automatic_outages(self.elements, count, kind, inside, self.skipped, place)
        # Subsystems may overlap.
        new = [own for own in every if own not in self.generated]
        self.generated.update(new)
        return new

    def _contingency(self, name: str, head: Statement, body: list[Statement]) -> Outage:
        elements = self.elements
        lost: list[Element] = []
        loads: dict[int, complex] = {}
        for event in body:
            place = event.place
            if found := event.match(rf"{_VERB} (?:BRANCH|LINE) FROM {_PATH}"):
                lost += elements.circuit(*_circuit(found), place)
            elif found := event.match(rf"{_VERB} THREEWINDING AT {_PATH}"):
                lost += elements.winding(*_circuit(found), place)
            elif found := event.match(rf"{_VERB} (?:UNIT|MACHINE) {NAME} (?:FROM|AT) {_BUS}"):
                lost += elements.unit(int(found[2]), label(found[1]), place)
            elif found := event.match(rf"{_VERB} BUS (\d{{1,9}})"):
                lost += elements.at_bus(int(found[1]), place)
            elif found := event.match(_LOAD):
                bus = int(found[2])
                loads[bus] = self._load_change(event, found, loads.get(bus, 0j))
            else:
                raise _unusable(event)
        if not body:
            raise UnusableError(f"{head.place}: contingency '{name}' removes nothing.")
        changes = tuple((bus, own.real, own.imag) for bus, own in loads.items())
        return Outage(name, tuple(dict.fromkeys(lost)), load_changes=changes)

    def _load_change(self, event: Statement, found: re.Match[str], earlier: complex) -> complex:
        """Return a bus's change in MVA after one more event. Its load keeps its power factor."""
        if not self.may_change_load:
            raise UnusableError(
                f"{event.place}: a change of load is modelled by screen and scopf, but not here."
            )
        network = self.elements.network
        row = self.elements.bus_row(int(found[2]), event.place)
        intact = complex(network.buses.p_load[row], network.buses.q_load[row]) * network.base_mva
        load = intact + earlier
        verb = found[1].upper()
        amount = float(found[3]) * (-1 if verb in ("DECREASE", "REDUCE") else 1)
        if (verb == "SET") != (" TO " in event.words.upper()):
            raise _unusable(event)
        if found[4].upper() != "MW":
            part = amount / 100 * load
        else:
            part = amount * (load / load.real if load.real else 1.0)
        return (part if verb == "SET" else load + part) - intact


def _circuit(found: re.Match[str]) -> tuple[list[int], str]:
    return [int(bus) for bus in found.groups()[:3] if bus], label(found[4] or "1")


def _unusable(statement: Statement) -> UnusableError:
    return UnusableError(
        f"{statement.place}: cannot read `{statement.words[:70]}`, or cannot model it."
    )
