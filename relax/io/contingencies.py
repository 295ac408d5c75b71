"""Turn a user's choice of contingencies into a list of outages."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from relax.errors import InputError, listing, suggestion
from relax.io.matlab import CONSTANTS, Matrix, interpret
from relax.io.psse.con import read_con
from relax.io.psse.subsystems import SubsystemFile
from relax.io.sheets import parse_sheet
from relax.io.text import decode, parse_number, read_bytes, suffix_of
from relax.network.model import Network
from relax.network.outages import TABLE_OF_KIND, Outage, single_outages
from relax.network.validation import validate_outages


@dataclass(frozen=True)
class ContingencyFile:
    """A contingency file with the options for reading it. Give it as ``contingencies``.

    Attributes:
        subsystems: The ``.sub`` file that a ``.con`` file refers to. By default it is the one
            beside it with the same name, or the only one there.
        skip_unusable: Go on without each outage of a ``.con`` file that cannot be modelled, or
            that names what the case does not have. The result's notes name each one.
        encoding: The code page of its names. By default it is the one that the case was read with.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    subsystems: str | os.PathLike[str] | None = None
    skip_unusable: bool = False
    encoding: str | None = None


Contingencies = str | os.PathLike[str] | ContingencyFile | Iterable[str | Outage] | None

_KIND_OF_GROUP = {table.replace("_", "-"): kind for kind, table in TABLE_OF_KIND.items()}
_KIND_OF_WORD = {kind: kind for kind in TABLE_OF_KIND} | {
    "gen": "generator",
    "convdc": "converter",
    "branchdc": "dc_branch",
    "dcline": "dc_line",
    "gendc": "dc_generator",
}
_HEADINGS = {
    "kind": ("kind",),
    "element": ("element", "row", "id"),
    "name": ("name", "label"),
    "weight": ("weight",),
}


def select_outages(
    network: Network, choice: Contingencies, may_change_load: bool = False
) -> tuple[list[Outage], list[str]]:
    """Return the chosen outages, and notes about them.

    Args:
        choice: None for the case's own list, else every element; comma-separated kinds such as
            ``"branches,converters"``; the path of a CSV, ``.con`` or change table file; or a list
            of kinds and :class:`Outage` objects.
        may_change_load: The problem can model a change of load.
    """
    if isinstance(choice, os.PathLike) or (isinstance(choice, str) and _is_path(choice)):
        choice = ContingencyFile(choice)
    notes: list[str] = []
    source = "contingencies"
    if choice is None:
        outages = _of_group(network, "all") if network.outages is None else list(network.outages)
    elif isinstance(choice, ContingencyFile):
        source = os.fspath(choice.path)
        outages = _read_file(choice, network, may_change_load, notes)
        if not outages:
            raise InputError(
                f"{source}: it lists no outage that can be used. {' '.join(notes)}".strip()
            )
    else:
        items = choice.split(",") if isinstance(choice, str) else choice
        groups = (
            [item] if isinstance(item, Outage) else _of_group(network, item) for item in items
        )
        outages = list(dict.fromkeys(outage for group in groups for outage in group))
    validate_outages(network, outages, source)
    if not may_change_load and (names := [own.name for own in outages if own.load_changes]):
        raise InputError(
            f"{source}: only screen and scopf model a change of load: {listing(names)}."
        )
    idle = [outage.name for outage in outages if not _removes_anything(network, outage)]
    if idle:
        notes.append(
            f"These contingencies remove only elements already out of service: {listing(idle)}."
        )
    if not outages:
        notes.append("The contingency list is empty.")
    return outages, notes


def describe_choice(choice: Contingencies, outages: list[Outage]) -> object:
    """Return a choice in a form that JSON can hold: kinds as given, anything else spelt out."""
    if choice is None or (isinstance(choice, str) and not _is_path(choice)):
        return choice
    return [
        [o.name, [*map(list, o.elements)], o.weight, *map(list, o.load_changes)] for o in outages
    ]


def _is_path(choice: str) -> bool:
    groups = {word.strip() for word in choice.split(",")}
    return not groups <= {"all", "own", *_KIND_OF_GROUP} and (
        os.path.isfile(choice) or bool(re.search(r"[./\\]", choice))
    )


def _removes_anything(network: Network, outage: Outage) -> bool:
    return bool(outage.load_changes) or any(
        getattr(network, TABLE_OF_KIND[kind]).in_service[k - 1] for kind, k in outage.elements
    )


def _of_group(network: Network, group: object) -> list[Outage]:
    word = str(group).strip().lower().replace("_", "-")
    if word == "own":
        if network.outages is None:
            raise InputError(
                f"{network.origin.source}: this case has no contingency list of its own."
            )
        return list(network.outages)
    if word != "all" and word not in _KIND_OF_GROUP:
        valid = ["all", "own", *_KIND_OF_GROUP]
        raise InputError(
            f"contingencies: '{group}' is neither a file nor one of "
            f"{', '.join(valid)}.{suggestion(word, valid)}"
        )
    kinds = TABLE_OF_KIND if word == "all" else [_KIND_OF_GROUP[word]]
    tables = {kind: getattr(network, TABLE_OF_KIND[kind]) for kind in kinds}
    return [
        outage
        for kind, table in tables.items()
        for outage in single_outages(table, kind, network.assemblies)
    ]


def _read_file(
    file: ContingencyFile, network: Network, may_change_load: bool, notes: list[str]
) -> list[Outage]:
    source = os.fspath(file.path)
    path = Path(source).expanduser()
    encoding = file.encoding or network.origin.case_options.get("encoding")
    text = decode(read_bytes(path), source, notes, encoding)
    if suffix_of(path) != ".con":
        if file.subsystems or file.skip_unusable:
            raise InputError(f"{source}: subsystems and skipping are for a .con file.")
        reader = _read_change_table if suffix_of(path) == ".m" else _read_csv
        return reader(text, source, network)
    return read_con(
        text,
        source,
        network,
        notes,
        subsystems=SubsystemFile(path, file.subsystems, network.buses, encoding, notes).buses_of,
        may_change_load=may_change_load,
        skip_unusable=file.skip_unusable,
    )


def _read_csv(text: str, source: str, network: Network) -> list[Outage]:
    """Read rows of kind, element and an optional name. Rows that share a name are lost together."""

    def is_header(names: Sequence[str]) -> bool:
        return all(set(_HEADINGS[key]) & set(names) for key in ("kind", "element"))

    sheet = parse_sheet(text, source, is_header, "the columns 'kind' and 'element'")
    columns = {
        key: sheet.texts(next((word for word in words if word in sheet.names), key))
        for key, words in _HEADINGS.items()
    }
    elements: dict[str, list[tuple[str, int]]] = {}
    weights: dict[str, float] = {}
    for row in range(len(sheet)):
        place = sheet.place(row)
        cell = {key: cells[row] for key, cells in columns.items()}
        word = re.sub(r"[\s-]+", "_", cell["kind"].lower())
        if word not in _KIND_OF_WORD:
            raise InputError(
                f"{place}: unknown kind '{cell['kind']}'.{suggestion(word, TABLE_OF_KIND)}"
            )
        if not (
            whole := re.fullmatch(r"\+?(\d{1,9})(?:[.,]0{1,2})?(?:[eE]\+?0+)?", cell["element"])
        ):
            raise InputError(
                f"{place}: the element is '{cell['element']}', which is not a row number."
            )
        single = Outage.of(_KIND_OF_WORD[word], int(whole[1]))
        validate_outages(network, [single], place)
        name = cell.get("name") or single.name
        if single.elements[0] in elements.setdefault(name, []):
            raise InputError(f"{place}: this row repeats an earlier one.")
        elements[name] += single.elements
        if cell.get("weight"):
            weight = parse_number(cell["weight"], sheet.decimal_comma, f"{place}: the weight")
            if weights.setdefault(name, weight) != weight:
                raise InputError(f"{place}: an earlier row gives '{name}' another weight.")
    return [Outage(name, tuple(lost), weights.get(name, 1.0)) for name, lost in elements.items()]


def _read_change_table(text: str, source: str, _network: Network) -> list[Outage]:
    """Read a MATPOWER ``contab`` file. Rows that share a label are lost together."""
    tables = [value for value in interpret(text, source).values() if isinstance(value, Matrix)]
    if len(tables) != 1 or np.any(tables[0].widths != 7):
        raise InputError(f"{source}: a change table file holds one table, of seven columns.")
    kinds = {
        (CONSTANTS["CT_TBRCH"], CONSTANTS["BR_STATUS"]): "branch",
        (CONSTANTS["CT_TGEN"], CONSTANTS["GEN_STATUS"]): "generator",
    }
    elements: dict[str, list[tuple[str, int]]] = {}
    for line, values in zip(tables[0].lines, tables[0].values, strict=True):
        label, _, table, row, column, change, value = values
        kind = kinds.get((table, column))
        if (
            kind is None
            or change != CONSTANTS["CT_REP"]
            or value != 0
            or row < 1
            or not row.is_integer()
        ):
            raise InputError(
                f"{source}, line {line}: only a change that sets the status of one branch or "
                "generator to 0 can be a contingency."
            )
        elements.setdefault(f"{label:.15g}", []).append((kind, int(row)))
    return [Outage(name, tuple(lost)) for name, lost in elements.items()]
