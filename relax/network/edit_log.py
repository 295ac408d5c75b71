"""Record each edit of a network with its arguments, so that a check can make it again."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from math import isfinite
from typing import Any, ParamSpec, TypeVar

import numpy as np

from relax.errors import MISFITS, InputError
from relax.network.data import NetworkData

_Arguments = ParamSpec("_Arguments")
_Network = TypeVar("_Network", bound=NetworkData)
#: The names of the methods that are edits. A record can call no other.
_EDITS: set[str] = set()


def logged(edit: Callable[_Arguments, _Network]) -> Callable[_Arguments, _Network]:
    """Add an edit's call to ``origin.calls``, and its figures to its line in ``origin.edits``."""
    signature = inspect.signature(edit)
    _EDITS.add(edit.__name__)

    @wraps(edit)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Network:
        edited = edit(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        before = given.pop("self").origin
        arguments = {name: _plain(value) for name, value in given.items()}
        figures = ", ".join(
            f"{name}={_shown(value)}"
            for name, value in arguments.items()
            if signature.parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
            or isinstance(value, dict)
        )
        lines = edited.origin.edits
        if figures and len(lines) > len(before.edits):
            lines = (*lines[:-1], f"{lines[-1]}: {figures}")
        calls = (*before.calls, {"edit": edit.__name__, "arguments": arguments})
        # No one else has this network yet, and a copy would be validated again.
        object.__setattr__(edited, "origin", replace(edited.origin, edits=lines, calls=calls))
        return edited

    return call


def replayed(network: _Network, calls: Iterable[Mapping[str, Any]]) -> _Network:
    """Make the edits of some ``origin.calls`` again."""
    try:
        for call in calls:
            if call["edit"] not in _EDITS:
                raise ValueError(f"there is no edit {call['edit']!r}")
            arguments = {name: _restored(value) for name, value in call["arguments"].items()}
            network = getattr(network, call["edit"])(**arguments)
    except MISFITS as error:
        raise InputError(f"The result's edits cannot be made to this case: {error}") from None
    return network


def without_figures(edits: Iterable[object]) -> list[str]:
    """Return the lines of some edits as earlier releases wrote them."""
    return [str(line).partition(": ")[0] for line in edits]


def _plain(value: Any) -> Any:
    """Return an argument in a form that JSON can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not isfinite(value):
        return {"number": str(value)}
    if isinstance(value, Mapping):
        return {"pairs": [[_plain(key), _plain(item)] for key, item in value.items()]}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    return float(value["number"]) if "number" in value else dict(_restored(value["pairs"]))


def _shown(value: Any) -> str:
    restored = _restored(value)
    return f"{restored:g}" if isinstance(restored, float) else repr(restored)
