"""Set up the outages of a run, and the workers that will solve them."""

import numpy as np

from relax.circuit.circuit import Circuit
from relax.circuit.costs import Costs
from relax.circuit.response import Policy
from relax.contingency.solver import OutageSolver, choose_engine
from relax.defaults import PENALTY, SET_ASIDE
from relax.errors import InputError
from relax.io.contingencies import Contingencies, describe_choice, select_outages
from relax.network.outages import multiple_outages
from relax.run.context import Run
from relax.run.workers import Workers, worker_count

_SWEEPS_OF_A_SEARCH = 10
#: A run waits for the first compilation only if it has this many seconds: three times what that
#: takes on an ordinary core, as it cannot be stopped.
_TIME_TO_COMPILE = 120.0


def outage_workers(
    run: Run,
    contingencies: Contingencies,
    policy: Policy,
    workers: int | None,
    scheduler: str | None,
) -> Workers[OutageSolver]:
    """Return workers for the chosen outages, and record the choices in the run."""
    count = worker_count(workers)
    settings = run.settings
    outages, notes = select_outages(run.network, contingencies, run.problem in ("screen", "scopf"))
    _require_voltage_ranges(run.circuit)
    engine = engine_for(run, len(outages), is_local=scheduler is None)
    solver = OutageSolver(run.circuit, outages, policy, engine, _penalty(run), settings.outages)
    if not solver.pricing.is_go:
        run.resolve(penalty=solver.pricing.price / run.network.base_mva)
    run.notes += notes
    run.resolve(engine="batched" if solver.batched else "plain")
    run.record(contingencies=describe_choice(contingencies, outages))
    if multiple := multiple_outages(outages, run.network.assemblies):
        run.record(multiple_outages=multiple)
    if solver.batched and scheduler is None:
        run.progress.stage("loading the outage solver, which is compiled on its first use")
        with run.clock.phase("compile"):
            solver.engine.load()
    return Workers(solver, run.clock, count, scheduler, run.notes)


def _require_voltage_ranges(circuit: Circuit) -> None:
    """Refuse a bus that a station leaves no voltage to be at after an outage."""
    nodes = circuit.emergency_nodes
    if (empty := np.flatnonzero(nodes.in_service & (nodes.vm_min > nodes.vm_max + 1e-9))).size:
        raise InputError(
            f"{circuit.network.origin.source}: {circuit.node_name(empty[0])}: its emergency "
            "voltage range excludes the limits of a converter on it that has no transformer."
        )


def engine_for(run: Run, outages: int, is_local: bool = True) -> str:
    """Choose the power flow. A run that has no time to compile the batched one does without it."""
    settings = run.settings
    sweeps = 1 if run.problem == "screen" else _SWEEPS_OF_A_SEARCH
    engine = choose_engine(run.circuit, outages, settings.engine, settings.outages, sweeps)
    if engine == "plain" or not is_local or (settings.time_limit or np.inf) >= _TIME_TO_COMPILE:
        return engine

    from relax.powerflow.batched.engine import is_compiled

    if is_compiled(run.circuit):
        return engine
    run.notes.append(
        "The time limit is too short to compile the fast outage solver, so the plain one was used. "
        "`relax screen demo --engine batched` compiles it once and for all."
    )
    return "plain"


def _penalty(run: Run) -> float | None:
    """Return the given penalty. For setting outages aside, suit the default to the costs."""
    settings = run.settings
    if settings.penalty is not None or settings.unsecurable != SET_ASIDE or run.has_go_objective:
        return settings.penalty
    costs = Costs.of(run.circuit)
    ratio = settings.set_aside.penalty_ratio
    penalty = float(f"{ratio * costs.scale / run.network.base_mva:.2g}")
    has_costs = costs.coefficients[1:].any() or costs.slope.any()
    if not has_costs or not 0 < penalty < PENALTY:
        return None
    run.notes.append(
        f"The penalty is {penalty:g} for each MVA of violation, which is about {ratio:g} times a "
        "typical marginal cost."
    )
    return penalty
