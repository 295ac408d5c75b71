"""What a command will write into its output folder, and what it must not replace there."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relax.circuit.pricing import has_go_objective
from relax.defaults import SET_ASIDE
from relax.network.model import Network
from relax.report.result import Result
from relax.results.files import claim_folder
from relax.results.folder import RESULT, Content
from relax.results.schema import TIGHTNESS_TABLES

_OPF_TABLES = ("shortfalls", *(f"tightness_{name}" for name in TIGHTNESS_TABLES))
#: The tables that each problem's result may have, beyond those of the network's elements.
_TABLES = {
    "power_flow": (),
    "opf": _OPF_TABLES,
    "screen": ("contingencies", "actions"),
    "scopf": (*_OPF_TABLES, "contingencies", "actions", "iterations"),
}
_SOLUTION_FILES = {"opf": ("solution1.txt",), "scopf": ("solution1.txt", "solution2.txt")}


class Destination:
    """The files of one command.

    Attributes:
        inputs: Every file that it reads.
    """

    def __init__(self, problem: str, network: Network, options: Mapping[str, Any]) -> None:
        self.problem = problem
        self.network = network
        reading = ("contingencies", "subsystems", "at", "warm_start", "strategy")
        named = [options.get(name) for name in reading]
        paths = [Path(own).expanduser() for own in named if own]
        self.inputs = [*network.origin.files, *(p / RESULT if p.is_dir() else p for p in paths)]
        sets_aside = options.get("unsecurable") == SET_ASIDE
        self._tables = (*_TABLES[problem], *(("remedies", "trade_off") if sets_aside else ()))
        self._solution = _SOLUTION_FILES.get(problem, ()) if has_go_objective(network, None) else ()

    def claim(self, out: Path) -> None:
        """Make the folder, or refuse it before any time is spent on solving."""
        claim_folder(out, self.network, self._tables, self.inputs, self._solution)

    def solution_files(self, result: Result) -> dict[str, Content]:
        """Return GO Challenge 1's files, for such a case and a dispatch that its rules allow."""
        is_priced = self.problem == "scopf" and result.objective is not None
        if not self._solution or not (result.ac_feasible or is_priced):
            return {}
        from relax.problems.go_files import solution_files

        return solution_files(self.network, result)
