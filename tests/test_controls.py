"""Corrective and discrete controls, other objectives, and the devices of Giuntoli and Schmitt."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import relax
from tests.grids import bus, case, gen, line


def corridor():
    return case(
        [bus(1, kind=3), bus(2, 100, 0)], [gen(1), gen(2)], [line(1, 2, r=0, x=0.02, rating=60)] * 2
    )


def secured(network, **options):
    result = relax.scopf(network, **{"bound": None} | options)
    assert relax.check(network, result)
    return result


@pytest.fixture(scope="module")
def controllable(demo):
    return demo.vary_taps().add_switched_shunt(6, min_mvar=-20, max_mvar=30)


@pytest.fixture(scope="module")
def preventive(controllable):
    return secured(controllable, engine="batched")


@pytest.mark.slow
@pytest.mark.parametrize(
    "corrective", ["converters", "generators=20", "converters=30,generators", "taps", "shunts"]
)
def test_corrective_never_costs_more_than_preventive(controllable, preventive, corrective):
    result = secured(controllable, corrective=corrective, engine="batched")
    assert result.secure
    assert result.objective <= preventive.objective * (1 + 1e-4)


@pytest.mark.parametrize(("weight", "sent"), [(0.1, 100), (1.0, 60)])
def test_redispatch_is_chosen_where_its_weighted_price_is_below_that_of_prevention(weight, sent):
    outages = [relax.Outage("first line", (("branch", 1),), weight)]
    result = secured(
        corridor(), contingencies=outages, corrective="generators", redispatch_price=(30, 20)
    )
    moved = sent - 60
    assert result.generators["p_mw"][0] == pytest.approx(sent, abs=0.1)
    # AGC shares an action of one unit between both, so that 2 MW down at 20 shift 1 MW, for 40.
    assert result.cost == pytest.approx(
        sent * 10 + (100 - sent) * 20 + weight * moved * 40, rel=2e-3
    )


def test_the_checker_rejects_a_move_beyond_its_limit():
    result = secured(corridor(), contingencies="branches", corrective={"generators": 25})
    options = result.provenance["options"] | {"corrective": {"generators": 10}}
    verdict = relax.check(
        corridor(), replace(result, provenance=result.provenance | {"options": options})
    )
    assert any("further than allowed" in str(violation) for violation in verdict.violations)


@pytest.mark.slow
def test_screening_at_a_result_takes_its_actions(demo):
    result = secured(demo, corrective="converters", engine="batched")
    assert len(result.actions)
    assert relax.screen(demo, at=result).secure
    assert not relax.screen(demo, at=result.state).secure


def test_rounded_taps_are_on_their_steps_and_near_the_best_of_all(demo):
    network = demo.vary_taps(ratio=(0.94, 1.06), ratio_step=0.04)
    result = relax.opf(network)
    assert relax.check(network, result)
    steps = (result.taps["ratio"].to_numpy() - 0.94) / 0.04
    assert steps == pytest.approx(np.round(steps))
    costs = []
    for ratios in product((0.94, 0.98, 1.02, 1.06), repeat=2):
        fixed = replace(demo, branches=demo.branches.replace(tap=np.r_[np.ones(9), ratios]))
        costs.append(relax.opf(fixed, bound=None).objective or np.inf)
    assert result.lower_bound <= min(costs) <= result.objective * (1 + 1e-7) <= min(costs) * 1.001


@pytest.mark.slow
@pytest.mark.parametrize("load", [1.0, 1.02])
def test_stepped_corrective_controls_stay_on_their_steps_and_never_cost_more(demo, load):
    network = demo.scale_load(load).vary_taps([4], ratio=None, shift_step_deg=1.5)
    network = network.add_switched_shunt(4, min_mvar=0, max_mvar=40, step_mvar=10)
    result = secured(network, corrective="taps,shunts")
    assert result.secure
    assert result.objective <= secured(network).objective * (1 + 1e-9)
    sizes = result.actions["control"].map({"tap_shift_deg": 1.5, "shunt_b_mvar": 10})
    steps = np.r_[result.taps["shift_deg"] / 1.5, result.shunts["b_mvar"] / 10]
    steps = np.r_[steps, (result.actions["change"] / sizes).to_numpy(float)]
    assert steps == pytest.approx(np.round(steps), abs=1e-6)


def test_a_move_that_security_forces_is_made_in_whole_steps():
    # On one line the load's voltage is too low without a capacitor, and on two too high with one.
    network = case(
        [bus(1, kind=3, vm=(1, 1)), bus(2, 50, 40, vm=(0.95, 0.972))],
        [gen(1)],
        [line(1, 2, r=0, x=0.15)] * 2,
    ).add_switched_shunt(2, min_mvar=0, max_mvar=36, step_mvar=12)
    assert not secured(network, contingencies="branches").secure
    result = secured(network, contingencies="branches", corrective="shunts")
    assert result.secure
    assert result.shunts["b_mvar"].tolist() == [0]
    assert result.actions["change"].tolist() == pytest.approx([12, 12])


def test_each_objective_is_least_in_its_own_measure(demo):
    def measures(result):
        return [
            result.generators["p_mw"].sum() - 580,
            ((result.generators["p_mw"] - demo.generators.p * 100) ** 2).sum(),
            ((100 * (result.buses["vm_pu"] - 1)) ** 2).sum(),
        ]

    results = [relax.opf(demo, objective=name) for name in ("losses", "redispatch", "voltage")]
    table = np.array([measures(result) for result in results])
    assert table.argmin(axis=0).tolist() == [0, 1, 2]
    assert [result.objective for result in results] == pytest.approx(np.diag(table), abs=1e-4)
    assert all(relax.check(demo, result) for result in results)
    assert " MW" in repr(results[0])


def test_split_poles_change_nothing_until_one_is_lost(demo, demo_opf):
    split = demo.split_poles()
    assert relax.opf(split).objective == pytest.approx(demo_opf.objective, rel=1e-6)
    pole, whole = (
        relax.screen(n, at=relax.opf(n), contingencies="converters") for n in (split, demo)
    )
    assert (
        pole.contingencies["total_violation_pu"].max()
        < whole.contingencies["total_violation_pu"].max()
    )


def test_capability_circles_bind(demo):
    network = demo.limit_apparent_power("generator", {1: 200}).limit_apparent_power(
        "converter", {3: 60}
    )
    result = relax.opf(network)
    assert np.hypot(*result.generators.loc[0, ["p_mw", "q_mvar"]]) == pytest.approx(200, abs=1e-3)
    assert result.generators["p_mw"][4] < 61
    assert not relax.check(network, relax.opf(demo).state)


def test_an_svc_follows_its_slope():
    network = case([bus(1, kind=3), bus(2, 80, 40)], [gen(1, 80)], [line(1, 2)] * 2)
    network = network.add_svc(2, min_mvar=-100, max_mvar=100, slope_pu=0.05)
    flow = relax.power_flow(network)
    current = flow.generators["q_mvar"][1] / 100 / flow.buses["vm_pu"][2]
    assert current > 0.05
    assert flow.buses["vm_pu"][1] == pytest.approx(1 - 0.05 * current)


def test_valve_limits_and_windows_hold_in_the_intact_state(demo, demo_opf):
    stations = demo.converters.replace(modulation_max=0.98, has_q_capability=True)
    network = replace(
        demo,
        converters=stations,
        generators=demo.generators.replace(window_max=[250, *[np.inf] * 4] / np.array(100)),
    )
    result = relax.opf(network)
    assert relax.check(network, result)
    assert result.lower_bound <= result.objective
    what = " ".join(v.what for v in relax.check(network, demo_opf.state).violations)
    assert "modulation index" in what
    assert "scheduled power" in what


def test_the_linearised_ac_model_is_near_a_lightly_loaded_power_flow():
    network = case(
        [bus(1, kind=3, vm=(1, 1)), bus(2, 20, 10), bus(3, 10, 5)],
        [gen(1)],
        [line(1, 2, charging=0.02), line(2, 3), line(1, 3)],
    )
    linear = relax.opf(network, form="lac")
    exact = relax.opf(network)
    assert linear.lower_bound is None
    assert linear.buses["vm_pu"].to_numpy() == pytest.approx(exact.buses["vm_pu"], abs=5e-4)
    assert linear.buses["va_deg"].to_numpy() == pytest.approx(exact.buses["va_deg"], abs=0.03)
