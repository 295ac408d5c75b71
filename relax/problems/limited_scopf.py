"""The secure dispatch of one hour of a schedule, with the cuts that it gives a commitment."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relax.arrays import Flags, Floats, sum_by
from relax.circuit.response import Policy
from relax.circuit.states import state_of
from relax.contingency.commitment_cuts import CommitmentCuts, commitment_cuts
from relax.contingency.earlier import actions_in
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.workers import outage_workers
from relax.io.contingencies import Contingencies
from relax.network.model import Network
from relax.nonlinear.intact import ExactModel
from relax.problems.limited_opf import limit_output
from relax.report.result import Result
from relax.results.points import State, action_row, state_point
from relax.results.schema import make_table
from relax.run.context import Run, running
from relax.run.settings import Settings
from relax.secure.assembly import Examiner
from relax.secure.masters.registry import Masters
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.released import CheckedCuts
from relax.secure.search import Search, SearchLog
from relax.secure.strategy import choose_strategy, size_of_run

#: A start is made feasible by the least move. In typical marginal costs, the square of that weighs
#: so much for each per unit of power, and so much for each of voltage.
_POWER_STIFFNESS = 30.0
_VOLTAGE_STIFFNESS = 3e4


@dataclass(frozen=True, eq=False)
class SecureDispatch:
    """A feasible intact state, and what the search made of its outages. No checker has seen those.

    Attributes:
        result: With the tables of the intact state, and the corrective actions.
        outages: The names of those that it was to secure. The arrays have an entry for each.
        penalty: In $/h, with the cost of its corrective action.
    """

    result: Result
    outages: list[str]
    penalty: Floats
    is_insecure: Flags
    cuts: CommitmentCuts


def limited_scopf(
    network: Network,
    weights: ArrayLike,
    most: ArrayLike,
    starts: Sequence[State],
    actions: pd.DataFrame,
    contingencies: Contingencies,
    without: Collection[str],
    settings: Settings,
) -> SecureDispatch | None:
    """Search as :func:`scopf` does, with ``weights·p ≤ most``. None if it finds no feasible point.

    Args:
        starts: States that need not be feasible. The search sets out from near the best of them.
        actions: A table of corrective actions, which those starts are given.
        without: The names of outages to leave out.
    """
    with _opened(network, contingencies, settings) as (run, evaluator):
        with run.clock.phase("build"):
            model = ExactModel(run.circuit)
        limit_output(model, weights, most)
        strategy = choose_strategy(size_of_run(run, len(evaluator.outages)), run.settings)
        new_generator = partial(CheckedCuts, strategy.method)
        search = Search(
            run,
            Masters(run, model, evaluator, {}),
            new_generator,
            new_generator(evaluator),
            Examiner(run, evaluator).objective,
            SearchLog(np.zeros(len(evaluator.outages))),
            report=lambda step: None,
        )
        kept = [k for k, outage in enumerate(evaluator.outages) if outage.name not in without]
        problem = SecureProblem.of(evaluator).only(np.array(kept, int))
        near = filter(None, (_feasible_near(run, model, start) for start in starts))
        taken = actions_in(actions, evaluator.solver)
        trials = [search.evaluate(problem, replace(own, actions=taken)) for own in near]
        if not trials:
            return None

        first = min(trials, key=lambda trial: trial.penalised_objective)
        outcome = strategy.search.run(search, first)
        if outcome.is_off_steps:
            return None
        return _dispatch(
            search, outcome.stop.status, search.evaluate(problem, outcome.best.proposal)
        )


@contextmanager
def _opened(
    network: Network, contingencies: Contingencies, settings: Settings
) -> Iterator[tuple[Run, ContingencyEvaluator]]:
    with (
        running("scopf", network, settings.replace(bound="none"), ("penalty",), workers=1) as run,
        outage_workers(run, contingencies, Policy(), 1, None) as pool,
    ):
        yield run, ContingencyEvaluator(pool, settings=run.settings)


def _feasible_near(run: Run, model: ExactModel, start: State) -> Proposal | None:
    circuit = run.circuit
    index = model.state.index[0]
    program = model.program.fork()
    program.start[index] = state_of(circuit, state_point(run.network, "start", start))
    is_voltage = np.isin(circuit.set_points, np.r_[circuit.layout.vm, circuit.layout.dc_vm])
    stiffness = np.where(is_voltage, _VOLTAGE_STIFFNESS, _POWER_STIFFNESS)
    program.stiffness[index[circuit.set_points]] = stiffness
    with run.clock.phase("solve"):
        solution = program.solve(run.clock)
    x = solution.values[index]
    if solution.status != "solved" or not run.is_feasible(x):
        return None
    return Proposal.at(circuit, x, model.objective(x))


def _dispatch(search: Search, status: str, best: Trial) -> SecureDispatch:
    run = search.run
    evaluator = best.problem.evaluator
    point = best.evaluation
    proposal = best.proposal
    priced = proposal
    if proposal.prices is None or not len(proposal.cuts):
        radius = run.settings.search.polish_radius
        priced = search.propose(search.masters.exact, best, radius) or proposal
    names = [outage.name for outage in evaluator.outages]
    actions = [
        action_row(run.network, names[k], action)
        for k, moves in sorted(point.actions.items())
        for action in evaluator.solver.controls.actions(point.base, moves)
    ]
    result = run.with_state(
        status, proposal.x, prices=priced.prices, actions=make_table("actions", actions)
    )
    keys = np.unique(priced.cuts.key).tolist()
    of_terms = sum_by(priced.cuts.term, priced.multipliers, len(keys))
    return SecureDispatch(
        result,
        names,
        best.problem.price * point.violation,
        np.isin(np.arange(len(names)), best.insecure),
        commitment_cuts(evaluator, point, dict(zip(keys, of_terms, strict=True))),
    )
