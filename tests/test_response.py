"""What the grid does after an outage, by power flow and by the complementarity subproblem."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import relax
from relax import Outage
from relax.circuit.expansion import expand
from relax.circuit.states import point_of, state_of
from relax.contingency.solver import OutageSolver
from relax.contingency.subproblem import least_violation
from relax.results.points import base_point, stored_state
from relax.run.clock import Clock
from tests.grids import (
    bus,
    case,
    converter,
    dc_branch,
    dc_bus,
    dc_gen,
    dc_line,
    gen,
    line,
    random_grid,
    three_terminal,
)


def after(network, kind, element, engine="plain"):
    """Return the intact result, the outage's row and its state, all passed by the checker."""
    outage = Outage.of(kind, element)
    result = relax.screen(network, contingencies=[outage], engine=engine)
    verdict = relax.check(network, result)
    assert verdict.passed, verdict
    return result, result.contingencies.iloc[0], result.states[outage.name]


@pytest.fixture(params=["plain", "batched", "subproblem"])
def state_after(request):
    def solve(network, kind, element):
        result, _, state = after(
            network, kind, element, "batched" if request.param == "batched" else "plain"
        )
        if request.param == "subproblem":
            circuit = expand(network)
            solver = OutageSolver(circuit, [Outage.of(kind, element)])
            base = state_of(circuit, base_point(network, result))
            response = solver.response(0)
            least = least_violation(solver.equations, solver.controls, response, base, Clock())
            assert least.mismatch < 1e-6
            state = stored_state(network, point_of(response.circuit, least.x))
        return result, state

    return solve


def lossless_star(gens, load):
    buses = [bus(1, load, kind=3), *(bus(k + 2, kind=2) for k in range(len(gens)))]
    return buses, gens, [line(1, k + 2, r=0, x=0.05) for k in range(len(gens))]


def test_agc_shares_a_loss_and_stops_at_the_maximum(state_after):
    gens = [
        gen(2, 90, apf=1),
        gen(3, 50, (0, 60), apf=2),
        gen(4, 20, apf=1),
        gen(5, 20, apf=3),
        gen(6, 20, apf=0),
    ]
    _, state = state_after(case(*lossless_star(gens, 200)), "generator", 1)
    assert state["generator_p_mw"] == pytest.approx([0, 60, 40, 80, 20], abs=1e-4)


def test_agc_backs_off_and_stops_at_the_minimum(state_after):
    buses, gens, lines = lossless_star(
        [gen(2, 50, (45, 100), apf=1), gen(3, 70, apf=1), gen(4, 80, apf=2)], 135
    )
    result, state = state_after(
        case([*buses, bus(9, 65)], gens, [*lines, line(1, 9, r=0)]), "branch", 4
    )
    assert state["generator_p_mw"] == pytest.approx([45, 50, 40], abs=1e-4)
    row = result.contingencies.iloc[0]
    assert (row.status, row.dark_buses, result.penalty) == ("secure", [9], 0)
    assert row.lost_load_mw == pytest.approx(65)


@pytest.mark.parametrize(
    ("q_load", "limit", "direction"), [(70, 45, -1), (-70, -45, 1)], ids=["maximum", "minimum"]
)
def test_a_bus_holds_its_voltage_until_reactive_power_runs_out(
    state_after, q_load, limit, direction
):
    buses = [bus(1, kind=3), bus(2, kind=2), bus(3, 20, q_load), bus(4, kind=2)]
    gens = [gen(1, 10), gen(2, 5, q_range=(-45, 45)), gen(4, 5)]
    result, state = state_after(
        case(buses, gens, [line(1, 3, x=0.3), line(2, 3, x=0.05), line(4, 3, x=0.05)]),
        "generator",
        3,
    )
    assert abs(result.generators.q_mvar[1]) < 40
    assert state["generator_q_mvar"][1] == pytest.approx(limit, abs=1e-4)
    assert direction * (state["vm_pu"][1] - 1) > 0.01
    assert state["vm_pu"][0] == pytest.approx(1, abs=1e-7)


def test_a_unit_at_its_reactive_limit_regains_its_voltage(state_after):
    buses = [bus(1, kind=3), bus(2, kind=2), bus(3, 10, 60)]
    network = case(
        buses, [gen(1, 5), gen(2, 5, q_range=(-30, 30))], [line(1, 2), line(2, 3, x=0.02)]
    )
    result, state = state_after(
        network.add_branch(1, 2, r_pu=0.01, x_pu=1).add_switched_shunt(1, min_mvar=0, max_mvar=1),
        "branch",
        3,
    )
    assert state["generator_q_mvar"][1] == pytest.approx(30, abs=1e-4)
    result, state = state_after(
        case(
            [*buses[:2], bus(3, 5, 60), bus(4, 5)],
            [gen(1, 5), gen(2, 5, q_range=(-40, 30))],
            [line(1, 2), line(2, 3, x=0.02), line(1, 4)],
        ),
        "branch",
        2,
    )
    assert result.generators.q_mvar[1] == pytest.approx(30)
    assert -40 < state["generator_q_mvar"][1] < 0
    assert state["vm_pu"][1] == pytest.approx(result.buses.vm_pu[1], abs=1e-7)


def test_units_on_one_bus_reach_their_limits_together(state_after):
    gens = [gen(1, 10), gen(2, 5, q_range=(-10, 10)), gen(2, 5, q_range=(-5, 35)), gen(3, 5)]
    buses = [bus(1, kind=3), bus(2, kind=2), bus(3, 25, 80, kind=2)]
    _, state = state_after(case(buses, gens, [line(1, 2), line(2, 3, x=0.05)]), "generator", 4)
    assert state["generator_q_mvar"][1:3] == pytest.approx([10, 35], abs=1e-4)


def test_each_island_balances_itself(state_after):
    buses = [bus(1, 30, kind=3), bus(2, 90, kind=2)]
    _, state = state_after(case(buses, [gen(1, 80), gen(2, 40)], [line(1, 2)]), "branch", 1)
    assert state["generator_p_mw"] == pytest.approx([30, 90], abs=1e-4)


def test_an_island_short_of_generation_is_named_with_its_deficit():
    network = case(
        [bus(1, 30, kind=3), bus(2, 90, kind=2)], [gen(1, 80), gen(2, 40, (0, 50))], [line(1, 2)]
    )
    result, row, _ = after(network, "branch", 1)
    assert (row.status, row.worst_element, result.secure) == ("no_solution", "bus 2", False)
    assert row.mismatch_mva == pytest.approx(40)
    assert result.penalty == pytest.approx(40 * 5000)


def test_a_unit_cut_off_from_all_load_trips():
    network = case(
        [bus(1, 100, kind=3), bus(2, kind=2)], [gen(1, 50), gen(2, 50, (20, 80))], [line(1, 2, r=0)]
    )
    _, row, state = after(network, "branch", 1)
    assert (row.status, row.dark_buses, row.lost_load_mw) == ("secure", [2], 0)
    assert state["generator_p_mw"] == pytest.approx([100, 0])


def test_the_converter_that_holds_dc_voltage_takes_up_a_loss(state_after):
    result, state = state_after(three_terminal(), "converter", 2)
    assert state["converter_p_mw"][1:] == pytest.approx([0, 18], abs=1e-4)
    assert state["converter_q_mvar"] == pytest.approx([0, 0, 0], abs=1e-4)
    assert state["dc_vm_pu"][0] == pytest.approx(result.dc_buses.vm_pu[0], abs=1e-7)


def test_when_it_is_lost_the_others_share_by_rating(state_after):
    result, state = state_after(
        three_terminal(p_max=(100, 150, 50), transformer=0, reactor=0), "converter", 1
    )
    change = state["converter_p_mw"] - result.converters.p_mw
    assert change[1] == pytest.approx(3 * change[2], rel=1e-5)
    assert change[1] < -40


def test_droop_is_stabilising_and_clipped(state_after):
    network = three_terminal(modes=(3, 3, 3), p_max=(100, 100, 25), transformer=0, reactor=0)
    result, state = state_after(network, "converter", 2)
    rise = state["dc_vm_pu"] - result.dc_buses.vm_pu
    assert rise[0] > 0.01
    assert result.converters.p_dc_mw[0] - state["converter_p_dc_mw"][0] == pytest.approx(
        100 * rise[0] / 0.05, rel=1e-5
    )
    assert state["converter_p_mw"][2] == pytest.approx(25, abs=1e-4)


def test_a_converter_forms_the_grid_of_an_island_with_no_generator(state_after):
    network = case(
        [bus(1, kind=3), bus(2, 50, 10)],
        [gen(1, 50)],
        [line(1, 2)],
        busdc=[dc_bus(1), dc_bus(2)],
        convdc=[converter(1, 1, type_dc=2), converter(2, 2, P_g=10)],
        branchdc=[dc_branch(1, 2)],
    )
    result, state = state_after(network, "branch", 1)
    assert (state["converter_p_mw"][1], state["converter_q_mvar"][1]) == pytest.approx(
        (50, 10), abs=1e-4
    )
    assert state["vm_pu"][1] == pytest.approx(result.buses.vm_pu[1], abs=1e-7)
    _, state = state_after(network, "dc_branch", 1)
    assert state["converter_p_dc_mw"] == pytest.approx([0, 0], abs=1e-4)


def test_a_dc_line_holds_its_power_unless_it_is_the_only_supply(state_after):
    network = case(
        [bus(1, kind=3), bus(2, 50, 10)],
        [gen(1, 50)],
        [line(1, 2), line(1, 2)],
        dcline=[dc_line(1, 2, 20)],
    )
    assert state_after(network, "branch", 1)[1]["dc_line_p_from_mw"] == pytest.approx([20])
    assert state_after(network.switch_off("branch", 2), "branch", 1)[1][
        "dc_line_p_from_mw"
    ] == pytest.approx([51 / 0.98])
    assert state_after(network, "dc_line", 1)[1]["dc_line_p_from_mw"] == [0]


def test_a_dc_generator_carries_a_dc_grid_that_has_lost_its_converter(state_after):
    network = case(
        [bus(1, 20, kind=3)],
        [gen(1, 40)],
        [],
        busdc=[dc_bus(1, 30)],
        convdc=[converter(1, 1, type_dc=2)],
        gendc=[dc_gen(1, 10)],
    )
    assert state_after(network, "converter", 1)[1]["dc_generator_p_mw"] == pytest.approx(
        [30], abs=1e-4
    )


def test_an_unsolvable_outage_does_not_disturb_the_others():
    network = case(
        [bus(1, kind=3), bus(2, 200, 40)],
        [gen(1, 200, q_range=(-500, 500))],
        [line(1, 2, x=0.05), line(1, 2, x=0.5)],
    )
    together = relax.screen(network, contingencies="branches").contingencies
    assert together.status.tolist() == ["no_solution", "secure"]
    assert together.mismatch_mva[0] > 10
    for k in (1, 2):
        assert after(network, "branch", k)[1].total_violation_pu == pytest.approx(
            together.total_violation_pu[k - 1]
        )


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_every_outage_of_a_random_grid_satisfies_the_checker(seed):
    network = random_grid(seed)
    dispatch = relax.opf(network, bound="none")
    assume(dispatch.ac_feasible)
    verdict = relax.check(network, relax.screen(network, at=dispatch))
    assert verdict.passed, verdict
