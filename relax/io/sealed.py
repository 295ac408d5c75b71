"""Write a single file only where nothing of the user's would be lost.

An exported case and a report each hold a checksum of their own text. So a file that this package
wrote, and that nobody has changed since, can be told from any other.
"""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from relax.errors import InputError
from relax.io.text import read_bytes, write_whole

#: Stands in a text for its checksum, until :func:`sealed` fills that in.
BLANK_SEAL = "acdc-relax, checksum " + "0" * 16
_SEAL = re.compile(rb"acdc-relax, checksum ([0-9a-f]{16})")
#: How the first release, which wrote no checksum, began a case and ended a report.
_UNSEALED = (
    re.compile(rb"\Afunction mpc = \w+\n% Written by acdc-relax from "),
    re.compile(rb"<h2>Provenance</h2>\s*<table class=\"verdict\">.{0,1000000}acdc-relax", re.S),
)


def sealed(text: str) -> str:
    """Return a text with the checksum in the place of its blank seal."""
    return text.replace(BLANK_SEAL, f"acdc-relax, checksum {_checksum(text.encode())}", 1)


def is_own_file(path: Path) -> bool:
    """Say whether a file is an export or a report of this package's, as it was written."""
    if path.is_symlink() or not path.is_file():
        return False
    content = read_bytes(path)
    seal = _SEAL.search(content)
    if seal is None:
        return any(pattern.search(content) for pattern in _UNSEALED)
    return seal[1].decode() == _checksum(_SEAL.sub(BLANK_SEAL.encode(), content, 1))


def refuse_inputs(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write to a file that was read for this run, under whatever name."""
    if path.exists() and any(own.exists() and path.samefile(own) for own in inputs):
        raise InputError(f"{path}: this is an input, so it is not replaced. Write somewhere else.")


def refuse_foreign(path: Path) -> InputError:
    """Return the error for a file that is in the way."""
    return InputError(
        f"{path}: acdc-relax did not write this file, or it has been changed since, so it is not "
        "replaced. Move it away, or write somewhere else."
    )


def write_sealed(path: Path, text: str, inputs: Iterable[Path] = ()) -> None:
    """Write a sealed text, whole or not at all, to a new file or over one of this package's."""
    refuse_inputs(path, inputs)
    if os.path.lexists(path) and not is_own_file(path):
        raise refuse_foreign(path)
    write_whole(path, [text])


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
