"""From a plan of all scenarios to a checked dispatch of each."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from relax.extension import make_table
from ucommit.dispatch.dispatcher import Dispatch
from ucommit.model.plan import Plan
from ucommit.prices import Prices
from ucommit.recourse.audit import joined
from ucommit.recourse.scenario import Outcome, dispatch_scenario, without_proofs
from ucommit.schedule import Schedule
from ucommit.search.driver import Candidate, Driver
from ucommit.study import Flags, Floats


@dataclass(frozen=True, eq=False)
class ScenarioDispatch(Dispatch):
    """The dispatch of every scenario. Its own hours are those of the first."""

    outcomes: list[Outcome] = field(default_factory=list)

    def schedules(self, generators: int) -> list[Schedule]:
        """Return each scenario's."""
        return [own.candidate.dispatch.schedule(generators) for own in self.outcomes]

    def mean_prices(self, probability: Floats) -> Prices:
        """Return the expected prices."""
        known = [own.prices for own in self.outcomes if own.prices]
        if len(known) < len(self.outcomes):
            return Prices(make_table("prices"), np.full(len(self.on), np.nan))
        price = probability @ np.array([own.buses["price"] for own in known])
        return Prices(
            known[0].buses.assign(price=price), probability @ [own.reserve for own in known]
        )


class ScenarioDriver(Driver):
    """The scenarios run side by side. A unit that one of them has to add is added for all."""

    def realise(self, plan: Plan) -> Candidate:
        """Dispatch every scenario with the plan's commitment."""
        relaxation = self.relaxation
        for attempt in range(relaxation.effort.repairs + 1):
            with relaxation.clock.phase("dispatch"):
                outcomes = self._dispatch_all(plan.on)
            found = [own.candidate for own in outcomes]
            on = _with_all_changes(plan.on, [own.dispatch.on for own in found])
            if np.array_equal(on, plan.on):
                break
            on = relaxation.fleet.legalised(on)
            with relaxation.clock.overtime():
                changed = attempt < relaxation.effort.repairs and relaxation.solve((on, on))
            if not changed:
                return Candidate(plan, _failing(plan, found), None)
            self.notes.append("The commitment was repaired, as a scenario had no exact solution.")
            plan = changed
            relaxation.report("repair", plan)

        scenarios = relaxation.injections.scenarios
        audits = [own.audit for own in found if own.audit]
        if len(audits) < len(scenarios):
            return Candidate(plan, _failing(plan, found), None)
        first = found[0].dispatch
        dispatch = ScenarioDispatch(plan.on, first.shed, first.hours, [], outcomes)
        whole = Candidate(plan, dispatch, joined(scenarios, audits))
        self.feasible += [whole] * bool(np.isfinite(whole.objective))
        return whole

    def _dispatch_all(self, on: Flags) -> list[Outcome]:
        relaxation = self.relaxation
        settings = self.strategy.settings
        cuts = without_proofs(relaxation.pool.cuts)
        studies = relaxation.injections.scenarios.studies
        tasks = [(study, on, settings, cuts, relaxation.clock) for study in studies]
        outcomes = []
        for outcome in self.dispatcher.workers.map(dispatch_scenario, tasks):
            relaxation.tick()
            outcomes += [outcome] if outcome else []
        return outcomes


def _with_all_changes(on: Flags, repaired: list[Flags]) -> Flags:
    """Start each unit that some scenario has started, and stop each that one has stopped."""
    return on ^ np.any([own ^ on for own in (on, *repaired)], axis=0)


def _failing(plan: Plan, found: list[Candidate]) -> Dispatch:
    """Return the dispatch of a scenario that fails, if there is one to show."""
    failed = (own.dispatch for own in found if own.dispatch.failed)
    return next(failed, Dispatch(plan.on, plan.shed, {}, []))
