"""Read a case of any format."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.errors import InputError
from relax.io import saved_network
from relax.io.arrays import dictionary_variables, mat_variables
from relax.io.go.case import find_files, read_go
from relax.io.json_text import parse_json
from relax.io.locating import locate
from relax.io.matacdc import add_dc_grid
from relax.io.matlab import Value, interpret
from relax.io.matpower import matpower_network
from relax.io.psse.raw import raw_tables
from relax.io.psse.rawx import read_rawx
from relax.io.psse.sections import RawCase, read_sections
from relax.io.text import decode, read_bytes, recording_reads, suffix_of
from relax.io.tools.pandapower_json import net_of_json
from relax.io.tools.pandapower_net import pandapower_network
from relax.io.tools.powermodels import powermodels_network
from relax.io.tools.pypsa_files import is_pypsa_folder, open_pypsa
from relax.network.data import Origin
from relax.network.model import Network
from relax.network.tables import Table

if TYPE_CHECKING:
    from relax.io.tools.pypsa_hours import Hours

Case = Network | Mapping[str, Any] | str | os.PathLike[str]


def load(
    case: Any = "demo",
    *,
    dc_grid: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    snapshot: Any = None,
) -> Network:
    """Read a network.

    Args:
        case: The path of a MATPOWER ``.m`` or ``.mat`` file, a PSS/E ``.raw`` or ``.rawx`` file,
            the ``.json`` of pandapower or PowerModels, PyPSA's ``.nc`` file or folder, or a GO
            Challenge 1 folder; a result's ``edited-network.json``; a network of pandapower or
            PyPSA, or a PYPOWER-style dictionary; ``"demo"``; or a name such as
            ``"pglib:case118_ieee"``, from the ``cases`` extra.
        dc_grid: A dc grid to lay over an ac case: a native MatACDC file, or one with only the dc
            tables of an ac-dc case.
        encoding: The code page of a text file, such as ``"cp1251"``. By default it is UTF-8, or
            else Windows-1252.
        snapshot: That of a PyPSA network. By default it is the first.

    Raises:
        InputError: The case cannot be found or is not usable. The message says where and why.
    """
    started = perf_counter()
    reading = _Reading(hashlib.sha256(), encoding, snapshot)
    chosen = {"encoding": encoding, "snapshot": snapshot}
    options: dict[str, Any] = {key: str(own) for key, own in chosen.items() if own is not None}
    with recording_reads() as files:
        network = reading.network(case)
        if snapshot is not None and network.conventions.tool != "PyPSA":
            raise InputError(f"{_name(case)}: only a PyPSA network has snapshots.")
        if dc_grid is not None:
            network = add_dc_grid(network, reading.variables(dc_grid), _name(dc_grid))
            options["dc_grid"] = None if isinstance(dc_grid, Mapping) else _name(dc_grid)
    if reading.is_saved and dc_grid is None:
        return replace(network, origin=replace(network.origin, files=tuple(files), is_saved=True))
    origin = Origin(
        _name(case),
        reading.digest.hexdigest(),
        seconds=perf_counter() - started,
        files=tuple(files),
        case_options=options,
    )
    return replace(network, origin=origin)


def load_hours(case: Any) -> Hours | None:
    """Read a case with its time series for a commitment, or return None if it has none."""
    path = locate(case) if isinstance(case, str | os.PathLike) else None
    if not (_is_pypsa_path(path) if path else _tool_of(case) == "pypsa"):
        return None
    from relax.io.tools.pypsa_hours import pypsa_hours

    reading = _Reading(hashlib.sha256(), None, None)
    with recording_reads() as files:
        given = reading.opened(path, _name(case)) if path else case
    hours = pypsa_hours(given, Origin(_name(case)))
    network = hours.network if path else reading.with_tables_hashed(hours.network)
    origin = Origin(_name(case), reading.digest.hexdigest(), files=tuple(files))
    return replace(hours, network=replace(network, origin=origin))


def as_network(case: Case) -> Network:
    """Load a case, unless it is a network already."""
    return case if isinstance(case, Network) else load(case)


def _tool_of(case: Any) -> str | None:
    """Say which package an object is a network of, without importing either."""
    packages = {own.__module__.partition(".")[0] for own in type(case).__mro__}
    return next((tool for tool in ("pandapower", "pypsa") if tool in packages), None)


def _is_pypsa_path(path: Path) -> bool:
    return suffix_of(path) == ".nc" or is_pypsa_folder(path)


def _name(case: Any) -> str:
    if tool := _tool_of(case):
        return f"{tool} network {getattr(case, 'name', '') or ''}".strip()
    if not isinstance(case, Mapping | str | os.PathLike):
        raise InputError(
            "A case is a path, a name, a dictionary or a network of pandapower or PyPSA, "
            f"not a {type(case).__name__}."
        )
    return "dictionary" if isinstance(case, Mapping) else os.fspath(case)


@dataclass
class _Reading:
    """The options of one call, and the hash of all that it has read."""

    digest: Any
    encoding: str | None
    snapshot: Any
    #: The file is a network that this package saved, which has its own origin.
    is_saved: bool = False

    def network(self, case: Any) -> Network:
        origin = Origin(source := _name(case))
        if tool := _tool_of(case):
            return self.with_tables_hashed(self._of_tool(tool, case, origin, []))
        if isinstance(case, Mapping):
            return matpower_network(self.variables(case), origin)
        path = locate(case)
        suffix = suffix_of(path)
        if _is_pypsa_path(path):
            return self._of_tool("pypsa", self.opened(path, source), origin, [])
        if path.is_dir():
            texts = [(self._text(own, str(own)), str(own)) for own in find_files(path)]
            return read_go(texts, origin)
        notes: list[str] = []
        if suffix == ".raw":
            text = self._text(path, source, notes)
            notes = [f"{own} --encoding names another code page." for own in notes]
            return _of_psse(read_sections(text, source, official=False), origin, notes)
        if suffix in (".json", ".rawx"):
            return self._of_json(parse_json(self._text(path, source, notes), source), origin, notes)
        return matpower_network(self.variables(case), origin)

    def opened(self, path: Path, source: str) -> Any:
        """Return the ``pypsa.Network`` in a file or a folder."""
        for file in sorted(path.glob("*.csv")) if path.is_dir() else [path]:
            self._bytes(file)
        return open_pypsa(path, source)

    def variables(self, case: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Value]:
        """Return the MATLAB variables of a dictionary, a ``.mat`` file or a ``.m`` file."""
        source = _name(case)
        if isinstance(case, Mapping):
            variables = dictionary_variables(case, source)
            for name, value in variables.items():
                values = np.asarray(getattr(value, "values", value))
                self.digest.update(name.encode() + values.tobytes())
            return variables
        path = locate(case)
        if suffix_of(path) == ".mat":
            return mat_variables(self._bytes(path), source)
        return interpret(self._text(path, source), source)

    def _of_json(self, data: Any, origin: Origin, notes: list[str]) -> Network:
        keys = set(data) if isinstance(data, dict) else set()
        if saved_network.MARK in keys:
            self.is_saved = True
            return saved_network.network_of_json(data, origin.source)
        if "network" in keys or suffix_of(Path(origin.source)) == ".rawx":
            return _of_psse(read_rawx(data, origin.source), origin, notes)
        if "_class" in keys:
            net = net_of_json(data, origin.source, notes)
            return self._of_tool("pandapower", net, origin, notes)
        if keys & {"baseMVA", "multinetwork"}:
            network = powermodels_network(data, origin)
            return replace(network, notes=(*notes, *network.notes))
        if keys >= {"system", "elements"}:
            raise InputError(
                f"{origin.source}: this is a file of Egret, which is not read. Give the MATPOWER "
                "case or the pglib-uc instance that it was made from."
            )
        raise InputError(
            f"{origin.source}: this JSON is not a network of pandapower, PowerModels or PSS/E. "
            "A commitment instance is for ucommit."
        )

    def _of_tool(self, tool: str, given: Any, origin: Origin, notes: list[str]) -> Network:
        if tool == "pandapower":
            return pandapower_network(given, origin, notes)
        # This reader imports pandas, which no other needs.
        from relax.io.tools.pypsa_net import pypsa_network

        return pypsa_network(given, origin, self.snapshot)

    def with_tables_hashed(self, network: Network) -> Network:
        """Hash what was read from an object, as there is no file to hash."""
        for table in vars(network).values():
            for values in table.columns().values() if isinstance(table, Table) else ():
                is_plain = values.dtype != object
                self.digest.update(values.tobytes() if is_plain else repr([*values]).encode())
        return network

    def _bytes(self, path: Path) -> bytes:
        self.digest.update(content := read_bytes(path))
        return content

    def _text(self, path: Path, source: str, notes: list[str] | None = None) -> str:
        return decode(self._bytes(path), source, notes, self.encoding)


def _of_psse(raw: RawCase, origin: Origin, notes: list[str]) -> Network:
    return Network(raw.base_mva, **raw_tables(raw), notes=(*notes, *raw.notes), origin=origin)
