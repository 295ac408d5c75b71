"""Tell one run's inputs from another's, so that only the same run is taken up again."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from relax.io.saved_network import network_digest
from relax.network.model import Network
from relax.report.result import Result
from relax.version import __version__


def identity(*inputs: Any) -> str:
    """Return a hash of some inputs and of the package's version.

    A function counts by its code, and by the values and the functions of its own module that it
    names. A path counts by what its file holds.
    """
    text = repr([__version__, _described(inputs, set())])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _described(value: Any, seen: set[int]) -> Any:
    if isinstance(value, str | os.PathLike):
        is_file = os.path.isfile(value)
        return hashlib.sha256(Path(value).read_bytes()).hexdigest() if is_file else os.fspath(value)
    if value is None or isinstance(value, int | float | complex | bytes):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist(), seen)
    if isinstance(value, Network):
        return network_digest(value)
    if isinstance(value, Result):
        return _described(value.state, seen)
    if isinstance(value, ModuleType):
        return value.__name__
    if id(value) in seen:
        return "again"
    return [_described(part, seen | {id(value)}) for part in _parts(value)]


def _parts(value: Any) -> list[Any]:
    """Return what some other object is made of."""
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    kind = value if isinstance(value, type) else type(value)
    methods = [own for own in vars(kind).values() if isinstance(own, FunctionType)]
    fields = {} if value is kind else getattr(value, "__dict__", {})
    return [kind.__qualname__, fields, *methods * (not _is_ours(kind))]


def _parts_of_function(function: FunctionType) -> list[Any]:
    if _is_ours(function):
        return [function.__qualname__]
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    own = [
        part
        for part in named
        if isinstance(part, int | float | str | tuple | list | dict)
        or getattr(part, "__module__", None) == function.__module__
    ]
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, own]


def _is_ours(part: Any) -> bool:
    return str(part.__module__).partition(".")[0] == "relax"
