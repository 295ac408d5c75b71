"""Convex relaxations of ac-dc power system optimisation, with checked answers and proven bounds.

The names in ``__all__`` are the public interface. The submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from relax.version import __version__ as __version__

__all__ = [
    "Benchmark",
    "Benders",
    "Block",
    "Candidates",
    "Check",
    "Comparison",
    "Compressed",
    "ContingencyFile",
    "ContingencyFilter",
    "CutGenerator",
    "CutRequest",
    "CutSettings",
    "Cuts",
    "Direct",
    "Formulation",
    "InputError",
    "KeepEveryCut",
    "Master",
    "MasterProblem",
    "Model",
    "Network",
    "Outage",
    "OutageBlock",
    "OutageSettings",
    "PowerFlowSettings",
    "ProofSettings",
    "Ptdf",
    "Qc",
    "Relaxation",
    "RelaxationCheck",
    "RenewCuts",
    "RestartSettings",
    "Result",
    "Round",
    "Sdp",
    "SearchSettings",
    "SecureBlock",
    "SetAsideSettings",
    "Settings",
    "Soc",
    "StateBlock",
    "Strategy",
    "Sweep",
    "benchmark",
    "check",
    "check_relaxation",
    "compare",
    "critical_outages",
    "data_path",
    "fetch_data",
    "formulate",
    "journal_style",
    "load",
    "load_result",
    "n_2",
    "opf",
    "power_flow",
    "save_go_solution",
    "save_matpower",
    "scopf",
    "scopf_strategy",
    "screen",
    "sweep",
]

# Each name is imported on first use, so that `relax --help` does not wait for the solvers.
_MODULES = {
    "Benchmark": "relax.workbench.benchmark",
    "Benders": "relax.secure.methods",
    "Block": "relax.blocks.intact",
    "Candidates": "relax.contingency.filters",
    "Check": "relax.checker.claims",
    "Comparison": "relax.workbench.comparison",
    "Compressed": "relax.secure.published.compressed",
    "ContingencyFile": "relax.io.contingencies",
    "ContingencyFilter": "relax.contingency.filters",
    "CutGenerator": "relax.secure.cuts.protocol",
    "CutRequest": "relax.secure.cuts.protocol",
    "CutSettings": "relax.run.tuning",
    "Cuts": "relax.secure.cuts.planes",
    "Direct": "relax.secure.published.direct",
    "Formulation": "relax.convex.formulation",
    "InputError": "relax.errors",
    "KeepEveryCut": "relax.secure.published.kept_cuts",
    "Master": "relax.secure.masters.protocol",
    "MasterProblem": "relax.secure.masters.protocol",
    "Model": "relax.convex.builder",
    "Network": "relax.network.model",
    "Outage": "relax.network.outages",
    "OutageBlock": "relax.blocks.outage",
    "OutageSettings": "relax.run.tuning",
    "PowerFlowSettings": "relax.run.tuning",
    "ProofSettings": "relax.run.tuning",
    "Ptdf": "relax.secure.methods",
    "Qc": "relax.convex.relaxations.qc",
    "Relaxation": "relax.convex.relaxations.protocol",
    "RelaxationCheck": "relax.problems.check_relaxation",
    "RenewCuts": "relax.secure.cuts.renewed",
    "RestartSettings": "relax.run.tuning",
    "Result": "relax.report.result",
    "Round": "relax.secure.rounds",
    "Sdp": "relax.convex.relaxations.sdp",
    "SearchSettings": "relax.run.tuning",
    "SecureBlock": "relax.blocks.secure",
    "SetAsideSettings": "relax.run.tuning",
    "Settings": "relax.run.settings",
    "Soc": "relax.convex.relaxations.soc",
    "StateBlock": "relax.blocks.state",
    "Strategy": "relax.run.strategy",
    "Sweep": "relax.workbench.sweep",
    "benchmark": "relax.workbench.benchmark",
    "check": "relax.problems.check",
    "check_relaxation": "relax.problems.check_relaxation",
    "compare": "relax.workbench.designs",
    "critical_outages": "relax.problems.critical",
    "data_path": "relax.io.public_data",
    "fetch_data": "relax.io.public_data",
    "formulate": "relax.problems.formulate",
    "journal_style": "relax.report.style",
    "load": "relax.io.cases",
    "load_result": "relax.report.result",
    "n_2": "relax.problems.pairs",
    "opf": "relax.problems.opf",
    "power_flow": "relax.problems.power_flow",
    "save_go_solution": "relax.problems.go_files",
    "save_matpower": "relax.problems.export",
    "scopf": "relax.problems.scopf",
    "scopf_strategy": "relax.problems.scopf",
    "screen": "relax.problems.screen",
    "sweep": "relax.workbench.sweep",
}

if TYPE_CHECKING:
    from relax.blocks.intact import Block
    from relax.blocks.outage import OutageBlock
    from relax.blocks.secure import SecureBlock
    from relax.blocks.state import StateBlock
    from relax.checker.claims import Check
    from relax.contingency.filters import Candidates, ContingencyFilter
    from relax.convex.builder import Model
    from relax.convex.formulation import Formulation
    from relax.convex.relaxations.protocol import Relaxation
    from relax.convex.relaxations.qc import Qc
    from relax.convex.relaxations.sdp import Sdp
    from relax.convex.relaxations.soc import Soc
    from relax.errors import InputError
    from relax.io.cases import load
    from relax.io.contingencies import ContingencyFile
    from relax.io.public_data import data_path, fetch_data
    from relax.network.model import Network
    from relax.network.outages import Outage
    from relax.problems.check import check
    from relax.problems.check_relaxation import RelaxationCheck, check_relaxation
    from relax.problems.critical import critical_outages
    from relax.problems.export import save_matpower
    from relax.problems.formulate import formulate
    from relax.problems.go_files import save_go_solution
    from relax.problems.opf import opf
    from relax.problems.pairs import n_2
    from relax.problems.power_flow import power_flow
    from relax.problems.scopf import scopf, scopf_strategy
    from relax.problems.screen import screen
    from relax.report.result import Result, load_result
    from relax.report.style import journal_style
    from relax.run.settings import Settings
    from relax.run.strategy import Strategy
    from relax.run.tuning import (
        CutSettings,
        OutageSettings,
        PowerFlowSettings,
        ProofSettings,
        RestartSettings,
        SearchSettings,
        SetAsideSettings,
    )
    from relax.secure.cuts.planes import Cuts
    from relax.secure.cuts.protocol import CutGenerator, CutRequest
    from relax.secure.cuts.renewed import RenewCuts
    from relax.secure.masters.protocol import Master, MasterProblem
    from relax.secure.methods import Benders, Ptdf
    from relax.secure.published.compressed import Compressed
    from relax.secure.published.direct import Direct
    from relax.secure.published.kept_cuts import KeepEveryCut
    from relax.secure.rounds import Round
    from relax.workbench.benchmark import Benchmark, benchmark
    from relax.workbench.comparison import Comparison
    from relax.workbench.designs import compare
    from relax.workbench.sweep import Sweep, sweep


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relax' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
