"""Read a PSS/E contingency description file."""

import re

from relax.errors import InputError
from relax.io.psse.records import ByLabel, label
from relax.network.model import Network
from relax.network.outages import Outage

_NAME = r"('[^']*'|\"[^\"]*\"|\S+)"
_VERB = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_START = re.compile(r"CONTINGENCY\s+(.+)", re.I)
_BRANCH = re.compile(
    rf"{_VERB}\s+(?:BRANCH|LINE)\s+FROM\s+BUS\s+(\d+)\s+TO\s+BUS\s+(\d+)"
    rf"(?:\s+(?:CIRCUIT|CKT)\s+{_NAME})?",
    re.I,
)
_UNIT = re.compile(rf"{_VERB}\s+(?:UNIT|MACHINE)\s+{_NAME}\s+FROM\s+BUS\s+(\d+)", re.I)
_COMMENT = re.compile(r"^\s*COM\b.*|(?:^|\s)/.*", re.I)


def unit_rows(network: Network) -> ByLabel:
    """Return the row of each generator by its bus number and label.

    Units from a file without labels are numbered from 1 at each bus.
    """
    units = network.generators
    return ByLabel([(bus,) for bus in network.buses.id[units.bus].tolist()], units.label.tolist())


def read_con(text: str, source: str, network: Network) -> list[Outage]:
    """Return the outages of a ``.con`` file. A branch may be named from either end."""
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    branches = network.branches
    number = network.buses.id
    ends = zip(number[branches.from_bus].tolist(), number[branches.to_bus].tolist(), strict=True)
    branch_row = ByLabel(list(ends), branches.label.tolist())
    unit_row = unit_rows(network)
    outages: list[Outage] = []
    name: str | None = None
    lost: list[tuple[str, int]] = []
    for line, content in enumerate(text.split("\n"), start=1):
        words = _COMMENT.sub("", content).strip()
        place = f"{source}, line {line}"
        if not words:
            continue
        if words.upper() == "END":
            outages += [] if name is None else [Outage(name, tuple(dict.fromkeys(lost)))]
            name = None
            lost = []
        elif name is None and (match := _START.fullmatch(words)):
            name = match[1].strip("'\" ")
        elif name is not None and (match := _BRANCH.fullmatch(words)):
            i = int(match[1])
            j = int(match[2])
            circuit = label(match[3] or "1")
            row = branch_row.find((i, j), circuit)
            if row is None and (row := branch_row.find((j, i), circuit)) is None:
                raise InputError(f"{place}: there is no circuit {circuit} from bus {i} to bus {j}.")
            lost.append(("branch", row + 1))
        elif name is not None and (match := _UNIT.fullmatch(words)):
            if (row := unit_row.find((int(match[2]),), label(match[1]))) is None:
                raise InputError(f"{place}: there is no unit {label(match[1])} at bus {match[2]}.")
            lost.append(("generator", row + 1))
        else:
            expected = "CONTINGENCY" if name is None else "OPEN BRANCH, REMOVE UNIT or END"
            raise InputError(f"{place}: cannot read `{words[:70]}`. Expected: {expected}.")
    if name is not None:
        raise InputError(f"{source}: contingency '{name}' has no END. The file may be cut short.")
    return outages
