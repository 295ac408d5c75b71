"""Keep the record of a run, and make its result."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax import Result, Strategy
from relax.extension import (
    Bound,
    Callback,
    Clock,
    Stop,
    cheap_penalty_notes,
    condition_of,
    is_proven,
    iteration_row,
    make_table,
    name_of,
    provenance_of,
    recorded,
    recorded_result,
)
from ucommit.evaluation import sample_record
from ucommit.model.fleet import Fleet
from ucommit.model.plan import Plan
from ucommit.outages import RULES, Outages
from ucommit.prices import Prices
from ucommit.recourse.tables import recourse_fields
from ucommit.scenarios import Scenarios
from ucommit.schedule import GRID_TABLES, shortage_table, with_hours
from ucommit.search.driver import Candidate
from ucommit.search.explanation import Explanation
from ucommit.settings import Settings
from ucommit.study import Floats, Study

_OPTIONS = (
    "method unsecurable target_gap weight sigma reweighting trace_weight starts repair solver "
    "time_limit seed"
)
#: The most seconds between two lines of progress.
_SILENCE = 5.0
_ROW = "{:>4}  {:<13}{:>18}{:>16}{:>12}{:>9}"


@dataclass(frozen=True, eq=False)
class Round:
    """One solve of the master, as a callback sees it. It is a row of the result's ``iterations``.

    Attributes:
        number: From 1.
        master: The step that it belongs to, such as ``"relaxed"`` or ``"reweighted"``.
        objective: The master's value plus what its cuts still miss, in $.
        bound: A proven lower bound in $, if this solve gives one.
        commitment: Shape (hours, units), from 0 to 1: the generators, then the dc generators.
        fractional, cuts: The number of commitments that are not binary, and of cuts in the master.
    """

    number: int
    master: str
    objective: float
    bound: float | None
    commitment: Floats = field(repr=False)
    fractional: int
    cuts: int


class Reporter:
    """The steps, the notes and the time of one run."""

    def __init__(
        self,
        study: Study,
        strategy: Strategy,
        outages: Outages | None,
        progress: bool,
        callback: Callable[[Round], Any] | None,
    ) -> None:
        self.study = study
        self.strategy = strategy
        self.settings: Settings = strategy.settings
        self.outages = outages
        self.progress = progress
        self.clock = Clock(self.settings.time_limit)
        self.notes = [*study.notes]
        self.steps: list[dict[str, Any]] = []
        self._callback = Callback(callback, self.clock, self.notes)
        self._last_said = 0.0
        self._last_estimate = np.nan
        #: More entries for the result's options.
        self.facts: dict[str, Any] = {}
        if study.constraints is not None:
            self.facts["constraints"] = study.constraints.to_data()

    def say(self, text: str) -> None:
        """Show progress on standard error, if that is wanted."""
        if self.progress:
            self._last_said = self.clock.elapsed
            print(text, file=sys.stderr, flush=True)

    def tick(self) -> None:
        """Show that a long step is still going."""
        if self.progress and self.clock.elapsed > self._last_said + _SILENCE:
            self.say(f"... still working, at {self.clock.elapsed:.0f} s")

    def step(self, name: str, plan: Plan, cuts: int) -> None:
        """Add a row to the result's ``iterations``."""
        if not self.steps:
            self.say("The master's cost leaves out a part of the network's, which cuts then add.")
            self.say(_ROW.format("step", "", "master $", "left out $", "fractional", "seconds"))
        proves = name in ("relaxed", "rounded cuts") and is_proven(self.settings.form)
        bound = plan.bound.number if proves else None
        row = iteration_row(
            round=len(self.steps) + 1,
            master=name,
            objective=plan.estimate,
            cost=plan.estimate,
            penalty=0.0,
            bound=bound,
            master_objective=plan.value,
            cuts=cuts,
            fractional=int(plan.fractional.sum()),
            accepted=True,
            predicted_gain=self._last_estimate - plan.value,
            actual_gain=self._last_estimate - plan.estimate,
            seconds=self.clock.elapsed,
        )
        self.steps.append(row)
        self._last_estimate = plan.estimate
        number = row["round"]
        shown = Round(number, name, plan.estimate, bound, plan.u.copy(), row["fractional"], cuts)
        self._callback(shown, number)
        self.say(
            _ROW.format(
                row["round"],
                name,
                f"{plan.value:,.2f}",
                f"{plan.excess:,.2f}",
                row["fractional"],
                f"{self.clock.elapsed:.1f}",
            )
        )

    def result(self, status: str, **fields: Any) -> Result:
        """Return a result with the run's notes, times and provenance."""
        origin = replace(self.study.network.origin, source=self.study.source)
        options = recorded(self.settings, [*_OPTIONS.split(), *RULES])
        options |= {
            "form": name_of(self.settings.form),
            "security": self.outages and self.outages.options,
            "risk": vars(self.study.risk),
            "step_hours": self.study.step_hours,
            "samples": sample_record(self.study.resources),
            **self.facts,
        }
        provenance = provenance_of(origin, options, self.settings)
        return recorded_result(
            "commitment",
            status,
            clock=self.clock,
            notes=self.notes,
            provenance=provenance | {"strategy": self.strategy.to_data()},
            iterations=make_table("iterations", self.steps),
            **fields,
        )

    def with_schedule(
        self,
        stop: Stop,
        best: Candidate,
        bound: Bound | None,
        prices: Prices,
        ranks: dict[str, Floats],
        fleet: Fleet,
        explanation: Explanation | None = None,
    ) -> Result:
        """Return a result with a schedule. Its figures are the checker's.

        Args:
            ranks: More columns for the table of hours.
        """
        study = self.study
        found = best.audit
        assert found is not None
        schedules = best.dispatch.schedules(len(study.network.generators))
        hours = np.arange(1, study.hours + 1)
        if study.has_recourse:
            fields = recourse_fields(Scenarios.of(study), schedules, found)
        else:
            fields = schedules[0].tables(study, found.energy)
            fields["shortages"] = shortage_table(study, found.shortages)
        peak = int((found.scenarios or [found])[0].hours["load_mw"].argmax())
        fields |= {name: getattr(best.dispatch.hours[peak].result, name) for name in GRID_TABLES}
        for name in ("buses", "dc_buses"):
            fields[name] = fields[name].assign(price=fields[name]["price"] / study.step_hours)
        shown = f"hour {peak + 1}" + " of the first scenario" * study.has_recourse
        self.notes.append(f"The tables of the grid show {shown}, that of the highest load.")
        if found.flows:
            fields["congestion"] = found.flows.congestion
            fields["contingencies"] = found.flows.contingencies
            self.facts["network"] = "dc"
        self._note_cheap_reserve(best, fleet)
        if ranks:
            self.notes.append(_rank_note(ranks))
        if found.outages:
            fields["contingencies"] = with_hours("contingencies", found.outages, "name")
            self._note_security(best, fleet)
        by_hour = {"hour": hours, **found.hours, "reserve_price": prices.reserve, **ranks}
        if explanation:
            fields["kept_on"] = explanation.kept_on
            by_hour["security_cost"] = explanation.security_cost
        self.notes += [
            f"The checker rejects the schedule: {v.state}: {v}." for v in found.violations[:3]
        ]
        # A bound that the guard has dropped is none in the table of steps either.
        most = -np.inf if bound is None else bound.value + 1e-5 * abs(bound.value)
        for row in (row for row in self.steps if row["bound"] is not None and row["bound"] > most):
            row["bound"] = None
        if bound is not None and not is_proven(self.settings.form):
            condition = condition_of(self.settings.form)
            fields["conditional_bound"] = {"value": bound.value, "condition": condition}
            bound = None
        status = "time_limit" if stop is Stop.TIME_LIMIT else "solved"
        return self.result(
            "failed" if found.violations else status,
            stop=Stop.FAILED if found.violations else stop,
            objective=found.objective,
            cost=found.objective - found.penalty,
            penalty=found.penalty,
            breakdown=found.breakdown,
            lower_bound=bound or Bound(-np.inf),
            gap_percent=None if bound is None else found.gap_percent(bound.value),
            ac_feasible=not found.violations,
            max_violation_pu=found.largest,
            secure=found.secure,
            hours=make_table("hours", by_hour),
            prices=prices.buses,
            **fields,
        )

    def _note_security(self, best: Candidate, fleet: Fleet) -> None:
        assert best.audit is not None
        if best.audit.multiple_outages:
            self.facts["multiple_outages"] = best.audit.multiple_outages
        searched = (own.outages for own in best.dispatch.hours.values())
        late = sum(own is None or own.result.status == "time_limit" for own in searched)
        if late and self.clock.remaining <= 0:
            self.notes.append(
                f"The time was up before {late} of the {self.study.hours} hours had been secured. "
                "Their outages are checked and charged all the same."
            )
        if best.audit.secure is False:
            typical = fleet.scale / self.study.network.base_mva / self.study.step_hours
            self.notes += cheap_penalty_notes(self.settings.penalty, typical)

    def _note_cheap_reserve(self, best: Candidate, fleet: Fleet) -> None:
        """Warn of the hours in which a shortage is charged less than the energy that it saves."""
        study = self.study
        charged = study.risk.weight * study.risk.price
        if study.has_recourse or not (charged and len(study.resources.uncertain)):
            return

        # Only a unit above its minimum could give less for a shortage.
        outputs = [best.dispatch.hours[hour].p for hour in range(study.hours)]
        costs = [fleet.marginal_cost(p) * (p > fleet.p_min.clip(0) + 1e-4) for p in outputs]
        marginal = np.max(costs, axis=1) / study.network.base_mva - study.loss_weight
        marginal /= study.step_hours
        if cheap := np.count_nonzero(marginal > charged):
            self.notes.append(
                f"In {cheap} of {study.hours} hours a shortage, at {charged:g} $/MWh with its "
                f"weight, is cheaper than generation, at up to {marginal.max():.4g} $/MWh. Leaning "
                "on reserve is then the optimum. If that is not meant, raise risk.price."
            )


def _rank_note(ranks: dict[str, Floats]) -> str:
    """Say in how many hours the matrices of the paper's SDP have rank one."""
    matrices = {"rank": "W has", "converter_rank": "every converter's matrix has"}
    counts = [
        f"{subject} rank one in {np.count_nonzero(ranks[name] == 1)} of {len(ranks[name])} hours"
        for name, subject in matrices.items()
        if name in ranks
    ]
    return f"In the last SDP, {', and '.join(counts)}. The table of hours gives the ranks."
