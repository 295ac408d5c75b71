"""Tell the JSON instances of pglib-uc and of UnitCommitment.jl from other cases, and read them."""

from __future__ import annotations

import os

from relax import InputError
from relax.extension import read_json, suffix_of
from ucommit.io.paper import library_file
from ucommit.io.pglib_uc import read_pglib_uc
from ucommit.io.settings import Settings
from ucommit.io.unitcommitment_jl.instance import read_instance
from ucommit.study import Study

#: One of these keys marks a JSON file as a network, which is no instance.
_NETWORK_KEYS = {"_class", "baseMVA", "network"}


def read_named_instance(case: str | os.PathLike[str], settings: Settings) -> Study | None:
    """Return the study of an instance, or None if the case is of another kind."""
    name = os.fspath(case)
    is_named = name.startswith("pglib-uc:")
    path = library_file(name.partition(":")[2]) if is_named else settings.path(case)
    if suffix_of(path) != ".json":
        return None
    data = read_json(path, settings.notes)
    keys = set(data) if isinstance(data, dict) else set()
    if keys & _NETWORK_KEYS:
        return None
    source = name if is_named or name == settings.source else str(path)
    if keys >= {"system", "elements"}:
        raise InputError(
            f"{source}: this is a file of Egret, which is not read. An instance may be one of "
            "pglib-uc or UnitCommitment.jl, the folder of RTS-GMLC, or a network of PyPSA."
        )
    is_julia = "Parameters" in keys
    if other := sorted(set(settings.values) - {"case", *["ignore"] * is_julia}):
        kind = "UnitCommitment.jl" if is_julia else "pglib-uc"
        raise InputError(
            f"{settings.source}: a {kind} instance takes no settings like '{other[0]}'."
        )
    if not is_julia:
        return read_pglib_uc(data, source)
    ignored = settings.values.get("ignore", [])
    ignored = [ignored] if isinstance(ignored, str) else ignored
    if not isinstance(ignored, list | tuple) or not all(isinstance(own, str) for own in ignored):
        raise settings.refuse("ignore", "a list of keys")
    return read_instance(data, source, ignored, settings.notes)
