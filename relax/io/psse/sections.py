"""Cut a RAW file into its sections, which are known by their order alone."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, dropwhile

from relax.errors import InputError
from relax.io.case_tables import Source
from relax.io.psse.layouts import REVISIONS, layouts_of, sections_of
from relax.io.psse.records import Fields, Record, records, split_fields

Item = list[Record]
#: Up to revision 30 only the header's comment names the revision, as in ``PSS(tm)E-29``.
_NAMED_REVISION = re.compile(r"PSS\s*(?:/|\(\w+\)|\W)?\s*E[-\s]*(\d\d)\b", re.I)
_BUS_RECORD = re.compile(r"\s*\d+[\s,]*['\"].*['\"][\s,]*[\d.]+[\s,]+[1-4]\b")


class RawCase(Source):
    """The items of each section. An item is one record, or several for some kinds of element.

    Attributes:
        official: It is read as the GO Challenge 1 evaluator does.
        rates_current: For ``"line"`` and for ``"transformer"``, whether ratings are currents.
    """

    def __init__(self, source: str, header: Record, revision: int, official: bool = False) -> None:
        super().__init__(source)
        self.official = official
        self.revision = revision
        self.layouts = layouts_of(revision)
        self.items: dict[str, list[Item]] = defaultdict(list)
        fields = Fields(self, "header", [header], "IC=0 SBASE=100 - XFRRAT=0 NXFRAT=0")
        self.base_mva = float(fields["SBASE"][0])
        self.rates_current = {
            "line": official or fields["NXFRAT"][0] > 0,
            "transformer": not official and fields["XFRRAT"][0] > 0,
        }
        place = header.place(source)
        if fields["IC"][0] != 0:
            raise InputError(f"{place}: IC is not 0, so this holds changes, not a whole case.")
        if not 0 < self.base_mva < float("inf"):
            raise InputError(f"{place}: SBASE is {self.base_mva:g}; it must be above zero.")

    def table(
        self, section: str, wanted: str, part: int = 0, items: Sequence[Item] | None = None
    ) -> Fields:
        """Return one record of each item of a section. See :class:`Fields` for ``wanted``."""
        rows = [item[part] for item in (self.items[section] if items is None else items)]
        return Fields(self, section, rows, wanted, self.layouts[section][part])


def read_sections(text: str, source: str, official: bool) -> RawCase:
    """Return the case in the text of a RAW file."""
    lines = text.split("\n")
    first = next((k for k, line in enumerate(lines) if line.strip()[:2] not in ("", "@!")), 0)
    header = Record(first + 1, split_fields(lines[first], first + 1, source))
    if not header.fields:
        raise InputError(f"{source}: this is empty, and so is not a PSS/E RAW file.")
    stated = Fields(Source(source), "header", [header], "IC=0 SBASE=100 REV=0")["REV"][0]
    for number, title in enumerate(lines[first + 1 : first + 3], start=first + 2):
        if _BUS_RECORD.match(title):
            raise InputError(
                f"{source}, line {number}: this looks like a bus record, but the two lines after "
                "the header are titles. A title line seems to be missing; it may be left blank."
            )
    rest = records(text, source, first + 3)
    if not stated and rest and _is_early_bus(rest[0]):
        raise InputError(
            f"{rest[0].place(source)}: this bus record has its load before its name, as in an "
            "older revision of PSS/E than those that are read, 30 to 35. Save the case as one of "
            "them."
        )
    revision = stated or _inferred_revision(lines[first], rest)
    if revision not in REVISIONS:
        age = "older" if revision < REVISIONS[0] else "newer"
        raise InputError(
            f"{header.place(source)}: this is PSS/E revision {revision:g}, which is {age} than "
            "those that are read, 30 to 35. Save the case as one of them."
        )
    raw = RawCase(source, header, int(revision), official)
    if not stated:
        raw.notes.append(f"The header has no REV field. The file was read as revision {revision}.")
    _fill(raw, _after_system_data(rest) if revision >= 34 else iter(rest))
    return raw


def _is_early_bus(record: Record) -> bool:
    """Recognise ``I, IDE, PL, QL, GL, BL, IA, VM, VA, 'NAME'``, the layout of revision 23."""
    is_quoted = [field[:1] in ("'", '"') for field in record.fields]
    return is_quoted[9:10] == [True] and not any(is_quoted[:9])


def _inferred_revision(header: str, rest: list[Record]) -> int:
    """Go by the header's comment, or by a bus record that ends with an owner in 11th place."""
    if named := _NAMED_REVISION.search(header):
        return int(named[1])
    bus = rest[0].fields if rest else []
    return 30 if len(bus) == 11 and bus[10].isdigit() and "." in bus[8] else 33


def _after_system_data(rest: list[Record]) -> Iterator[Record]:
    """Pass over the solver's settings and the names of the ratings, if the file has them."""
    if not rest or (rest[0].fields[0].isdigit() and not rest[0].closes_section):
        return iter(rest)
    later = dropwhile(lambda own: own.fields[0][:1].isalpha() and not own.ends_file, rest)
    after = next(later, None)
    return later if after is None or after.closes_section else chain([after], later)


def _fill(raw: RawCase, rest: Iterator[Record]) -> None:
    order = sections_of(raw.revision)
    sections = iter(order)
    name = next(sections, None)
    for record in rest:
        if record.ends_file:
            return
        if record.closes_section:
            name = next(sections, None)
        elif name is None:
            raise InputError(f"{record.place(raw.source)}: data follows the last section.")
        elif name == "substation" or (name == "GNE" and not raw.official):
            # Neither is read, and their items have sections of their own.
            raw.items[name].append([record])
            return
        else:
            raw.items[name].append(_item(raw, name, record, rest))
    if name is not None and order.index(name) <= order.index("switched shunt"):
        raise InputError(
            f"{raw.source}: the file ends inside its {name} data, with no closing Q. "
            f"It may have been cut short, or may not be of revision {raw.revision}."
        )


def _item(raw: RawCase, name: str, first: Record, rest: Iterator[Record]) -> Item:
    more = 0
    if name == "transformer":
        third = first.fields[2] if len(first.fields) > 2 else ""
        more = 3 + (third.strip("+-0.") != "")
    elif name in ("two-terminal dc", "VSC dc") and not raw.official:
        more = 2
    elif name == "multi-terminal dc" and not raw.official:
        counts = raw.table(name, "NCONV NDCBS NDCLN", items=[[first]])
        more = sum(int(counts.whole(field)[0]) for field in counts.names)
    elif name == "impedance correction" and raw.revision >= 34:
        return _correction_table(first, rest)
    item = [first, *(record for _, record in zip(range(more), rest, strict=False))]
    if len(item) <= more:
        raise InputError(
            f"{first.place(raw.source)}: this {name} record needs {more + 1} lines, "
            "and the file ends first."
        )
    return item


def _correction_table(first: Record, rest: Iterator[Record]) -> Item:
    """Join the lines of a table. A full line of six points goes on, unless its last is zeros."""
    fields = list(first.fields)
    points = fields[1:]
    while len(points) == 18 and any(cell.strip("+-0.Ee") for cell in points[-3:]):
        points = next(rest, Record(0, [])).fields
        fields += points
    return [Record(first.line, fields)]
