"""The one result type. The code that draws it is slow to import, and is loaded on first use."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from relax.errors import refusing_misfits
from relax.report.verdict import verdict_lines
from relax.results.data import ResultData
from relax.results.files import read_fields, to_json

if TYPE_CHECKING:
    from relax.report.plots import Plots


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ResultData):
    """An answer, with the evidence for it. Attributes and JSON keys have the same names.

    ``docs/results.md`` describes every field and column. Three facts are kept apart:

    Attributes:
        status: How the solver ended. It says nothing about feasibility.
        stop_reason: Why it ended there, such as ``"stationary"`` or ``"work limit"``.
        lower_bound: A proven bound on the exact problem in $/h, or None.
        ac_feasible, secure: The independent checker's verdicts on the intact state and on the
            outages. None where the question does not arise.
        certificate: What proves the bounds. It has a file of its own, and no key in the JSON.
        network: The one that was solved, unless it is a file as read. It too has its own file.
    """

    def to_json(self) -> str:
        """Return the result as JSON text."""
        return to_json(self)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        certificate: bool | None = None,
        report: bool = True,
    ) -> None:
        """Write ``result.json``, a CSV file per table, ``report.html`` and the certificate.

        They take the place of an earlier result in the folder. No other file is ever replaced.

        Args:
            certificate: Whether to save the certificate. By default it is unless it is huge.
            report: Whether to write ``report.html``, whose figures take most of the time.

        Raises:
            InputError: A file that this package did not write is in the way. Nothing is changed.
        """
        from relax.report.saving import save_result

        save_result(self, folder, certificate, report=report)

    def to_html(self) -> str:
        """Return the report: one page that needs no other file."""
        from relax.report.page import html_page

        return html_page(self)

    @property
    def plot(self) -> Plots:
        """Figures of this result, such as ``result.plot.convergence()``."""
        from relax.report.plots import Plots

        return Plots(self)

    def __repr__(self) -> str:
        return "\n".join(f"{label:<13}{text}" for label, text in verdict_lines(self))

    def _repr_html_(self) -> str:
        from relax.report.page import html_verdict

        return html_verdict(self)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a ``result.json`` file, or the folder that holds one, with its certificate.

    Raises:
        InputError: The file is not a result, or comes from a later version of the format.
    """
    result = Result(**read_fields(path))
    with refusing_misfits(path):
        # The summary reads the fields that have no fixed form.
        repr(result)
    return result


def as_result(given: Result | str | os.PathLike[str]) -> Result:
    """Load a result, unless it is one already."""
    return given if isinstance(given, Result) else load_result(given)
