"""Take up the dispatch of an earlier result."""

import numpy as np
import pandas as pd

from relax.arrays import Floats
from relax.circuit.corrective_controls import CorrectiveActions
from relax.circuit.states import state_of
from relax.contingency.solver import OutageSolver
from relax.errors import InputError
from relax.report.result import Result
from relax.results.points import actions_of, base_point
from relax.run.context import Run


def dispatch_of(run: Run, result: Result) -> Floats:
    """Return a result's intact state on the run's circuit."""
    base = state_of(run.circuit, base_point(run.network, result))
    made_for = result.provenance.get("options", {}).get("load_scale", 1.0)
    if made_for != run.network.origin.load_scale:
        run.notes.append(f"The earlier dispatch was made for a load scale of {made_for}.")
    if np.isnan(base).any():
        raise InputError("The result's dispatch has missing values.")
    return base


def actions_at(result: Result, solver: OutageSolver) -> CorrectiveActions:
    """Return a result's actions as moves of a solver's controls, for the outages that it has."""
    actions = actions_of(solver.intact.network, result)
    listed = [(k, o.name) for k, o in enumerate(solver.outages) if o.name in actions]
    return {k: solver.controls.action_of(actions[name]) for k, name in listed}


def actions_in(table: pd.DataFrame, solver: OutageSolver) -> CorrectiveActions:
    """Do as :func:`actions_at` does, for a table of actions alone."""
    return actions_at(Result(problem="screen", status="solved", actions=table), solver)
