"""Score states by the rules of GO Challenge 1, which know no dark buses and one Δ per outage."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Floats, sum_by
from relax.checker.findings import Findings, Grade, Violation
from relax.checker.physics import Reading, branch_flows
from relax.checker.response import in_area
from relax.defaults import GO_BASE_WEIGHT, GO_BLOCKS
from relax.io.go.solution import SolutionState
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint

#: A hard limit may be exceeded by this much, in per unit.
HARD_TOLERANCE = 1e-4
#: An outage, with the intact state that it starts from.
After = tuple[Outage, SolutionState]


@dataclass(frozen=True)
class Score:
    """A state's penalty in $/h, before its weight. Its hard violations have the grade ``RULE``."""

    penalty: float
    findings: Findings


def _running(network: Network, outage: Outage | None) -> tuple[Flags, Flags]:
    """Flag the generators that are in service, and those of them that respond."""
    running = network.generators.without(outage.rows("generator") if outage else []).in_service
    return running, running & (in_area(network, outage) if outage else False)


def responses(network: Network, after: After, delta: float) -> Floats:
    """Return each generator's power after an outage, which Δ alone decides."""
    units = network.generators
    outage, before = after
    running, responds = _running(network, outage)
    clipped = np.clip(before.p + units.participation * delta, units.p_min, units.p_max)
    return np.where(responds, clipped, before.p) * running


def go_state(network: Network, point: OperatingPoint, after: After | None = None) -> SolutionState:
    """State a point as a solution file does. What is dark keeps its values from before."""
    buses = network.buses
    units = network.generators
    shunts = network.shunts
    dark = np.isnan(point.vm)
    b = sum_by(shunts.bus, point.shunt_b, len(buses))
    if after is None:
        vm = np.where(dark, np.clip(1.0, buses.vm_min, buses.vm_max), point.vm)
        return SolutionState(vm, np.nan_to_num(point.va), b, point.generator_p, point.generator_q)
    outage, before = after
    running, responds = _running(network, outage)
    shows = responds & (units.participation > 0) & ~dark[units.bus]
    # A unit that is clipped has moved less than its share, so the largest quotient is Δ.
    implied = np.r_[0.0, (point.generator_p - before.p)[shows] / units.participation[shows]]
    delta = float(implied[np.argmax(abs(implied))])
    return SolutionState(
        vm=np.where(dark, before.vm, point.vm),
        va=np.where(dark, before.va, point.va),
        b=np.where(dark, before.b, b),
        p=responses(network, after, delta),
        q=np.where(dark[units.bus], before.q, point.generator_q) * running,
        delta=delta,
    )


def score_state(network: Network, state: SolutionState, after: After | None = None) -> Score:
    """Score the intact state, or that after an outage."""
    buses = network.buses
    units = network.generators
    shunts = network.shunts
    count = len(state.vm)
    outage = after[0] if after else None
    branches = network.branches.without(outage.rows("branch") if outage else [])
    running, _ = _running(network, outage)
    p = responses(network, after, state.delta) if after else state.p
    findings = Findings(outage.name if outage else "base", network.base_mva)

    b_range = [
        sum_by(shunts.bus, b * shunts.in_service, count) for b in (shunts.b_min, shunts.b_max)
    ]
    vm_range = buses.emergency_vm if after else (buses.vm_min, buses.vm_max)
    for table, quantity, unit, value, (low, high) in (
        (buses, "voltage", "pu", state.vm, vm_range),
        (buses, "switched susceptance", "Mvar", state.b, b_range),
        (units, "active power", "MW", p, np.where(running, [units.p_min, units.p_max], 0.0)),
        (
            units,
            "reactive power",
            "Mvar",
            state.q,
            np.where(running, [units.q_min, units.q_max], 0),
        ),
    ):
        findings.outside(Grade.RULE, table, quantity, unit, value, (low, high), True)
    if after:
        fall = (after[1].vm - state.vm)[units.bus]
        spare = np.where(fall > 0, units.q_max - state.q, state.q - units.q_min)
        what = "has reactive power to spare, yet let its voltage move"
        findings.add(Grade.RULE, units, what, "pu", np.minimum(abs(fall), spare), running)

    ends = np.array([branches.from_bus, branches.to_bus])
    none = np.zeros(0)
    with np.errstate(all="ignore"):
        flow = branch_flows(network, state.vm * np.exp(1j * state.va), none, none)
        flow = np.where(branches.in_service, flow, 0.0)
        rating = branches.emergency_rating if after else branches.rating
        allowed = rating * np.where(branches.rates_current, state.vm[ends], 1.0)
    overload = np.where(branches.in_service, (abs(flow) - allowed).max(axis=0), 0.0).clip(0)
    surplus = -buses.p_load - 1j * buses.q_load
    surplus -= (buses.g_shunt - 1j * (buses.b_shunt + state.b)) * state.vm**2
    np.add.at(surplus, units.bus, (p + 1j * state.q) * running)
    np.subtract.at(surplus, ends, flow)
    active = abs(surplus.real)
    reactive = abs(surplus.imag)
    findings.add(Grade.LIMIT, branches, "overloaded", "MVA", overload)
    findings.add(Grade.BALANCE, buses, "active power out of balance", "MW", active)
    findings.add(Grade.BALANCE, buses, "reactive power out of balance", "Mvar", reactive)
    sizes = np.r_[overload, active, reactive] * network.base_mva
    rises = np.diff([price for _, price in GO_BLOCKS], prepend=0.0)
    beyond = (sizes[:, None] - [start for start, _ in GO_BLOCKS]).clip(0)
    return Score(float((beyond @ rises).sum()), findings)


def base_penalty(network: Network, point: OperatingPoint) -> float:
    """Return the intact state's part of the official penalty, in $/h."""
    return GO_BASE_WEIGHT * score_state(network, go_state(network, point)).penalty


def hard_violations(network: Network, base: Reading) -> list[Violation]:
    """Return what an intact state breaks of the limits that GO's objective does not price."""
    score = score_state(network, go_state(network, base.point))
    found = base.findings.violations(Grade.RULE) + score.findings.violations(Grade.RULE)
    return list(dict.fromkeys(found))
