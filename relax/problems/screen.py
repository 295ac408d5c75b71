"""N-1 analysis of a given dispatch."""

import os

import numpy as np

from relax.defaults import PENALTY
from relax.errors import InputError, require_positive
from relax.io.contingencies import Contingencies, describe_choice, select_outages
from relax.network.response import Policy
from relax.network.states import state_of
from relax.problems.outage_report import outage_fields
from relax.problems.power_flow import scheduled_flow
from relax.problems.run import Case, running
from relax.results.files import load_result
from relax.results.points import base_point
from relax.results.result import Result
from relax.security.assessment import Assessor


def screen(
    network: Case,
    *,
    at: Result | str | os.PathLike[str] | None = None,
    contingencies: Contingencies = None,
    penalty: float = PENALTY,
    q_limits: bool = True,
    single_slack: bool = False,
    progress: bool = False,
) -> Result:
    """Solve every outage at one dispatch, and say which are secure.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        at: A result, or the path of one, whose dispatch to use. By default, the power flow at the
            case's own set points.
        contingencies, penalty, progress: As for :func:`scopf`.
        q_limits, single_slack: As for :func:`power_flow`, in every state.
    """
    require_positive("The penalty", penalty)
    options = {"penalty": penalty, "q_limits": q_limits, "single_slack": single_slack}
    with running("screen", network, options, progress) as run:
        outages, notes = select_outages(run.network, contingencies)
        run.options["contingencies"] = describe_choice(contingencies, outages)
        run.notes += notes
        if at is None:
            base = scheduled_flow(run, Policy(q_limits, single_slack, bus_types=True))
            if isinstance(base, Result):
                return base
        else:
            base = state_of(
                run.circuit,
                base_point(run.network, at if isinstance(at, Result) else load_result(at)),
            )
            if np.isnan(base).any():
                raise InputError("The result's dispatch has missing values.")
        assessor = Assessor(
            run.circuit, outages, run.clock, Policy(q_limits, single_slack, bus_types=not q_limits)
        )
        fields = outage_fields(run, assessor, base, lambda k: assessor.solve(k, base).x, penalty)
        return run.with_state("solved", base, **fields)
