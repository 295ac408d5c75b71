"""Set up the outages of a run, and the workers that will solve them."""

from relax.errors import require_choice, require_positive
from relax.io.contingencies import Contingencies, describe_choice, select_outages
from relax.network.response import Policy
from relax.problems.options import worker_count
from relax.problems.run import Run
from relax.run.workers import Workers
from relax.security.solver import OutageSolver

ENGINES = ("auto", "batched", "plain")


def outage_workers(
    run: Run,
    contingencies: Contingencies,
    policy: Policy,
    engine: str,
    workers: int | None,
    scheduler: str | None,
) -> Workers[OutageSolver]:
    """Return workers for the chosen outages, and record the choices in the run."""
    require_choice("engine", engine, ENGINES)
    if run.options["penalty"] is not None:
        require_positive("The penalty", run.options["penalty"])
    count = worker_count(workers)
    outages, notes = select_outages(run.network, contingencies)
    solver = OutageSolver(run.circuit, outages, policy, engine, run.options["penalty"])
    if not solver.pricing.official:
        run.options["penalty"] = solver.pricing.price / run.network.base_mva
    run.notes += notes
    run.options |= {
        "contingencies": describe_choice(contingencies, outages),
        "engine": "batched" if solver.batched else "plain",
    }
    if solver.batched and scheduler is None:
        run.progress.stage("loading the outage solver, which is compiled on its first use")
        with run.clock.phase("compile"):
            solver.engine.load()
    return Workers(solver, run.clock, count, scheduler, run.notes)
