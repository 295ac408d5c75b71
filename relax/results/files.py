"""Write results as JSON and CSV, and read the JSON back."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relax.errors import InputError
from relax.io.text import read_text, write_whole
from relax.results.result import Result
from relax.results.schema import SCHEMA, TABLES, TIGHTNESS_TABLES, make_table

#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def to_json(result: Result) -> str:
    """Return a result as strict JSON: a number that does not exist is null."""
    return json.dumps(
        {f.name: plain_data(getattr(result, f.name)) for f in fields(result)}, allow_nan=False
    )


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


def save(result: Result, folder: str | os.PathLike[str], page: Callable[[Result], str]) -> None:
    """Write each file whole or not at all, and remove CSV files of tables that are now empty."""
    directory = make_folder(folder)
    tables = {name: getattr(result, name) for name in TABLES}
    tables |= {
        f"tightness_{name}": (result.tightness or {}).get(name, ()) for name in TIGHTNESS_TABLES
    }
    try:
        write_whole(directory / "result.json", [to_json(result), "\n"])
        for name, table in tables.items():
            if len(table):
                write_whole(directory / f"{name}.csv", [_csv(table)])
            else:
                (directory / f"{name}.csv").unlink(missing_ok=True)
        write_whole(directory / "report.html", [page(result)])
    except OSError as error:
        raise InputError(f"{folder}: cannot write the result: {error.strerror or error}.") from None


def make_folder(folder: str | os.PathLike[str]) -> Path:
    """Create an output folder, or say why nothing can be written there."""
    directory = Path(folder).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be used as the output folder: {error.strerror or error}."
        ) from None
    if not os.access(directory, os.W_OK):
        raise InputError(f"{folder}: the output folder is not writable.")
    return directory


def _csv(table: pd.DataFrame) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, list | dict):
            return json.dumps(plain_data(value))
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_MARKS) else value

    text = {name: table[name].map(cell) for name in table.columns if table[name].dtype == object}
    return str(table.assign(**text).to_csv(index=False, lineterminator="\n"))


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a ``result.json`` file, or the folder that holds one.

    Raises:
        InputError: The file is not a result, or comes from a later version of the format.
    """
    file = Path(path).expanduser()
    file = file / "result.json" if file.is_dir() else file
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
    types = {f.name: str(f.type) for f in fields(Result)}
    values = {}
    for key, value in data.items():
        try:
            values[key] = _restore(key, types[key], value)
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            cause = (
                "no result has this key"
                if key not in types
                else f"it lacks {error}"
                if isinstance(error, KeyError)
                else error
            )
            raise InputError(f"{file}: '{key}' cannot be read: {cause}.") from None
    return Result(**values)


def as_result(given: Result | str | os.PathLike[str]) -> Result:
    """Load a result, unless it is one already."""
    return given if isinstance(given, Result) else load_result(given)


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
