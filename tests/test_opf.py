import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pypower.api import ppoption, rundcopf, runopf

import relax
from tests.grids import (
    as_ppc,
    bus,
    case,
    converter,
    dc_branch,
    dc_bus,
    dc_gen,
    dc_line,
    gen,
    line,
    linear,
    random_grid,
    read,
    text,
    with_extra_load,
)

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, OPF_ALG_DC=200)
TRIANGLE = [bus(1, kind=3), bus(2, 90, 20, g=2, b=5), bus(3, 100, 30)]
SHIFTED = text(
    TRIANGLE,
    [gen(1), gen(3)],
    [
        line(1, 2, charging=0.05, rating=80),
        line(2, 3, tap=0.97, rating=200),
        line(1, 3, tap=1.02, shift=4, rating=70),
    ],
    [[2, 0, 0, 3, 0.02, 10, 5], [2, 0, 0, 3, 0.05, 30, 0]],
)


def solved(network, **options):
    result = relax.opf(network, **options)
    assert result.status == "solved"
    assert relax.check(network, result).passed
    assert result.lower_bound <= result.objective
    return result


@pytest.mark.parametrize(("form", "peer"), [("ac", runopf), ("dc", rundcopf)])
def test_cost_flows_and_prices_match_pypower(form, peer):
    ours = relax.opf(read(SHIFTED), form=form)
    theirs = peer(as_ppc(SHIFTED), QUIET)
    assert theirs["success"]
    assert ours.objective == pytest.approx(theirs["f"], rel=1e-5)
    np.testing.assert_allclose(ours.branches.p_from_mw, theirs["branch"][:, 13], atol=0.02)
    np.testing.assert_allclose(ours.buses.price, theirs["bus"][:, 13], rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["ac", "soc", "dc"])
@pytest.mark.parametrize(("table", "row"), [("buses", 0), ("buses", 5), ("dc_buses", 1)])
def test_a_price_is_the_cost_of_a_little_more_load(demo, form, table, row):
    congested = demo.scale_ratings(0.6)
    up, down = (
        relax.opf(with_extra_load(congested, row, mw, table), form=form, bound="none")
        for mw in (0.1, -0.1)
    )
    price = getattr(relax.opf(congested, form=form, bound="none"), table).price[row]
    assert price == pytest.approx((up.objective - down.objective) / 0.2, rel=1e-3)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_the_relaxation_never_exceeds_a_feasible_cost(seed, rated):
    network = random_grid(seed, rated)
    result = relax.opf(network)
    assume(result.status != "infeasible")
    assert relax.check(network, result).passed
    assert 0 <= result.gap_percent < 50


def test_the_relaxation_of_a_radial_feeder_is_exact():
    feeder = relax.load("matpower:case33bw")
    relaxed = relax.opf(feeder, form="soc")
    assert relaxed.objective == pytest.approx(relax.opf(feeder).objective, rel=1e-6)
    assert relaxed.ac_feasible
    assert len(relaxed.tightness["pairs"]) == 32
    assert relaxed.tightness["pairs"].t.min() > 7


def test_tight_cones_with_inconsistent_angles_are_not_called_exact(demo):
    relaxed = relax.opf(demo, form="soc")
    assert relaxed.tightness["summary"]["min_t"] > 7
    assert relaxed.tightness["cycles"].angle_residual_deg.abs().max() > 0.1
    assert relaxed.ac_feasible is False
    assert relaxed.gap_percent is None
    assert not relax.check(demo, relaxed)


def test_tightness_is_the_slack_in_each_cone():
    relaxed = relax.opf("pglib:case5_pjm__api", form="soc")
    network = relax.load("pglib:case5_pjm__api").branches
    flows = relaxed.branches
    w = relaxed.buses.vm_pu.to_numpy() ** 2
    series = (flows.p_from_mw + 1j * flows.q_from_mvar).to_numpy() / 100 + 0.5j * network.b * w[
        network.from_bus
    ]
    product = w[network.from_bus] - (network.r - 1j * network.x) * series
    expected = w[network.from_bus] * w[network.to_bus] - abs(product) ** 2
    pairs = flows.merge(relaxed.tightness["pairs"], on=["from_bus", "to_bus"])
    np.testing.assert_allclose(pairs.cone_residual, expected, atol=1e-10)


def test_the_linear_model_proves_nothing(demo):
    result = relax.opf(demo, form="dc")
    assert (result.lower_bound, result.tightness, result.ac_feasible) == (None, None, False)


def test_turning_a_parallel_transformer_round_changes_nothing():
    tap = 1.04
    shift = 3
    forward = line(1, 2, 0.01, 0.12, tap=tap, shift=shift)
    backward = line(2, 1, 0.01 * tap**2, 0.12 * tap**2, tap=1 / tap, shift=-shift)
    first, second = (
        solved(case(TRIANGLE, [gen(1), gen(3)], [line(1, 2, rating=60), own, line(2, 3)]))
        for own in (forward, backward)
    )
    assert first.objective == pytest.approx(second.objective, rel=1e-7)
    assert first.lower_bound == pytest.approx(second.lower_bound, rel=1e-5)


def test_a_large_phase_shift_is_not_clamped():
    results = [
        solved(case(TRIANGLE, [gen(1)], [line(1, 2, shift=shift), line(2, 3, x=0.05)]))
        for shift in (0, 150)
    ]
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-7)
    assert results[1].buses.va_deg[1] == pytest.approx(results[0].buses.va_deg[1] - 150, abs=1e-4)


@pytest.mark.parametrize("x", [0, 1e-7])
def test_a_branch_without_impedance_is_a_tie(x):
    tied = solved(case(TRIANGLE, [gen(1)], [line(1, 2, x=0.05), line(2, 3, r=0, x=x)]))
    merged = solved(
        case([bus(1, kind=3), bus(2, 190, 50, g=2, b=5)], [gen(1)], [line(1, 2, x=0.05)])
    )
    assert tied.objective == pytest.approx(merged.objective, rel=1e-6)
    assert any("tie" in note for note in tied.notes)


def test_islands_are_solved_with_any_number_of_references():
    buses = [bus(1, kind=3), bus(2, 50, kind=3), bus(7), bus(8, 30), bus(9)]
    result = solved(case(buses, [gen(1), gen(7)], [line(1, 2, r=0), line(7, 8, r=0)]))
    assert result.objective == pytest.approx(50 * 10 + 30 * 20)
    assert np.isnan(result.buses.vm_pu[4])
    assert len([note for note in result.notes if "reference" in note or "bus 9" in note]) == 3


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        ([[1, 0, 0, 3, 0, 0, 40, 400, 200, 5200], linear(20)], 400 + 60 * 20),
        ([[1, 0, 0, 2, 0, 50, 10, 150], linear(20)], 50 + 100 * 10),
        ([[1, 0, 0, 3, 0, 0, 50, 900, 200, 2400], linear(20)], 100 * 12),
        ([[2, 0, 0, 4, 0.001, 0, 5, 0], linear(12.5)], 0.001 * 50**3 + 5 * 50 + 12.5 * 50),
        ([[2, 0, 0, 3, -0.01, 15, 0], linear(20)], 1500 - 100),
        ([[2, 0, 0, 1, 70], [2, 0, 0, 2, 20, 30]], 100),
        (
            [linear(10), linear(20), [2, 0, 0, 3, 0.1, 0, 0], [2, 0, 0, 3, 0.3, 0, 0]],
            1000 + 0.1 * 30**2 + 0.3 * 10**2,
        ),
    ],
    ids=["piecewise", "extended", "envelope", "cubic", "concave", "constant", "reactive"],
)
def test_cost_curves_are_priced_by_hand(costs, expected):
    result = solved(case([bus(1, 100, 40, kind=3)], [gen(1, p_range=(0, 200)), gen(1)], [], costs))
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.gap_percent < (8 if costs[0][4] < 0 else 0.02)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_money_does_not_move_the_dispatch(unit):
    lines = [line(1, 2, rating=80), line(2, 3), line(1, 3, rating=70)]
    first, second = (
        solved(case(TRIANGLE, [gen(1), gen(3)], lines, [linear(10 * k), linear(30 * k)]))
        for k in (1, unit)
    )
    np.testing.assert_allclose(first.generators.p_mw, second.generators.p_mw, atol=1e-4)
    assert second.gap_percent == pytest.approx(first.gap_percent, abs=1e-3)


def test_infinite_limits_still_give_a_bound():
    unlimited = gen(1, p_range=(0, "Inf"), q_range=("-Inf", "Inf"))
    assert (
        solved(case(TRIANGLE, [unlimited, unlimited], [line(1, 2), line(1, 3)])).gap_percent < 0.01
    )


def test_a_switched_shunt_is_set_to_save_losses():
    network = case([bus(1, kind=3), bus(2, 80, 40)], [gen(1)], [line(1, 2, r=0.05)])
    result = solved(network.add_switched_shunt(2, min_mvar=-10, max_mvar=15))
    assert result.shunts.b_mvar[0] == pytest.approx(15, abs=1e-3)
    fixed = case([bus(1, kind=3), bus(2, 80, 40, b=15)], [gen(1)], [line(1, 2, r=0.05)])
    assert result.objective == pytest.approx(solved(fixed).objective, rel=1e-6)
    assert result.gap_percent < 1e-3


def test_a_dc_line_has_its_losses_and_its_cost():
    network = case(
        [bus(1, kind=3), bus(2, 100, kind=3)],
        [gen(1), gen(2)],
        [],
        dcline=[dc_line(1, 2)],
        dclinecost=[linear(2)],
    )
    result = solved(network)
    delivered = 80 * 0.98 - 1
    assert result.dc_lines.p_to_mw[0] == pytest.approx(-delivered, abs=1e-4)
    assert result.objective == pytest.approx(80 * 12 + (100 - delivered) * 20, rel=1e-6)


BARE = {"transformer": 0, "reactor": 0, "filter": 0}


@pytest.mark.parametrize("poles", [1, 2])
def test_a_bus_fed_only_by_dc_matches_a_hand_calculation(poles):
    network = case(
        [bus(1, kind=3, vm=(1, 1)), bus(2, 60, 20, vm=(1, 1))],
        [gen(1)],
        [],
        busdc=[dc_bus(1), dc_bus(2, 10)],
        convdc=[converter(1, 1, **BARE), converter(2, 2, **BARE)],
        branchdc=[dc_branch(1, 2, r=0.05)],
        extra=f"mpc.dcpol = {poles};",
    )
    a = 0.005
    b = 1 / (3**0.5 * 300)
    c = 3 * 100 / (3 * 300**2)
    current = np.hypot(0.6, 0.2)
    arriving = 0.6 + a + b * current + c * current**2 + 0.1
    sent = 1.1 * np.roots([0.05 / poles, -1.1, arriving]).min()
    drawn = np.roots([c, b - 1, a + sent]).min()
    assert solved(network).generators.p_mw[0] == pytest.approx(100 * drawn, rel=1e-6)


@pytest.mark.parametrize(
    "dc_branches", [[], [dc_branch(1, 2, r=0)]], ids=["one dc bus", "a dc tie"]
)
def test_back_to_back_converters_stop_at_their_limit(dc_branches):
    far = 1 + len(dc_branches)
    network = case(
        [bus(1, kind=3), bus(2, 150, kind=3)],
        [gen(1), gen(2)],
        [],
        busdc=[dc_bus(k + 1) for k in range(far)],
        convdc=[converter(1, 1, **BARE), converter(far, 2)],
        branchdc=dc_branches,
    )
    assert solved(network).converters.p_mw[0] == pytest.approx(-100, abs=1e-4)


def test_an_idle_converter_still_draws_its_constant_loss():
    result = solved(
        case(
            [bus(1, 50, kind=3)], [gen(1)], [], busdc=[dc_bus(1)], convdc=[converter(1, 1, **BARE)]
        )
    )
    assert result.converters.loss_mw[0] == pytest.approx(0.5, abs=2e-3)


def test_a_dc_generator_undercuts_the_ac_one():
    network = case(
        [bus(1, 50, kind=3)],
        [gen(1)],
        [],
        busdc=[dc_bus(1)],
        convdc=[converter(1, 1)],
        gendc=[dc_gen(1, p_max=30)],
    )
    result = solved(network)
    assert result.dc_generators.p_mw[0] == pytest.approx(30, abs=1e-4)
    assert result.dc_buses.price[0] == pytest.approx(10, rel=0.01)


def test_an_lcc_absorbs_the_rest_of_its_rating_as_reactive_power():
    stations = [converter(1, 1, islcc=1, **BARE), converter(1, 2, **BARE)]
    network = case([bus(1, kind=3), bus(2, 60)], [gen(1)], [], busdc=[dc_bus(1)], convdc=stations)
    lcc = solved(network).converters.iloc[0]
    assert lcc.q_mvar == pytest.approx(-np.sqrt(100**2 - lcc.p_mw**2), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"bound": "none"}, {"form": "soc"}])
def test_too_much_load_says_where_and_how_much(options):
    network = case(
        [bus(1, kind=3), bus(2, 20), bus(3, 100)],
        [gen(1)],
        [line(1, 2), line(2, 3, r=0, x=0.001, rating=60)],
    )
    result = relax.opf(network, **options)
    status = "failed" if options == {"bound": "none"} else "infeasible"
    assert (result.status, result.objective, len(result.generators)) == (status, None, 0)
    assert result.shortfalls.element.tolist() == ["bus 3"]
    assert result.shortfalls.p_mw[0] == pytest.approx(40, abs=0.01)
    assert ("proves" in result.message) == (options != {"bound": "none"})


def test_a_solve_that_is_cut_short_presents_no_dispatch():
    result = relax.opf("pglib:case300_ieee", time_limit=1e-6)
    assert (result.status, result.ac_feasible, result.objective) == ("time_limit", None, None)
