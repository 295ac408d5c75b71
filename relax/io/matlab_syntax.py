"""Split MATLAB source into statements and matrix rows. Nothing is executed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from relax.errors import InputError
from relax.io.text import filled_lines

_STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_CODE = re.compile(rf"""(?:(?<=[\w\])}}])'|{_STRING}|\.(?!\.\.)|[^%#'".]+)*""")
_PIECE = re.compile(rf"""(?<![\w\])}}])(?:{_STRING})|[][{{}}();,]|[^][{{}}();,'"]+|.""")
_PLAIN_ROWS = re.compile(r"""[^][{}'"]*""")
_TABLE_START = re.compile(r"\s*[\w.]+\s*=\s*")
_CELL = re.compile(rf"{_STRING}|[^\s,]+")
_SPACED_OPERATOR = re.compile(r"\s*([*/^])\s*|\s*([-+])\s+")


@dataclass
class Statement:
    """One statement. If it assigns a matrix or cell array, ``rows`` holds the body.

    Attributes:
        text: The statement, or only ``name =`` when it has rows.
        rows: The line number and text of each row.
        comments: The comments since the previous statement, without their ``%``.
    """

    line: int
    text: str = ""
    rows: list[tuple[int, str]] | None = None
    comments: list[str] = field(default_factory=list)


def cells(row: str) -> list[str]:
    """Split a matrix row into entries, keeping quoted strings and spaced operators whole."""
    if "'" not in row and '"' not in row:
        row = _SPACED_OPERATOR.sub(lambda match: match[1] or match[2], " ".join(row.split()))
    return _CELL.findall(row)


def statements(text: str, source: str) -> Iterator[Statement]:
    """Yield the statements of a file in order."""
    current = Statement(0)
    depth = 0
    in_table = False
    row = ""
    for number, code, comment in _logical_lines(text, source):
        if in_table and _PLAIN_ROWS.fullmatch(code) and "=" not in code:
            assert current.rows is not None
            current.rows += [(number, part) for part in code.split(";") if part.strip()]
            continue
        if comment and not code.strip() and not current.line:
            current.comments.append(comment)
        # Runs of blanks mean no more than one, and would make the patterns take quadratic time.
        for piece in [*_PIECE.findall(" ".join(code.split())), "\n"]:
            if in_table:
                assert current.rows is not None
                if piece in "[{" or ("=" in piece and piece[0] not in "'\""):
                    raise InputError(
                        f"{source}, line {number}: the table opened on line {current.line} is not "
                        "closed, or has another table inside it."
                    )
                if piece in ";\n]}":
                    current.rows += [(number, row)] if row.strip() else []
                    row = ""
                    in_table = piece in ";\n"
                else:
                    row += piece
            elif piece in ";,\n" and depth == 0:
                if current.line:
                    yield current
                    current = Statement(0)
            elif piece in "[{" and current.rows is None and _TABLE_START.fullmatch(current.text):
                current.rows = []
                in_table = True
            elif current.line or piece.strip():
                depth += (piece in "([{") - (piece in ")]}")
                current.line = current.line or number
                current.text += piece
    if current.line:
        raise InputError(
            f"{source}, line {current.line}: a bracket opened here is never closed. "
            "The file may have been cut short."
        )


def _logical_lines(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    """Yield the first line number, code and comment of each line, joining ``...`` lines."""
    block_depth = 0
    carried = ""
    first = last = 0
    for number, line in filled_lines(text):
        if carried and number > last + 1 and not block_depth:
            # A blank line ends a continued one.
            yield first, carried, ""
            carried = ""
            first = 0
        last = number
        marker = line.strip()
        if marker == "%{" or block_depth:
            block_depth += (marker == "%{") - (marker == "%}")
            continue
        code = _CODE.match(line)[0]  # type: ignore[index]  # the pattern matches the empty string
        rest = line[len(code) :]
        if rest[:1] in ("'", '"'):
            raise InputError(f"{source}, line {number}: a quoted string is not closed.")
        first = first or number
        if rest.startswith("..."):
            carried += code + " "
        else:
            yield first, carried + code, rest[1:]
            carried = ""
            first = 0
    if carried:
        yield first, carried, ""
