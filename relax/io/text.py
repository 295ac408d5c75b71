"""Turn a file into text, whichever way it was saved, and write one safely."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from relax.errors import InputError

#: In bytes: some forty times the largest public case.
LARGEST_FILE = 2**30
#: Real cases unpack to 5 to 50 times their size. Only a file that repeats itself exceeds this,
#: and it is refused unless what comes out is so small that it is read within seconds anyway.
_LARGEST_RATIO = 200
_ALWAYS_UNPACKED = 2**24
_GZIP = b"\x1f\x8b"
# UTF-32's little-endian mark begins with UTF-16's, so it has to be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Python escapes a byte that is not UTF-8 as U+DC00 plus its value.
_WINDOWS_LETTERS = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}


#: The lists that are collecting the paths of the files which are read.
_RECORDS: ContextVar[tuple[list[Path], ...]] = ContextVar("records", default=())


@contextmanager
def recording_reads() -> Iterator[list[Path]]:
    """Collect the full path of every file that is read inside the block."""
    files: list[Path] = []
    token = _RECORDS.set((*_RECORDS.get(), files))
    try:
        yield files
    finally:
        _RECORDS.reset(token)


def read_bytes(path: Path) -> bytes:
    """Read a file, or say why it cannot be read."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > LARGEST_FILE
            # A pipe or a device states no size, so it is read only up to the limit.
            content = b"" if too_large else file.read(None if path.is_file() else LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read: {getattr(error, 'strerror', 0) or error}."
        ) from None
    if too_large or len(content) > LARGEST_FILE:
        raise InputError(f"{path}: it is larger than {LARGEST_FILE >> 20} MB, the limit on input.")
    for files in _RECORDS.get():
        files.append(path.absolute())
    return content


def unpacked(content: bytes, source: str) -> bytes:
    """Undo gzip, if a file has it. The limit on input applies to what comes out."""
    if not content.startswith(_GZIP):
        return content
    limit = min(LARGEST_FILE, max(_ALWAYS_UNPACKED, _LARGEST_RATIO * len(content)))
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            # Measured first, so that a small file cannot fill the memory.
            if file.seek(limit + 1) > limit:
                cause = (
                    f"{LARGEST_FILE >> 20} MB, the limit on input"
                    if limit == LARGEST_FILE
                    else f"{_LARGEST_RATIO} times its size. If that is meant, unpack it first"
                )
                raise InputError(f"{source}: it unpacks to over {cause}.")
            file.seek(0)
            return file.read()
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{source}: this gzip file is damaged: {error}.") from None


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number from 1. Blank ones cost no time."""
    number, counted = 1, 0
    for match in re.finditer(r"\S[^\n]*", text):
        number += text.count("\n", counted, match.start())
        counted = match.start()
        yield number, text[text.rfind("\n", 0, counted) + 1 : match.end()]


def suffix_of(path: Path) -> str:
    """Return the suffix that names a file's format, in lower case and without ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def decode(
    content: bytes, source: str, notes: list[str] | None = None, encoding: str | None = None
) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Windows-1252. Lines end in ``\\n``.

    The last choice is a guess. It cannot change a number, only letters in names and comments, so
    it is added to ``notes`` by readers that keep names. It applies byte by byte, so that a name
    stays the same throughout a UTF-8 file into which a line was pasted from elsewhere.

    Args:
        encoding: The code page of a file that has no byte-order mark.
    """
    content = unpacked(content, source)
    marks = (*_MARKS, (codecs.BOM_UTF8, "utf-8")) if encoding else _MARKS
    encoding = next((name for mark, name in marks if content.startswith(mark)), encoding)
    if encoding is None and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{source}: there is no text encoding '{encoding}'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{source}: broken {encoding} text at byte {error.start}.") from None
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_LETTERS)
        if notes is not None:
            notes.append(f"{source} is not UTF-8. Its names were read as Windows-1252.")
    if "\0" in text:
        raise InputError(f"{source}: this is a binary file, not text.")
    # Carriage returns before a line feed are one line end, but each on its own is a line: formats
    # such as RAW count blank ones.
    text = re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n") if "\r" in text else text
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, notes: list[str] | None = None) -> str:
    """Read and decode a file, or say why that cannot be done."""
    return decode(read_bytes(path), str(path), notes)


def parse_number(cell: str, decimal_comma: bool, place: str) -> float:
    """Read a table's cell. With ``decimal_comma``, a comma may stand for the point."""
    text = cell.strip().replace("\u2212", "-")
    text = text.replace(",", ".") if decimal_comma and "." not in text else text
    if not re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", text, re.I):
        raise InputError(f"{place} is '{cell[:40]}', which is not a number.")
    return float(text)


def write_whole(path: Path, parts: Iterable[str] | bytes) -> None:
    """Write a file whole or not at all, so that a failure leaves an earlier one as it was."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.writelines([parts] if isinstance(parts, bytes) else map(str.encode, parts))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
