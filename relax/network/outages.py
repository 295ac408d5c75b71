"""What a contingency removes."""

from __future__ import annotations

from dataclasses import dataclass

#: Each kind of element that can be lost, and the network's table of them.
TABLE_OF_KIND = {
    "branch": "branches",
    "generator": "generators",
    "converter": "converters",
    "dc_branch": "dc_branches",
    "dc_line": "dc_lines",
    "dc_generator": "dc_generators",
}


@dataclass(frozen=True)
class Outage:
    """The loss of one or more elements at once.

    Attributes:
        name: A label, unique in its list.
        elements: ``(kind, id)`` pairs, such as ``("branch", 7)``. The id is the row from 1.
        weight: Multiplies the price of the corrective redispatch after it.
    """

    name: str
    elements: tuple[tuple[str, int], ...]
    weight: float = 1.0

    @classmethod
    def of(cls, kind: str, element: int) -> Outage:
        """Return the loss of a single element, named after it."""
        return cls(f"{kind.replace('_', ' ')} {element}", ((kind, int(element)),))

    def rows(self, kind: str) -> list[int]:
        """Return the rows, from 0, of the lost elements of one kind."""
        return [element - 1 for lost, element in self.elements if lost == kind]
