"""The relaxed outage states hold every exact solution, so their bound is never above one."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relax
from relax.clock import Clock
from relax.convex.block import take
from relax.convex.compiled import Compiled
from relax.convex.model import Choices
from relax.convex.secure.bound import SecureBound
from relax.network.states import state_of
from relax.results.points import base_point
from tests.grids import assessor_for, bus, case, gen, line, random_grid


def lifted(circuit, x):
    """The entries of an exact state that a relaxation has as they are, or squared."""
    at = circuit.layout
    entries = np.r_[at.vm, at.dc_vm, at.p, at.q, at.converter_p, at.converter_q, at.converter_p_dc]
    entries = entries[circuit.live[entries]]
    return entries, np.where(np.isin(entries, np.r_[at.vm, at.dc_vm]), x[entries] ** 2, x[entries])


@settings(max_examples=3)
@given(seed=st.integers(0, 10_000), sdp=st.booleans())
def test_an_exact_point_obeys_every_inequality_and_is_charged_no_more(seed, sdp):
    network = random_grid(seed)
    result = relax.opf(network, objective=["cost", "voltage"][seed % 2], bound=None)
    if not result.ac_feasible:
        return
    assessor = assessor_for(network)
    solver, base = assessor.solver, state_of(assessor.intact, base_point(network, result))
    point = assessor.assess(base)
    solved = np.setdiff1d(np.arange(len(solver.outages)), list(point.unsolved))
    chosen = np.random.default_rng(seed).choice(solved, 2, replace=False).tolist()
    cost = relax.check(network, result.state).cost
    truth = cost + solver.pricing.price * point.violation[chosen].sum()

    proof = SecureBound(solver.levers, Choices(), 1.001 * truth + 2, 0.0, Clock(), 1)
    proof.sdp = sdp
    for k in chosen:
        proof.add(k, solver.response(k))
    assert proof.solve() <= truth + 2
    # The clock cuts the narrowing short, which leaves every range as valid.
    proof.clock = Clock(4)
    proof.tighten(set_points=True)
    proof.clock = Clock()
    assert proof.solve() <= truth + 2

    model, objective, copies = proof._build(chosen)
    states = {None: base} | assessor.states(point, np.array(chosen))
    for k, copy in copies.items():
        entries, values = lifted(copy.formulation.circuit, states[k])
        model.constraints.append(cp.abs(take(copy.formulation.x, entries) - values) <= 2e-5)
    answer = Compiled(model, objective).solve(Clock())
    assert answer.status == "solved"
    assert answer.objective * proof.costs.scale <= truth + 5


def corridor():
    """Two 60 MW lines to a load of 100 MW, with a dear unit at the load."""
    return case(
        [bus(1, kind=3), bus(2, 100, 0)],
        [gen(1), gen(2)],
        [line(1, 2, r=0.001, x=0.02, rating=60)] * 2,
    )


def test_the_bound_includes_the_cost_of_security():
    result = relax.scopf(corridor(), contingencies="branches", target_gap=1)
    assert relax.opf(corridor()).objective < 1010 < 1380 < result.lower_bound <= result.objective
    assert result.gap_percent <= 1


def test_the_bound_holds_with_corrective_generators():
    options = {"contingencies": "branches", "corrective": {"generators": 25}, "target_gap": 1}
    result = relax.scopf(corridor(), **options)
    # 25 MW can be moved after the outage, so the cheap unit may send about 85 MW.
    assert result.objective == pytest.approx(85 * 10 + 15 * 20, rel=0.01)
    assert 0.98 * result.objective <= result.lower_bound <= result.objective


def test_a_conditional_bound_is_kept_apart_and_states_its_condition(demo):
    result = relax.scopf(demo, delta_range=(-1, 1))
    assert result.lower_bound < result.conditional_bound["value"] <= result.objective
    assert "-1 to 1 MW" in result.conditional_bound["condition"]


@pytest.mark.parametrize(
    "options",
    [
        {"target_gap": 0},
        {"delta_range": (1, 2)},
        {"delta_range": 3},
        {"bound": None, "target_gap": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(relax.InputError):
        relax.scopf(**options)
