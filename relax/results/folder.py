"""The folder of a result, in which only what an earlier save wrote is ever replaced or removed.

A hidden record lists each file of the last save with its SHA-256. A new set is written into a
hidden folder first, and is then moved in. If that is cut short, the next reader or writer finishes
it. Readers and writers take turns, so each meets one whole set.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from relax.errors import InputError
from relax.io.sealed import is_own_file, refuse_foreign, refuse_inputs
from relax.results.lock import locked
from relax.results.unrecorded import files_of_unrecorded_result

RECORD = ".acdc-relax.json"
RESULT = "result.json"
#: A set that is being written has a folder with the first prefix, and the second once it is whole.
_DRAFT = ".acdc-relax-draft-"
_WHOLE = ".acdc-relax-saved-"
_OLD = "replaced"

#: The content of a file, as bytes or in parts of text.
Content = bytes | Iterable[str]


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


@contextmanager
def settled(directory: Path) -> Iterator[None]:
    """Keep other runs out of a folder, having cleared up after any that was killed in it.

    A set that was whole by then is moved in, and one that was not is removed.
    """
    with locked(directory) as is_alone:
        for whole in directory.glob(f"{_WHOLE}*"):
            with suppress(OSError, KeyError, ValueError):
                _move_in(whole)
        # Without the lock, a draft may be that of a run which is still writing.
        for draft in directory.glob(_DRAFT + "[0-9a-f]" * 32) if is_alone else ():
            shutil.rmtree(draft, ignore_errors=True)
        yield


def claim(directory: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder in which a save of these files would destroy an input or a user's file."""
    with settled(directory):
        _replaceable(directory, names, inputs)


def _replaceable(directory: Path, names: Collection[str], inputs: Iterable[Path]) -> dict[str, str]:
    """Return the files of the earlier save that are still as it wrote them, with their digests."""
    own = _own_files(directory)
    inputs = list(inputs)
    for name in sorted({*names, *own}):
        refuse_inputs(directory / name, inputs)
        if name not in own and os.path.lexists(directory / name):
            raise refuse_foreign(directory / name)
    return own


def save_set(
    directory: Path,
    files: Mapping[str, Content],
    inputs: Iterable[Path] = (),
    replacing: Collection[str] | None = None,
) -> None:
    """Put a set of files in the place of the earlier one, so that one whole set is left.

    Args:
        replacing: The only earlier files to replace or remove. By default, all of them.
    """
    with settled(directory):
        own = _replaceable(directory, files, inputs)
        leaving = own if replacing is None else {*replacing, *files}
        kept = {name: digest for name, digest in own.items() if name not in leaving}
        _swap(directory, files, own, kept)


def _swap(
    directory: Path, files: Mapping[str, Content], own: dict[str, str], kept: dict[str, str]
) -> None:
    token = uuid4().hex
    draft = directory / f"{_DRAFT}{token}"
    whole = directory / f"{_WHOLE}{token}"
    try:
        (draft / _OLD).mkdir(parents=True)
        digests = {name: _write(draft / name, content) for name, content in files.items()}
        outgoing = {name: digest for name, digest in own.items() if name not in kept}
        _write(draft / RECORD, [json.dumps({"files": kept | digests, "replaced": outgoing})])
        draft.rename(whole)
        try:
            _move_in(whole)
        except BaseException:
            _move_back(whole, files)
            raise
    except OSError as error:
        place = error.filename or directory
        raise InputError(f"{place}: cannot write the result: {error.strerror or error}.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move_in(whole: Path) -> None:
    """Move the old files out and the new ones in. No ``result.json`` is there in between."""
    directory = whole.parent
    if (whole / RECORD).exists():
        record = json.loads((whole / RECORD).read_text("utf-8"))
        waiting = [name for name in _names(record["files"]) if (whole / name).exists()]
        for name in sorted(_names(record["replaced"]), key=lambda name: name != RESULT):
            is_moved = (whole / _OLD / name).exists()
            if not is_moved and _digest(directory / name) == record["replaced"][name]:
                (directory / name).replace(whole / _OLD / name)
        for name in sorted(waiting, key=lambda name: name == RESULT):
            if not os.path.lexists(directory / name):
                (whole / name).replace(directory / name)
        (whole / RECORD).replace(directory / RECORD)
    shutil.rmtree(whole, ignore_errors=True)


def _move_back(whole: Path, names: Iterable[str]) -> None:
    """Undo an unfinished :func:`_move_in`. If that fails too, it is left to be finished later."""
    directory = whole.parent
    if (whole / RECORD).exists():
        for name in sorted(names, key=lambda name: name != RESULT):
            if not (whole / name).exists():
                (directory / name).replace(whole / name)
        for path in sorted((whole / _OLD).iterdir(), key=lambda path: path.name == RESULT):
            path.replace(directory / path.name)
        (whole / RECORD).unlink()
    shutil.rmtree(whole, ignore_errors=True)


def _own_files(directory: Path) -> dict[str, str]:
    record = directory / RECORD
    if os.path.lexists(record):
        try:
            listed = json.loads(record.read_text("utf-8"))["files"]
            own = [name for name in _names(listed) if _digest(directory / name) == listed[name]]
        except (OSError, KeyError, TypeError, ValueError):
            raise refuse_foreign(record) from None
    else:
        own = []
    own += [] if RESULT in own or record.exists() else files_of_unrecorded_result(directory)
    # `relax report` may have written the page again since.
    if RESULT in own and is_own_file(directory / "report.html"):
        own.append("report.html")
    return {name: digest for name in own if (digest := _digest(directory / name))}


def _names(listed: Iterable[str]) -> list[str]:
    """Return the names in a record, none of which may lead out of its folder."""
    return [name for name in listed if Path(name).name == name and not name.startswith(".")]


def _digest(path: Path) -> str | None:
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(path: Path, content: Content) -> str:
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for part in [content] if isinstance(content, bytes) else map(str.encode, content):
            digest.update(part)
            file.write(part)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()
