"""Security-constrained optimal power flow: start, search, check, and prove a bound."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.benders.exact import ExactMaster
from relax.benders.loop import Proposal, Round, Trial
from relax.defaults import SECURE_TOLERANCE
from relax.errors import InputError
from relax.network.circuit import Circuit
from relax.nonlinear.intact import ExactModel
from relax.problems import exact_opf
from relax.problems.checkpoint import Checkpoint, Saved
from relax.problems.earlier import dispatch_of
from relax.problems.evidence import moves_of
from relax.problems.outage_report import checked_outages
from relax.problems.run import Run
from relax.problems.secure_search import Found, SecureSearch
from relax.problems.tables import state_tables
from relax.results.certificate import NO_BOUND
from relax.results.result import Result
from relax.results.schema import make_table
from relax.security.assessment import Assessor
from relax.security.filters import Filter

if TYPE_CHECKING:
    from relax.convex.model import ConvexModel
    from relax.problems.convex_opf import Relaxed
    from relax.problems.formulate import Block

_MANY_OUTAGES = 100


class SecureDispatch:
    """One run, whose options have been checked."""

    def __init__(
        self,
        run: Run,
        assessor: Assessor,
        checkpoint: str | os.PathLike[str] | None,
        own_master: Block | None,
    ) -> None:
        self.run = run
        self.assessor = assessor
        self.options = run.options
        self.own_master = own_master
        levers = len(assessor.solver.levers)
        self.checkpoint = None if checkpoint is None else Checkpoint(run, checkpoint, levers)
        self.rounds: list[dict[str, Any]] = []
        self.relaxed: dict[str, Relaxed] = {}
        self.bounding: list[Relaxed] = []
        self.floor = NO_BOUND
        self.first: Trial | None = None
        self._tables: dict[Trial, dict[str, Any]] = {}

    def solve(self, chosen: Filter, earlier: Result | None, bound_seconds: float | None) -> Result:
        """Return the result.

        Args:
            bound_seconds: A time limit for the bound alone, in a run that has none.
        """
        run = self.run
        saved = self.checkpoint.read() if self.checkpoint else None
        if saved is None and earlier is not None:
            saved = Saved(dispatch_of(run, earlier), moves_of(earlier, self.assessor.solver), [])
        if (refusal := self._relax()) is not None:
            return refusal
        pricing = self.assessor.solver.pricing
        for circuit in self._circuits():
            with run.clock.phase("build"):
                model = ExactModel(circuit, pricing if pricing.official else None)
            exact = ExactMaster(model, self.assessor, pricing.price, run.is_feasible)
            if isinstance(start := self._start(exact, saved), Proposal):
                break
        if not isinstance(start, Proposal):
            return self._without_point(start.status, start.message)
        self._prove_floor(start)
        search = SecureSearch(
            run,
            circuit,
            start,
            chosen,
            self._first_master(),
            saved is not None,
            self._report,
            self._objective,
        )
        found = search.find(self.assessor, model)
        if found.status == "failed":
            run.notes.append(
                "A master problem failed. The dispatch is the best that was verified before it."
            )
        if found.best is None:
            return self._without_point("failed", exact_opf.OFF_STEPS)
        result = self._result(found, found.best, bound_seconds)
        if self.checkpoint and found.status != "time_limit" and not run.clock.interrupted:
            self.checkpoint.remove()
        return result

    @property
    def _shown(self) -> Relaxed | None:
        return self.relaxed.get(self.options["master"]) or self.relaxed.get(self.options["bound"])

    def _relax(self) -> Result | None:
        """Solve the relaxations of the intact grid. Return a result if one is infeasible."""
        run = self.run
        bound = self.options["bound"]
        forms = [f for f in (bound, self.options["master"]) if f not in ("none", "ac", "own")]
        for form in dict.fromkeys(forms):
            from relax.problems.convex_opf import convex_result, solve_convex, with_fallback

            relaxed = solve_convex(run, form, "bound" if form == bound else "solve")
            self.relaxed[form] = relaxed
            # Under GO's objective the limits that this relaxation keeps are soft.
            if not run.is_official and relaxed.answer.status == "infeasible":
                return convex_result(run, relaxed)
            if not run.is_official and form == bound:
                self.bounding = with_fallback(run, relaxed)
        return None

    def _without_point(self, status: str, reason: str) -> Result:
        from relax.problems.convex_opf import without_point

        return without_point(self.run, status, reason, self.bounding)

    def _prove_floor(self, start: Proposal) -> None:
        """Prove a bound without outages. No charge is negative, so it is one with them too."""
        if self.options["bound"] == "none":
            return
        from relax.problems.checked_points import intact_guard
        from relax.problems.convex_opf import best_bound
        from relax.problems.secure_bound import soft_floor

        with self.run.clock.phase("bound"):
            guard = intact_guard(self.run, [start.x])
            if self.run.is_official:
                self.floor = soft_floor(self.run, self.assessor, guard)
            else:
                self.floor = best_bound(self.run, self.bounding, guard)

    def _start(self, exact: ExactMaster, saved: Saved | None) -> Proposal | exact_opf.Exact:
        """Return the optimum of the intact grid, or a feasible point near a saved one."""
        run, model, shown = self.run, exact.model, self._shown
        if saved is None:
            found = exact_opf.solve_exact(run, model, shown.x if shown else None)
            if (
                shown
                and shown.x is not None
                and exact_opf.is_worth_a_restart(run, found, shown.bound.number)
            ):
                found = exact_opf.restart_from(run, model, found, shown.x)
            if shown and exact_opf.may_have_other_optima(run, found, shown.bound.number):
                found = exact_opf.search_further(run, model, found, self.options["seed"])
            return found if found.x is None else exact.without_cuts(found.x, found.prices)
        self.rounds = [*saved.rounds]
        run.notes.append(
            f"Resumed from a checkpoint, after round {len(saved.rounds)}."
            if saved.rounds
            else "Started from an earlier result."
        )
        if run.is_feasible(saved.x):
            return replace(exact.without_cuts(saved.x, None), moves=saved.moves)
        found = exact_opf.nearest_optimum(run, model, saved.x)
        return (
            found
            if found.x is None
            else replace(exact.without_cuts(found.x, None), moves=saved.moves)
        )

    def _circuits(self) -> list[Circuit]:
        """Return the intact states to search over: the first of them that has a feasible point.

        A rating that falls after an outage is first lowered in the intact state too. A flow above
        it would violate it in nearly every outage, which the cuts of a few would not foresee.
        """
        circuit, branches = self.run.circuit, self.run.circuit.branches
        falls = branches.in_service & (branches.emergency_rating < branches.rating)
        if not falls.any() or len(self.assessor.outages) < _MANY_OUTAGES:
            return [circuit]
        lowered = branches.replace(rating=np.minimum(branches.rating, branches.emergency_rating))
        return [replace(circuit, branches=lowered), circuit]

    def _first_master(self) -> ConvexModel | None:
        if self.options["master"] == "own" and self.own_master is not None:
            from relax.problems.formulate import model_of

            model, circuit = model_of(self.own_master), self.run.circuit
            own = model.formulation
            if own.lifting is None or not np.array_equal(
                own.circuit.set_points, circuit.set_points
            ):
                raise InputError("A master of your own must be a relaxation of the same network.")
            return model
        relaxed = self.relaxed.get(self.options["master"])
        return relaxed.model if relaxed and relaxed.x is not None else None

    def _report(self, round_: Round, best: Trial | None) -> None:
        trial, proposal = round_.trial, round_.trial.proposal
        row = {
            "round": len(self.rounds) + 1,
            "master": round_.master,
            "objective": trial.merit,
            "cost": proposal.cost,
            "penalty": trial.merit - proposal.cost,
            "bound": self.floor.number,
            "master_objective": proposal.objective,
            "violations": len(trial.assessment.beyond(SECURE_TOLERANCE)),
            "cuts": len(proposal.cuts),
            "written_out": round_.written_out,
            "written_nodes": proposal.written_nodes,
            "fractional": 0,
            "accepted": round_.accepted,
            "trust_radius": round_.radius if round_.radius < 1 else np.nan,
            "tightness": proposal.tightness,
            "seconds": self.run.clock.elapsed,
        }
        self.rounds.append(row)
        self.first = self.first or best
        if self.checkpoint and best:
            self.checkpoint.write(Saved(best.proposal.x, best.assessment.moves, self.rounds))
        self.run.progress.round(row)

    def _checked(self, trial: Trial) -> dict[str, Any]:
        """Return the checker's tables of every outage at a point. They are made only once."""
        if trial not in self._tables:
            self._tables[trial] = checked_outages(self.run, self.assessor, trial.assessment)
        return self._tables[trial]

    def _objective(self, trial: Trial) -> float:
        table = self._checked(trial)["contingencies"]
        return trial.proposal.cost + float((table["penalty"] + table["redispatch_cost"]).sum())

    def _result(self, found: Found, best: Trial, bound_seconds: float | None) -> Result:
        run = self.run
        fields = dict(self._checked(best))
        if self.options["method"] == "compressed":
            ids = run.network.buses.id
            kept = [
                ids[found.regions[k]].tolist() if k in found.regions else None
                for k in range(len(self.assessor.outages))
            ]
            fields["contingencies"]["active_buses"] = np.array([*kept, None], object)[:-1]
        fields |= {"status": found.status, "x": best.proposal.x}
        if self.floor.number is not None:
            if bound_seconds:
                run.clock.limit_to(bound_seconds)
            with run.clock.phase("bound"):
                fields |= self._proved(found, best, run.with_state(**fields))
        result = run.with_state(
            prices=best.proposal.prices,
            tightness=self._shown and self._shown.tightness,
            iterations=make_table("iterations", self.rounds),
            **fields,
        )
        return result if self.first is None else self._with_start(result, self.first)

    def _proved(self, found: Found, best: Trial, checked: Result) -> dict[str, Any]:
        """Return the fields of a result that say what is proved about a checked dispatch."""
        from relax.problems.checked_points import secure_guard
        from relax.problems.convex_opf import best_bound, relaxation_of, solver_of
        from relax.problems.proofs import delta_condition
        from relax.problems.secure_bound import prove_bound
        from relax.problems.unsecurable import with_proofs

        run = self.run
        options = self.options
        assert checked.objective is not None
        leaders = [best, *(trial for trial in found.leaders if trial is not best)]
        guard = secure_guard(run, self.assessor, leaders, [self.first] if self.first else [])
        floor = best_bound(run, self.bounding, guard) if self.bounding else self.floor
        if floor.value < self.floor.value:
            self.rounds = [row | {"bound": floor.number} for row in self.rounds]
        if floor.number is None:
            return {}
        is_thorough = options["bound"] == "sdp" or options["target_gap"]
        forms = ("soc", "sdp") if is_thorough else ("soc",)
        relaxations = [relaxation_of(run, form) for form in forms]
        table, outage_proofs = with_proofs(
            run, self.assessor, checked.contingencies, relaxations, solver_of(run), guard
        )
        importance = found.importance + best.assessment.violation
        least = table["least_penalty"].to_numpy()
        bounds = prove_bound(
            run, self.assessor, guard, best, importance, floor, least, checked.objective
        )
        proofs: dict[str, Any] = {"outages": outage_proofs}
        fields = {"contingencies": table, "lower_bound": bounds.lower, "proofs": proofs}
        if bounds.conditional is not None:
            condition = delta_condition(*options["delta_range"])
            fields["conditional_bound"] = {
                "value": bounds.conditional.value,
                "condition": condition,
            }
            proofs["conditional_bound"] = bounds.conditional.proof
        if bounds.is_cut_short and found.status == "solved":
            fields["status"] = "time_limit"
        return fields

    def _with_start(self, result: Result, first: Trial) -> Result:
        """Add columns for the point that the search started from, to compare the dispatch with."""
        before, point = (
            state_tables(self.run.circuit, first.proposal.x, None, None),
            first.assessment,
        )
        worst = np.zeros(len(point.violation))
        np.maximum.at(worst, point.outage, point.excess)
        worst[list(point.unsolved)] = np.nan
        columns = {"buses": "vm_pu", "dc_buses": "vm_pu", "generators": "p_mw"}
        columns |= dict.fromkeys(("branches", "dc_branches", "converters"), "loading_percent")
        tables = {
            name: getattr(result, name).assign(**{f"start_{column}": before[name][column]})
            for name, column in columns.items()
        }
        tables["contingencies"] = result.contingencies.assign(start_violation_pu=worst)
        return replace(result, **tables)
