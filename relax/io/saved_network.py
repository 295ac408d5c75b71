"""The package's own JSON of a network, which loses nothing. A result saves an edited one so."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from math import isfinite
from typing import Any

import numpy as np

from relax.errors import MISFITS, InputError
from relax.network import tables
from relax.network.conventions import Conventions
from relax.network.corrective import Corrective
from relax.network.curves import Curve
from relax.network.data import Origin
from relax.network.interfaces import Interfaces, Terms
from relax.network.model import Network
from relax.network.outages import Assembly, Outage

FILE_NAME = "edited-network.json"
#: The key that marks such a file, and holds the version of its format.
MARK = "acdc-relax network"
_VERSION = 1
#: The only classes that a file can name.
_CLASSES = {
    own.__name__: own
    for own in (
        *(Network, Origin, Conventions, Corrective, Curve, Terms, Outage, Assembly, Interfaces),
        *(own for own in vars(tables).values() if isinstance(own, type) and is_dataclass(own)),
    )
}


def network_json(network: Network) -> str:
    """Return the text of the file."""
    origin = replace(network.origin, seconds=0.0, files=())
    data = _encoded(network) | {"origin": _encoded(origin)}
    return json.dumps({MARK: _VERSION, "network": data}, allow_nan=False)


def network_digest(network: Network) -> str:
    """Return a hash of all that a network holds, wherever it came from."""
    data = _encoded(network) | {"origin": None, "notes": None}
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


def network_of_json(data: Mapping[str, Any], source: str) -> Network:
    """Invert :func:`network_json`, from the parsed text."""
    if data[MARK] != _VERSION:
        raise InputError(f"{source}: its format is {data[MARK]!r}, and not version {_VERSION}.")
    try:
        network = _decoded(data["network"])
        if not isinstance(network, Network):
            raise TypeError("it holds no network")
    except MISFITS as error:
        raise InputError(f"{source}: this saved network cannot be read: {error}") from None
    return network


def _encoded(value: Any) -> Any:
    if isinstance(value, tables.Table):
        listed = {name: _encoded(own.tolist()) for name, own in _columns_to_save(value).items()}
        return {"class": type(value).__name__, "length": len(value), **listed}
    if is_dataclass(value):
        own = {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
        return {"class": type(value).__name__, **own}
    if isinstance(value, np.ndarray):
        return {"array": _encoded(value.tolist())}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encoded(item) for key, item in value.items()}}
    if isinstance(value, frozenset):
        return {"set": sorted(map(int, value))}
    if isinstance(value, tuple):
        return {"tuple": [_encoded(item) for item in value]}
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    if isinstance(value, float):
        return value if isfinite(value) else {"number": str(value)}
    if isinstance(value, np.generic):
        return _encoded(value.item())
    return value if value is None or isinstance(value, str | int) else str(value)


def _columns_to_save(table: tables.Table) -> dict[str, Any]:
    """Return the columns that differ from their defaults, or else the first.

    The reader needs one column, as it does not take a table's length on trust.
    """
    columns = table.columns()
    usual = table.of(len(table)).columns()
    names = [name for name, own in columns.items() if not np.array_equal(own, usual[name])]
    return {name: columns[name] for name in names or list(columns)[:1]}


def _decoded(value: Any) -> Any:
    match value:
        case list():
            return [_decoded(item) for item in value]
        case {"class": name, **rest}:
            kind: Any = _CLASSES[name]
            own = {str(key): _decoded(item) for key, item in rest.items()}
            return _table(kind, **own) if issubclass(kind, tables.Table) else kind(**own)
        case {"array": items}:
            return np.array(_decoded(items), float)
        case {"mapping": items}:
            return {key: _decoded(item) for key, item in items.items()}
        case {"set": items}:
            return frozenset(items)
        case {"tuple": items}:
            return tuple(_decoded(items))
        case {"number": text}:
            return float(text)
    return value


def _table(kind: Any, length: int, **columns: Any) -> tables.Table:
    if length and not (columns and all(len(own) == length for own in columns.values())):
        raise ValueError(f"the columns of {kind.__name__} do not have {length} rows")
    table: tables.Table = kind.of(length, **columns)
    return table
