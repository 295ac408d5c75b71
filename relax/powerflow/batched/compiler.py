"""How the kernels are compiled and cached.

The options ``_nrt``, ``no_cpython_wrapper`` and ``no_cfunc_wrapper`` are not in numba's manual,
and neither is the index of its cache. So ``setup.cfg`` limits numba to the versions that they were
tested on.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from relax((?:\.\w+)*) import (\([^)]*\)|.*)", re.M)

# The kernels allocate nothing. Without reference counting they compile in half the time.
# Division by zero gives inf, which the lane then reports as divergence.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def compiled(function: _F) -> _F:
    """Compile a helper that only other compiled code calls."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def entry_point(function: _F) -> _F:
    """Compile a function that Python calls, and keep the machine code on disk where possible.

    numba notices a change only in the function's own file, but names its cache after the function.
    So that name is given a digest of every source that the machine code can depend on.
    """
    function.__qualname__ += "_" + sources_digest(Path(function.__code__.co_filename), _PACKAGE)
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_F, numba.njit(**_OPTIONS)(function))


def has_machine_code(function: Any) -> bool:
    """Say whether an entry point is loaded or cached, so that calling it compiles nothing."""
    index = getattr(function._cache, "_cache_file", None)
    return bool(function.signatures or (index is not None and index._load_index()))


@cache
def sources_digest(file: Path, package: Path) -> str:
    """Return a digest of a file and of all that it imports from the package, however indirectly."""
    texts: dict[Path, str] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        if path in texts or not path.is_file():
            continue
        texts[path] = path.read_text("utf-8")
        for module, names in _IMPORT.findall(texts[path]):
            place = package.joinpath(*module.split("."))
            waiting.append(place.with_suffix(".py"))
            waiting += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.sha256("".join(sorted(texts.values())).encode()).hexdigest()[:16]
