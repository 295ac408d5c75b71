"""Take up the dispatch of an earlier result."""

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError
from relax.network.states import state_of
from relax.problems.run import Run
from relax.results.points import base_point
from relax.results.result import Result


def dispatch_of(run: Run, result: Result) -> Floats:
    """Return a result's intact state on the run's circuit."""
    base = state_of(run.circuit, base_point(run.network, result))
    made_for = result.provenance.get("options", {}).get("load_scale", 1.0)
    if made_for != run.network.origin.load_scale:
        run.notes.append(f"The earlier dispatch was made for a load scale of {made_for}.")
    if np.isnan(base).any():
        raise InputError("The result's dispatch has missing values.")
    return base
