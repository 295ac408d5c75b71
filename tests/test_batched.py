"""The batched engine against the plain solver, which is its reference."""

import shutil
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import relax
from relax import Outage
from relax.circuit.expansion import expand
from relax.circuit.response import Policy
from relax.circuit.states import state_of
from relax.contingency.solver import OutageSolver
from relax.io.contingencies import select_outages
from relax.powerflow.batched import compiler
from relax.powerflow.batched.kernel import solve_outages
from relax.results.points import base_point
from tests.grids import random_grid, three_terminal

TEXTBOOK = Policy(q_limits=False, single_slack=True, bus_types=True)


def compare(network, dispatch, outages=None, policy=Policy()):
    """Assert that both engines solve the same outages alike. Return the batched one's answer."""
    circuit = expand(network)
    outages = outages or select_outages(network, "all")[0]
    base = state_of(circuit, base_point(network, dispatch))
    at = circuit.layout
    solvers = [OutageSolver(circuit, outages, policy, engine) for engine in ("plain", "batched")]
    plain, batched = (solver.sweep(np.arange(len(outages)), base, 0.1, True) for solver in solvers)
    np.testing.assert_allclose(batched.violation, plain.violation, atol=1e-6)
    for k, x in plain.states.items():
        state = solvers[0].response(k).circuit
        difference = batched.states[k] - x
        ends = np.array([state.branches.from_bus, state.branches.to_bus])[
            :, state.branches.in_service
        ]
        across = np.diff(difference[at.va[ends]], axis=0)
        difference[at.va] = 0
        assert abs(np.r_[difference[state.live], across.ravel()]).max() < 1e-6, outages[k].name
    violated = [
        {(k, row) for k, row, e in zip(c.outage, c.row, c.excess, strict=True) if e > 1e-5}
        for c in (plain, batched)
    ]
    assert violated[0] == violated[1]
    return batched


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "policy",
    [Policy(), TEXTBOOK, Policy(q_limits=False, bus_types=True), Policy(single_slack=True)],
)
@pytest.mark.parametrize(
    "name", ["demo", "pglib:case24_7_jb", "pglib:case67", "pglib:case118_ieee"]
)
def test_the_engines_agree_on_every_outage(name, policy):
    network = relax.load(name)
    outages = select_outages(network, "all")[0]
    answer = compare(
        network,
        relax.opf(network, bound="none"),
        outages if policy == Policy() else outages[::4],
        policy,
    )
    assert np.isfinite(answer.violation).mean() > 0.95


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_engines_agree_on_random_grids_with_double_outages(seed):
    network = random_grid(seed).add_switched_shunt(2, min_mvar=-5, max_mvar=10)
    dispatch = relax.opf(network, bound="none")
    assume(dispatch.ac_feasible)
    singles = select_outages(network, "all")[0]
    rng = np.random.default_rng(seed)
    pairs = (rng.choice(len(singles), 2, replace=False) for _ in range(10))
    doubles = [
        Outage(str(k), singles[a].elements + singles[b].elements) for k, (a, b) in enumerate(pairs)
    ]
    compare(network, dispatch, singles + doubles)


def with_interfaces(network):
    network = network.add_interface_limit({4: 1, 5: -0.5}, max_mw=60, min_mw=-20)
    return network.add_interface_limit({1: 1, 2: -1}, max_mw=90)


def with_circles(network):
    network = network.limit_apparent_power("generator", {1: 150, 2: 120})
    return network.limit_apparent_power("converter", {1: 40})


@pytest.mark.parametrize(
    "edit", [with_interfaces, with_circles, lambda network: network.freeze_generators([1, 3])]
)
def test_the_engines_agree_on_interfaces_circles_and_frozen_units(demo, edit):
    network = edit(demo)
    dispatch = relax.opf(network, bound="none")
    assert not np.allclose(compare(network, dispatch).violation, compare(demo, dispatch).violation)
    plain, batched = (
        relax.screen(network, at=dispatch, engine=engine).contingencies
        for engine in ("plain", "batched")
    )
    for table in (plain, batched):
        table["worst_violation"] = table.worst_violation.str.replace(r"\d+\.\d+", "", regex=True)
    pd.testing.assert_frame_equal(batched, plain, rtol=1e-4, atol=1e-6)


def test_a_dc_grid_whose_holder_is_spent_has_a_shortfall_in_both():
    starved = three_terminal(modes=(1, 2, 1), p_max=(100, 45, 100))
    assert (
        compare(starved, relax.power_flow(starved), [Outage.of("converter", 3)]).violation[0] > 0.1
    )


def test_an_outage_does_not_depend_on_its_neighbours_in_the_batch():
    network = relax.load("pglib:case14_ieee")
    circuit = expand(network)
    outages = select_outages(network, "all")[0]
    base = state_of(circuit, base_point(network, relax.opf(network, bound="none")))
    solver = OutageSolver(circuit, outages, engine="batched")
    order = np.random.default_rng(0).permutation(len(outages))
    alone = np.concatenate([solver.sweep(np.array([k]), base, 0.0, False).violation for k in order])
    assert np.isnan(alone).any()
    np.testing.assert_allclose(solver.sweep(order, base, 0.0, False).violation, alone, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pglib:case67", {}),
        ("matpower:case89pegase", {}),
        ("matpower:case89pegase", {"q_limits": False, "single_slack": True}),
    ],
)
def test_streamed_rows_are_the_checkers_and_keep_no_states(name, options):
    network = relax.load(name)
    options |= {"at": relax.opf(network, bound="none")} if "pglib" in name else {}
    judged = relax.screen(network, **options)
    settings = relax.Settings(outages=relax.OutageSettings(stored_buses=0))
    streamed = relax.screen(network, settings=settings, **options)
    assert len(streamed.states) < 5 < len(judged.states)
    worded = ["worst_element", "worst_violation"]
    pd.testing.assert_frame_equal(
        streamed.contingencies.drop(columns=worded),
        judged.contingencies.drop(columns=worded),
        atol=1e-5,
    )
    assert (
        streamed.contingencies.worst_element.fillna("")
        == judged.contingencies.worst_element.fillna("")
    ).mean() > 0.9
    assert not [v for v in relax.check(network, streamed).violations if v.state != "base"]


def test_scopf_gets_the_same_answer_with_either_engine(demo, demo_scopf):
    assert relax.scopf(demo, engine="batched", bound=None).objective == pytest.approx(
        demo_scopf.objective, rel=1e-4
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "element"),
    [("converter", 3), ("converter", 1), ("dc_branch", 1), ("generator", 2), ("branch", 7)],
)
def test_elements_out_of_service_are_ignored_by_every_model(demo, kind, element):
    network = demo.switch_off(kind, element)
    dispatch = relax.opf(network, bound="sdp")
    assert 0 <= dispatch.gap_percent < 0.1
    assert relax.opf(network, form="dc").objective == pytest.approx(dispatch.objective, rel=0.05)
    assert relax.check(network, relax.screen(network, at=dispatch)).passed
    compare(network, dispatch)


def test_the_cached_kernel_is_named_after_every_source_that_it_is_made_from(tmp_path):
    package = Path(relax.__file__).parent
    kernel = "powerflow/batched/kernel.py"
    digest = compiler.sources_digest(package / kernel, package)
    assert solve_outages.py_func.__qualname__.endswith(digest)
    for k, (changed, matters) in enumerate(
        [
            ("powerflow/batched/measure.py", True),
            ("powerflow/newton.py", True),
            ("cli/main.py", False),
        ]
    ):
        copy = shutil.copytree(package, tmp_path / str(k), ignore=shutil.ignore_patterns("__py*"))
        with (copy / changed).open("a") as file:
            file.write("# changed\n")
        assert (compiler.sources_digest(copy / kernel, copy) != digest) == matters


def test_the_options_of_numba_that_are_not_documented_still_work():
    @compiler.compiled
    def total(values):
        return values[0] + values[1]

    caller = numba.njit(**compiler._OPTIONS)(lambda values: total(values))
    assert caller(np.array([1.0, 2.0])) == 3
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**compiler._OPTIONS)(lambda: np.zeros(2))()
