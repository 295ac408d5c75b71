"""Solve the intact grid at the file's set points."""

import numpy as np

from relax.arrays import Floats
from relax.circuit.adequacy import lacks_capacity
from relax.circuit.response import Policy, respond
from relax.circuit.states import flat_state, scheduled_state
from relax.errors import listing
from relax.powerflow.equations import Equations
from relax.powerflow.newton import System
from relax.report.result import Result
from relax.run.context import Run


def scheduled_flow(run: Run, policy: Policy) -> Floats | Result:
    """Return the solved intact state, or a result that says why there is none."""
    circuit = run.circuit
    at = run.circuit.layout
    schedule = scheduled_state(circuit)
    if not policy.single_slack:
        outputs = at.p[: len(run.network.generators)]
        lower, upper = (limit[outputs] for limit in circuit.bounds)
        outside = np.flatnonzero(
            (schedule[outputs] < lower - 1e-9) | (schedule[outputs] > upper + 1e-9)
        )
        if outside.size:
            run.notes.append(
                f"Active set point moved to its nearest limit: generator {listing(outside + 1)}."
            )
        schedule[outputs] = schedule[outputs].clip(lower, upper)
    with run.clock.phase("solve"):
        system = System(Equations(circuit), respond(circuit, policy), schedule)
        flow = system.solve()
        if flow is None:
            flat = flat_state(circuit)
            start = schedule.copy()
            start[at.va] = flat[at.va]
            start[at.vm] = flat[at.vm]
            flow = system.solve(start)
    if flow is None:
        return run.result(
            "failed",
            message="The power flow did not converge. That does not prove it has no solution.",
        )
    if np.abs(flow.shortfall).max(initial=0) > 1e-7:
        group = int(np.abs(flow.shortfall).argmax())
        bus = int(np.argmax(circuit.island == system.response.balancing.island[group])) - len(
            circuit.nodes
        )
        place = (
            f"island of {circuit.node_name(bus + len(circuit.nodes))}"
            if bus < 0
            else f"grid of dc bus {circuit.dc_buses.id[bus]}"
        )
        amount = flow.shortfall[group] * run.network.base_mva
        word = "short" if amount > 0 else "in surplus"
        message = (
            f"The {place} is {abs(amount):.6g} MW {word}, with every unit "
            "that responds at its limit."
        )
        if not policy.single_slack and lacks_capacity(circuit):
            proof = "Its load is above all of its capacity, which proves that there is no solution."
            return run.result("infeasible", message=f"{message} {proof}")
        doubt = "That is where Newton's method ended, and does not prove that there is no solution."
        return run.result("failed", message=f"{message} {doubt}")
    return flow.x
