"""Interpret the small part of MATLAB that case files use. Any other statement is refused.

That part is assignment: of tables, strings and arithmetic, and to whole columns or single entries
of a table. Arithmetic is parsed into a syntax tree and walked here; no input is ever executed.
"""

import ast
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.errors import InputError
from relax.io.matlab_syntax import Statement, cells, statements


def _numbered(names: str) -> dict[str, float]:
    return {name: float(k) for k, name in enumerate(names.split(), start=1)}


#: The constants that MATPOWER's ``idx_bus``, ``idx_gen``, ``idx_brch`` and ``idx_ct`` define.
CONSTANTS = (
    _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX")
    | _numbered("CT_TBUS CT_TGEN CT_TBRCH")
    | _numbered("CT_REP CT_REL CT_ADD")
    | {"APF": 21.0, "pi": np.pi, "Inf": np.inf, "inf": np.inf, "true": 1.0, "false": 0.0}
)
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_HARMLESS = re.compile(
    r"function\b.*|define_constants|end|endfunction|\[[\w\s,~]*\]\s*=\s*idx_\w+", re.S
)
_OPENS_BLOCK = re.compile(r"(if|for|while|switch|try)\b")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(?:\((.*?)\))?\s*=(?!=)\s*(.*)", re.S)
_LONGEST_EXPRESSION = 500
_MOST_ENTRIES = 100_000_000
_MOST_MADE = 1_000_000


@dataclass
class Matrix:
    """A table of a case file.

    Attributes:
        values: Shape (rows, widest row). Text entries and the ends of short rows are NaN.
        lines, widths: The line and the number of entries of each row.
        names: The columns named by a ``%column_names%`` comment, if there is one.
        caption: The words of the last comment above the table.
    """

    name: str
    line: int
    values: Floats
    lines: Ints
    widths: Ints
    names: list[str] = field(default_factory=list)
    caption: list[str] = field(default_factory=list)


Value = Matrix | float | str


class _UnsupportedError(Exception):
    """The expression is outside the subset. The caller adds the place."""


def interpret(text: str, source: str) -> dict[str, Value]:
    """Return what a file assigns, by full name such as ``mpc.bus``."""
    workspace = _Workspace(source)
    skipped_depth = 0
    for position, statement in enumerate(statements(text, source)):
        code = statement.text.strip()
        if position and re.match(r"function\b", code):
            # A local function runs only if it is called, and a call is refused.
            break
        try:
            if skipped_depth:
                if skipped_depth == 1 and code.startswith("else"):
                    raise _UnsupportedError("'else' is not supported")
                skipped_depth += bool(_OPENS_BLOCK.match(code)) - (code in ("end", "endif"))
            elif code == "return":
                break
            elif re.match(r"if\b", code):
                skipped_depth = int(not np.all(workspace.evaluate(code[2:])))
            elif not _HARMLESS.fullmatch(code):
                workspace.assign(statement)
        except _UnsupportedError as cause:
            shown = " ".join(code.split())[:70]
            raise InputError(
                f"{source}, line {statement.line}: cannot read `{shown}`: {cause}."
            ) from None
    return workspace.variables


class _Workspace:
    def __init__(self, source: str) -> None:
        self.source = source
        self.variables: dict[str, Value] = {}

    def assign(self, statement: Statement) -> None:
        match = _ASSIGNMENT.fullmatch(statement.text.strip())
        if not match:
            raise _UnsupportedError("a case file may only assign tables, strings and arithmetic")
        name, subscripts, expression = match.groups()
        if statement.rows is not None:
            if expression not in ("", "'", ".'"):
                raise _UnsupportedError("only a transpose may follow a table's closing bracket")
            if isinstance(earlier := self.variables.get(name), Matrix):
                raise _UnsupportedError(f"this table was already given on line {earlier.line}")
            matrix = self._matrix(name, statement)
            self.variables[name] = _transposed(matrix) if expression else matrix
        elif subscripts is not None:
            table, place = self._place(self._parse(f"{name}({subscripts})"))
            try:
                table[place] = self.evaluate(expression)
            except ValueError:
                raise _UnsupportedError("the two sides differ in size") from None
        elif re.fullmatch(r"'.*'|\".*\"", expression):
            self.variables[name] = expression[1:-1]
        else:
            self.variables[name] = self._scalar(expression)

    def evaluate(self, expression: str) -> Any:
        with np.errstate(all="ignore"):
            return self._value(self._parse(expression))

    def _scalar(self, expression: str) -> float:
        value = np.asarray(self.evaluate(expression))
        if value.size != 1:
            raise _UnsupportedError("a single number is expected here")
        return float(value.item())

    def _matrix(self, name: str, statement: Statement) -> Matrix:
        rows = [self._row(name, line, text) for line, text in statement.rows or ()]
        widths = np.array([len(row) for row in rows], int)
        if len(rows) * widths.max(initial=0) > _MOST_ENTRIES:
            raise _UnsupportedError(f"a table may have at most {_MOST_ENTRIES:,} entries")
        values = np.full((len(rows), widths.max(initial=0)), np.nan)
        values[np.arange(values.shape[1]) < widths[:, None]] = [v for row in rows for v in row]
        named = [c.split("%", 1)[1] for c in statement.comments if c.startswith("column_names%")]
        return Matrix(
            name=name,
            line=statement.line,
            values=values,
            lines=np.array([line for line, _ in statement.rows or ()], int),
            widths=widths,
            names=named[-1].split() if named else [],
            caption=statement.comments[-1].split() if statement.comments else [],
        )

    def _row(self, name: str, line: int, text: str) -> list[float]:
        try:
            return [float(cell) for cell in text.replace(",", " ").split()]
        except ValueError:
            return [self._entry(name, line, cell) for cell in cells(text)]

    def _entry(self, name: str, line: int, cell: str) -> float:
        if cell[0] in "'\"":
            return np.nan
        try:
            return float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", cell))
        except ValueError:
            pass
        try:
            return self._scalar(cell)
        except _UnsupportedError:
            raise InputError(
                f"{self.source}, line {line}: `{cell[:40]}` in {name} is not a number."
            ) from None

    @staticmethod
    def _parse(expression: str) -> ast.expr:
        if len(expression) > _LONGEST_EXPRESSION:
            raise _UnsupportedError(
                f"the expression is longer than {_LONGEST_EXPRESSION} characters"
            )
        if re.search(r"\^[^-+*/]*\^", expression):
            raise _UnsupportedError("a chain of powers is not supported")
        python = re.sub(r"\.(?=[*/^])", "", expression).replace("^", "**").replace(":", "...")
        python = re.sub(r"\[([^][]*)\]", lambda m: f"[{','.join(cells(m[1]))}]", python)
        try:
            return ast.parse(python.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise _UnsupportedError("this is not arithmetic that the reader knows") from None

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return float(number)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                operands = self._value(left), self._value(right)
                try:
                    _require_small(np.broadcast(*operands).size, max(map(np.size, operands)))
                    return _OPERATORS[type(operator)](*operands)
                except ValueError:
                    raise _UnsupportedError("the operands differ in size") from None
            case ast.List(elts=items):
                return np.array([self._scalar(ast.unparse(item)) for item in items])
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                name in _FUNCTIONS
            ):
                return _FUNCTIONS[name](self._value(argument))
            case ast.Call():
                table, place = self._place(node)
                return table[place]
        name = ast.unparse(node)
        value = self.variables.get(name, CONSTANTS.get(name))
        if not isinstance(value, float):
            raise _UnsupportedError(f"`{name}` is not a known number")
        return value

    def _place(self, node: ast.expr) -> tuple[Floats, tuple[Ints, ...]]:
        """Resolve ``table(rows, columns)`` to the table's array and an index into it."""
        name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        table = self.variables.get(name)
        if not (isinstance(table, Matrix) and isinstance(node, ast.Call) and len(node.args) == 2):
            raise _UnsupportedError(
                f"`{name}` is neither a known function nor a table with two indices"
            )
        indices = []
        for argument, size in zip(node.args, table.values.shape, strict=True):
            whole = isinstance(argument, ast.Constant) and argument.value is Ellipsis
            index = np.arange(1.0, size + 1) if whole else np.ravel(self._value(argument))
            if not np.all((index >= 1) & (index <= size) & (index == np.floor(index))):
                raise _UnsupportedError(f"an index lies outside {name}")
            indices.append(index.astype(int) - 1)
        _require_small(len(indices[0]) * len(indices[1]), table.values.size)
        return table.values, np.ix_(*indices)


def _transposed(matrix: Matrix) -> Matrix:
    if len(set(matrix.widths.tolist())) > 1:
        raise _UnsupportedError("its rows differ in length, so it cannot be transposed")
    values = matrix.values.T.copy()
    lines, widths = (np.full(len(values), own) for own in (matrix.line, values.shape[1]))
    return replace(matrix, values=values, lines=lines, widths=widths)


def _require_small(entries: int, given: int) -> None:
    """Refuse to make a large table out of a smaller one, which could exhaust memory."""
    if entries > max(given, _MOST_MADE):
        raise _UnsupportedError(f"it would make a table of {entries:,} entries out of {given:,}")
