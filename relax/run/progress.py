"""How a long run says what it is doing."""

from collections.abc import Mapping
from typing import Any


class Progress:
    """Hears about a run as it goes. This one says nothing; the terminal has its own."""

    def stage(self, text: str) -> None:
        """A new kind of work has started."""

    def outages(self, done: int, total: int) -> None:
        """Some outages of a sweep have been solved."""

    def round(self, row: Mapping[str, Any]) -> None:
        """A Benders round has ended. ``row`` is its row of the result's ``iterations``."""

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        """The run is over."""
