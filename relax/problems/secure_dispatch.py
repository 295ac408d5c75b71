"""Security-constrained optimal power flow: search, round, check, and prove a bound."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.arrays import Ints
from relax.benders.compressed import solve_compressed
from relax.benders.exact import ExactMaster
from relax.benders.filtered import Search, solve_filtered
from relax.benders.kept import solve_keeping_cuts
from relax.benders.loop import Loop, Proposal, Round, Trial
from relax.benders.methods import solve_benders, solve_direct
from relax.benders.ptdf import solve_ptdf
from relax.benders.rounding import round_secure
from relax.defaults import SECURE_TOLERANCE
from relax.errors import InputError
from relax.network.circuit import Circuit
from relax.nonlinear.intact import ExactModel
from relax.problems import exact_opf
from relax.problems.checkpoint import Checkpoint, Saved
from relax.problems.earlier import dispatch_of
from relax.problems.evidence import moves_of
from relax.problems.infeasible import explain_failure
from relax.problems.outage_report import checked_outages
from relax.problems.run import Run
from relax.problems.tables import state_tables
from relax.results.result import Result
from relax.results.schema import make_table
from relax.security.assessment import Assessor
from relax.security.filters import Filter

if TYPE_CHECKING:
    from relax.convex.model import ConvexModel
    from relax.problems.convex_opf import Relaxed
    from relax.problems.formulate import Block

_STAGES = {"direct": "all outages in one model", "benders": "Benders rounds"}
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
        self.run, self.assessor, self.options = run, assessor, run.options
        self.own_master = own_master
        self.loop = Loop(assessor, assessor.solver.pricing.price, self._report)
        levers = len(assessor.solver.levers)
        self.checkpoint = None if checkpoint is None else Checkpoint(run, checkpoint, levers)
        self.rounds: list[dict[str, Any]] = []
        self.relaxed: dict[str, Relaxed] = {}
        self.regions: dict[int, Ints] = {}
        self.floor: float | None = None
        self.first: Trial | None = None

    def solve(self, chosen: Filter, earlier: Result | None, bound_seconds: float | None) -> Result:
        """Return the result.

        Args:
            bound_seconds: A time limit for the bound alone, in a run that has none.
        """
        run, saved = self.run, self.checkpoint.read() if self.checkpoint else None
        if saved is None and earlier is not None:
            saved = Saved(dispatch_of(run, earlier), moves_of(earlier, self.assessor.solver), [])
        if (refusal := self._relax()) is not None:
            return refusal
        for circuit in self._circuits():
            with run.clock.phase("build"):
                model = ExactModel(circuit)
            exact = ExactMaster(model, self.assessor, self.loop.price, run.is_feasible)
            if isinstance(start := self._start(exact, saved), Proposal):
                break
        if not isinstance(start, Proposal):
            return explain_failure(run, start.status, start.message, proven=False)

        run.progress.stage(_STAGES.get(self.options["method"], "rounds"))
        best, status = solve_filtered(
            self.loop, exact, start, self._search(model, saved is not None), chosen
        )
        if status == "failed":
            run.notes.append(
                "A master problem failed. The dispatch is the best that was verified before it."
            )
        if run.circuit.steps.any():
            run.progress.stage("rounding the discrete controls")
            if (rounded := round_secure(self.loop, exact, best)) is None:
                return explain_failure(run, "failed", exact_opf.OFF_STEPS, proven=False)
            best = rounded
        result = self._result(best, status, bound_seconds)
        if self.checkpoint and result.status not in ("time_limit", "interrupted"):
            self.checkpoint.remove()
        return result

    @property
    def _shown(self) -> Relaxed | None:
        return self.relaxed.get(self.options["master"]) or self.relaxed.get(self.options["bound"])

    def _relax(self) -> Result | None:
        """Solve the relaxations of the intact grid. Return a result if one is infeasible."""
        run, bound = self.run, self.options["bound"]
        for form in dict.fromkeys(
            f for f in (bound, self.options["master"]) if f not in ("none", "ac", "own")
        ):
            from relax.problems.convex_opf import convex_result, solve_convex, with_fallback

            relaxed = solve_convex(run, form, "bound" if form == bound else "solve")
            self.relaxed[form] = with_fallback(run, relaxed) if form == bound == "sdp" else relaxed
            if relaxed.answer.status == "infeasible":
                return convex_result(run, relaxed)
        if bound in self.relaxed:
            from relax.problems.secure_bound import intact_bound

            with run.clock.phase("bound"):
                self.floor = intact_bound(run, self.assessor, self.relaxed[bound].bound)
        return None

    def _start(self, exact: ExactMaster, saved: Saved | None) -> Proposal | exact_opf.Exact:
        """Return the optimum of the intact grid, or a feasible point near a saved one."""
        run, model, shown = self.run, exact.model, self._shown
        if saved is None:
            found = exact_opf.solve_exact(run, model, shown.x if shown else None)
            if (
                shown
                and shown.x is not None
                and exact_opf.is_worth_a_restart(run, found, shown.bound)
            ):
                found = exact_opf.restart_from(run, model, found, shown.x)
            if shown and exact_opf.may_have_other_optima(run, found, shown.bound):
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

    def _search(self, model: ExactModel, is_warm: bool) -> Search:
        options, guide = self.options, None
        if (relaxation := self._first_master()) is not None:
            from relax.benders.relaxed import RelaxedMaster

            guide = RelaxedMaster(relaxation, model, self.assessor, self.loop.price)
        benders = (
            solve_keeping_cuts
            if options["cuts"] == "keep"
            else partial(solve_benders, is_warm=is_warm)
        )
        searches: dict[str, Search] = {
            "benders": partial(benders, relaxed=guide),
            "direct": solve_direct,
            "ptdf": partial(solve_ptdf, ranking=options["ranking"]),
            "compressed": partial(
                solve_compressed, regions=self.regions, compressing=options["compress"]
            ),
        }
        return searches[options["method"]]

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

    def _report(self, round_: Round) -> None:
        trial, proposal = round_.trial, round_.trial.proposal
        row = {
            "round": len(self.rounds) + 1,
            "master": round_.master,
            "objective": trial.merit,
            "cost": proposal.cost,
            "penalty": trial.merit - proposal.cost,
            "bound": self.floor,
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
        self.first = self.first or self.loop.best
        if self.checkpoint and (best := self.loop.best):
            self.checkpoint.write(Saved(best.proposal.x, best.assessment.moves, self.rounds))
        self.run.progress.round(row)

    def _result(self, best: Trial, status: str, bound_seconds: float | None) -> Result:
        run, x = self.run, best.proposal.x
        fields = checked_outages(run, self.assessor, best.assessment)
        if self.options["method"] == "compressed":
            ids, count = run.network.buses.id, len(self.assessor.outages)
            kept = [
                ids[self.regions[k]].tolist() if k in self.regions else None for k in range(count)
            ]
            fields["contingencies"]["active_buses"] = np.array([*kept, None], object)[:-1]
        if self.floor is not None:
            from relax.problems.secure_bound import prove_bound
            from relax.problems.unsecurable import with_proofs

            objective = run.with_state(status, x, **fields).objective
            assert objective is not None
            if bound_seconds:
                run.clock.limit_to(bound_seconds)
            importance = self.loop.importance + best.assessment.violation
            with run.clock.phase("bound"):
                table = with_proofs(run, self.assessor, fields["contingencies"])
                floors = self.floor, table["least_penalty"].to_numpy()
                fields |= prove_bound(run, self.assessor, best, importance, *floors, objective)
            fields["contingencies"] = table
        result = run.with_state(
            status,
            x,
            prices=best.proposal.prices,
            tightness=self._shown and self._shown.tightness,
            iterations=make_table("iterations", self.rounds),
            **fields,
        )
        return result if self.first is None else self._with_start(result, self.first)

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
