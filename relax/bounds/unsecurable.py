"""Name the outages that no dispatch secures, and bound what they must cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Ints
from relax.circuit.pricing import Pricing
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.solver import OutageSolver
from relax.convex.exact import ExactPoint
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.security.subnetwork import LocalSubnetwork, Unsecurable
from relax.convex.solver import Solver
from relax.defaults import SECURE_TOLERANCE
from relax.intact.convex import relaxation_of, solver_of
from relax.results.certificate import Bound
from relax.results.kept import kept_outages
from relax.run.context import Run


def prove_early(
    run: Run, evaluator: ContingencyEvaluator, known: dict[int, Unsecurable], outages: Ints
) -> Ints:
    """Return those of some outages that no dispatch secures, and add each answer to ``known``."""
    new = [k for k in outages.tolist() if k not in known]
    if new:
        run.progress.stage("proving which outages no dispatch secures")
        nodes = run.settings.proof.subnetwork_nodes
        shared = (relaxation_of(run, "soc"), solver_of(run).on_one_thread(), nodes)
        with run.clock.phase("bound"):
            tasks = [(k, *shared) for k in new]
            answers = evaluator.workers.map(_least_mismatch, tasks, stoppable=True)
            known |= dict(zip(new, map(Unsecurable, answers), strict=False))
    return np.array([k for k in outages.tolist() if k in known and known[k].is_proved], int)


def _least_mismatch(
    outages: OutageSolver, k: int, relaxation: Relaxation, solver: Solver, nodes: int
) -> Bound:
    subnetwork = LocalSubnetwork.around(outages.intact, outages.outages[k], nodes)
    return subnetwork.least_mismatch(relaxation).answer(solver)


def with_proofs(
    run: Run,
    evaluator: ContingencyEvaluator,
    table: pd.DataFrame,
    forms: Sequence[str],
    guard: Guard,
    known: dict[int, Unsecurable],
) -> tuple[pd.DataFrame, list[dict[str, Any]]]:
    """Add ``unsecurable`` and ``least_penalty`` to a checked table. Also return their proofs.

    GO's objective makes a violation a choice, and there nothing is tried.

    Args:
        forms: The relaxations to try in turn. The first runs even after the time limit.
        known: What :func:`prove_early` has found.
    """
    settings = run.settings.proof
    pricing = evaluator.solver.pricing
    violation = table["total_violation_pu"].to_numpy()
    insecure = np.flatnonzero((table["status"] != "secure") & (not pricing.is_go))
    tried = insecure[np.argsort(-violation[insecure], kind="stable")][
        : settings.unsecurable_outages
    ].tolist()
    tried += [k for k, proof in known.items() if proof.is_proved and k not in tried]
    found = {k: known.get(k, Unsecurable()) for k in tried}
    # The guard below does not run after an interrupt, but a secure row refutes a proof anyway.
    rejected = set(np.flatnonzero(table["status"] == "secure").tolist())
    kept = set(kept_outages(table).index)
    for form in forms if tried and not run.clock.interrupted else ():
        run.progress.stage("proving which outages no dispatch secures")
        solver = solver_of(run).on_one_thread()
        shared = (relaxation_of(run, form), solver, settings.subnetwork_nodes)
        # What an outage must cost counts in no bound once it is set aside.
        wanted = [k for k in tried if form == forms[0] or k in kept or not found[k].is_proved]
        tasks = [(k, violation[k], found[k], _checked(guard, k), *shared) for k in wanted]
        proofs = evaluator.workers.map(_prove, tasks, stoppable=form != forms[0])
        for k, proof in zip(wanted, proofs, strict=False):
            if isinstance(proof, UnsoundError):
                report_fault(run.notes, f"A proof about {evaluator.outages[k].name}", proof)
                rejected.add(k)
            else:
                found[k] = proof
            if run.clock.interrupted:
                break
    if len(insecure) > len(tried):
        run.notes.append(
            f"Only the {len(tried)} most violated outages were tested for being unsecurable."
        )
    proved = {k: proof for k, proof in found.items() if proof.is_proved and k not in rejected}
    least = np.zeros(len(table))
    least[list(proved)] = [proof.violation.value * pricing.price for proof in proved.values()]
    table = table.assign(
        unsecurable=np.isin(np.arange(len(table)), list(proved)), least_penalty=least
    )
    proofs_of = [
        {
            "name": evaluator.outages[k].name,
            "nodes": settings.subnetwork_nodes,
            "mismatch": proof.mismatch.proof,
            "violation": proof.violation.proof,
        }
        for k, proof in proved.items()
    ]
    return table, proofs_of


def _checked(guard: Guard, k: int) -> list[ExactPoint]:
    """Return the checked states of one outage, each as a point of its proof with its penalty."""
    return [ExactPoint(point.outages[k]) for point in guard.points([k])]


def _prove(
    outages: OutageSolver,
    k: int,
    violation: float,
    known: Unsecurable,
    points: list[ExactPoint],
    relaxation: Relaxation,
    solver: Solver,
    nodes: int,
) -> Unsecurable | UnsoundError:
    subnetwork = LocalSubnetwork.around(outages.intact, outages.outages[k], nodes)
    if not known.is_proved:
        known = replace(known, mismatch=subnetwork.least_mismatch(relaxation).answer(solver))
    if not known.is_proved:
        return known
    least = subnetwork.least_violation(relaxation, violation).answer(solver)
    try:
        _guard(subnetwork, relaxation, least.value, points, outages.pricing)
    except UnsoundError as error:
        return error
    return replace(known, violation=known.violation.or_better(least))


def _guard(
    subnetwork: LocalSubnetwork,
    relaxation: Relaxation,
    least: float,
    points: list[ExactPoint],
    pricing: Pricing,
) -> None:
    """Test the relaxation of the part, with its limits eased enough to hold every checked state."""
    if not points:
        return
    penalties = [point.objective() for point in points]
    if min(penalties) <= SECURE_TOLERANCE * pricing.price:
        raise UnsoundError("a checked state of that outage is secure")
    guard = Guard(lambda _: points, max(penalties), pricing.price, [])
    eased = subnetwork.least_violation(relaxation, 1.001 * max(penalties) / pricing.price)
    for point in points:
        guard.require_inside(eased.model, eased.objective * pricing.price, point, ())
    guard.require_above(least * pricing.price, points, ())
