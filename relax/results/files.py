"""Write results as JSON and CSV, and read the JSON back."""

import json
import math
import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relax.errors import MISFITS, InputError
from relax.io import saved_network
from relax.io.cases import load
from relax.io.text import read_text
from relax.network.model import Network
from relax.results.certificate import FILE_NAME, USUAL_SIZE, Certificate
from relax.results.data import ResultData
from relax.results.folder import RESULT, Content, claim, make_folder, settled
from relax.results.schema import PLACES, SCHEMA, TABLES, TIGHTNESS_TABLES, make_table

#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
#: The fields that have files of their own.
_APART = ("certificate", "network")
#: Each key of the JSON, with its type.
_KEYS = {own.name: str(own.type) for own in fields(ResultData) if own.name not in _APART}


def to_json(result: ResultData) -> str:
    """Return a result as strict JSON: a number that does not exist is null."""
    return json.dumps({key: plain_data(getattr(result, key)) for key in _KEYS}, allow_nan=False)


def plain_data(value: Any) -> Any:
    """Convert tables, arrays and missing numbers to what JSON can hold."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.DataFrame):
        return plain_data(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return plain_data(value.tolist()) if isinstance(value, np.ndarray | np.generic) else value


def result_files(result: ResultData, certificate: bool | None) -> dict[str, Content]:
    """Return the JSON, a CSV file for each table that has rows, and the certificate, by name.

    Args:
        certificate: Whether to include the certificate. By default it is unless it is huge.
    """
    tables = {name: getattr(result, name) for name in TABLES}
    tables |= {
        f"tightness_{name}": (result.tightness or {}).get(name, ()) for name in TIGHTNESS_TABLES
    }
    files: dict[str, Content] = {RESULT: [to_json(result), "\n"]}
    files |= {f"{name}.csv": [csv_text(table)] for name, table in tables.items() if len(table)}
    if result.network is not None:
        files[saved_network.FILE_NAME] = [saved_network.network_json(result.network)]
    proof = result.certificate
    if proof is not None and (proof.size <= USUAL_SIZE if certificate is None else certificate):
        files[FILE_NAME] = proof.to_bytes()
    return files


def claim_folder(
    folder: str | os.PathLike[str],
    network: Network,
    tables: Iterable[str],
    inputs: Iterable[Path] = (),
    others: Iterable[str] = (),
) -> Path:
    """Make an output folder before a run, and refuse it if the save would destroy anything.

    Args:
        tables: Those that the result may have beyond the tables of the network's elements.
        inputs: The files that the run reads, other than the network's.
        others: The names of further files that are saved with the result.
    """
    elements = {table for table, _, _ in PLACES.values()} | {"branches", "interfaces"}
    written = [*(name for name in elements if len(getattr(network, name))), *tables]
    names = [RESULT, "report.html", FILE_NAME, *(f"{name}.csv" for name in written), *others]
    names += [] if network.origin.is_a_file else [saved_network.FILE_NAME]
    directory = make_folder(folder)
    claim(directory, names, [*network.origin.files, *inputs])
    return directory


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV, in which a spreadsheet takes no text for a formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, list | dict):
            return json.dumps(plain_data(value))
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_MARKS) else value

    text = {name: table[name].map(cell) for name in table.columns if table[name].dtype == object}
    return str(table.assign(**text).to_csv(index=False, lineterminator="\n"))


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields of the result in a file or a folder, with its certificate."""
    file = Path(path).expanduser()
    file = file / RESULT if file.is_dir() else file
    with settled(file.parent) if file.name == RESULT else nullcontext():
        return _fields(file)


def _fields(file: Path) -> dict[str, Any]:
    try:
        data = json.loads(read_text(file))
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: this is not JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{file}: this is nested too deeply to be a result.") from None
    if not isinstance(data, dict) or not {"schema", "problem", "status"} <= data.keys():
        raise InputError(
            f"{file}: this is not a result: it needs the keys schema, problem and status."
        )
    if data["schema"] != SCHEMA:
        raise InputError(
            f"{file}: its schema is {data['schema']!r}, and this version reads schema {SCHEMA}."
        )

    values = {}
    for key, value in data.items():
        try:
            values[key] = _restore(key, _KEYS[key], value)
        except MISFITS as error:
            cause = (
                "no result has this key"
                if key not in _KEYS
                else f"it lacks {error}"
                if isinstance(error, KeyError)
                else error
            )
            raise InputError(f"{file}: '{key}' cannot be read: {cause}.") from None
    certificate = _certificate(file, values.get("provenance", {}))
    return values | {"certificate": certificate, "network": _network(file)}


def _network(file: Path) -> Network | None:
    """Return the network that was saved with a folder's result."""
    path = file.with_name(saved_network.FILE_NAME)
    return load(path) if file.name == RESULT and path.is_file() else None


def _certificate(file: Path, provenance: dict[str, Any]) -> Certificate | None:
    """Return the certificate beside a result. For a file of another name it may be another's."""
    path = file.with_name(FILE_NAME)
    recorded = provenance.get("certificate")
    if not isinstance(recorded, dict) or not path.is_file():
        return None
    found = Certificate.read(path)
    return found if file.name == RESULT or found.digest == recorded.get("sha256") else None


def _restore(key: str, annotation: str, value: Any) -> Any:
    if value is None and annotation.endswith("None"):
        return None
    if key in TABLES:
        table = make_table(key, value)
        for column in TABLES[key]:
            table[column]
        return table
    if key == "tightness":
        return {
            k: make_table(k, v, tightness=True) if isinstance(v, list) else v
            for k, v in value.items()
        }
    if key == "states":
        return {
            name: {k: np.array(v, float) for k, v in state.items()} for name, state in value.items()
        }
    if key == "breakdown":
        return {term: _restore("cost", "float", cost) for term, cost in value.items()}
    kinds: dict[str, type | tuple[type, ...]] = {
        "float": (int, float),
        "int": int,
        "bool": bool,
        "str": str,
        "dict": dict,
        "tuple": list,
    }
    expected = annotation.replace("[", " ").split()[0]
    if not isinstance(value, kinds.get(expected, ())):
        raise TypeError(f"a {expected} is expected")
    return tuple(value) if isinstance(value, list) else value
