"""Cut a RAW file into its sections, which are known by their order alone."""

from collections.abc import Iterator

from relax.errors import InputError
from relax.io.case_tables import Source
from relax.io.psse.records import Fields, Record, records, split_fields

_ORDER = (
    "bus, load, fixed shunt, generator, line, transformer, area, two-terminal dc, VSC dc, "
    "impedance correction, multi-terminal dc, multi-section line, zone, inter-area transfer, "
    "owner, FACTS, switched shunt, GNE, induction machine"
)
SECTIONS = tuple(_ORDER.split(", "))
#: The sections that GO Challenge 1 reads. It skips the rest line by line.
GO_SECTIONS = (*SECTIONS[:6], "switched shunt")
_REVISIONS = (32, 33)


class RawFile(Source):
    """The items of each section. An item is one record, or several for some kinds of element.

    Args:
        official: Read the file as the GO Challenge 1 evaluator does.
    """

    def __init__(self, text: str, source: str, official: bool) -> None:
        super().__init__(source)
        self.official = official
        lines = text.split("\n")
        first = next((k for k, line in enumerate(lines) if line.strip()[:2] not in ("", "@!")), 0)
        self._read_header(Record(first + 1, split_fields(lines[first], first + 1, source)))
        self.items: dict[str, list[list[Record]]] = {name: [] for name in SECTIONS}
        rest = iter(records(text, source, first + 3))
        sections = iter(SECTIONS)
        name = next(sections, None)
        for record in rest:
            if record.ends_file:
                return
            if name is None:
                if not record.closes_section:
                    raise InputError(
                        f"{source}, line {record.line}: data follows the last section."
                    )
            elif record.closes_section:
                name = next(sections, None)
            else:
                self.items[name].append(self._item(name, record, rest))
        if name is not None and SECTIONS.index(name) <= SECTIONS.index("switched shunt"):
            raise InputError(
                f"{source}: the file ends inside its {name} data, with no closing Q. "
                "It may have been cut short."
            )

    def table(self, name: str, layout: str, part: int = 0) -> Fields:
        """Return one record of each item of a section. See :class:`Fields` for the layout."""
        return Fields(self, name, [item[part] for item in self.items[name]], layout)

    def _read_header(self, record: Record) -> None:
        if not record.fields:
            raise InputError(f"{self.source}: this is empty, and so is not a PSS/E RAW file.")
        header = Fields(self, "header", [record], "IC=0 SBASE=100 REV=0")
        self.base_mva = float(header["SBASE"][0])
        revision = header["REV"][0]
        place = f"{self.source}, line {record.line}"
        if revision == 0:
            self.notes.append("The header names no PSS/E revision, so 33 is assumed.")
        elif revision not in _REVISIONS:
            raise InputError(
                f"{place}: this is PSS/E revision {revision:g}, and only 32 and 33 are read. "
                "Save the case as revision 33."
            )
        if header["IC"][0] != 0:
            raise InputError(f"{place}: IC is not 0, so this holds changes, not a whole case.")
        if not 0 < self.base_mva < float("inf"):
            raise InputError(f"{place}: SBASE is {self.base_mva:g}; it must be above zero.")

    def _item(self, name: str, first: Record, rest: Iterator[Record]) -> list[Record]:
        more = 0
        if name == "transformer":
            more = 3 + int(Fields(self, name, [first], "- - K=0")["K"][0] != 0)
        elif name in ("two-terminal dc", "VSC dc") and not self.official:
            more = 2
        elif name == "multi-terminal dc" and not self.official:
            counts = Fields(self, name, [first], "- NCONV NDCBS NDCLN")
            more = sum(int(counts.whole(field)[0]) for field in counts.names[1:])
        item = [first, *(record for _, record in zip(range(more), rest, strict=False))]
        if len(item) <= more:
            raise InputError(
                f"{self.source}, line {first.line}: this {name} record needs {more + 1} lines, "
                "and the file ends first."
            )
        return item
