"""The cuts that outages give the commitment, against power flows and checked schedules."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf

import relax
import ucommit
from relax.extension import limited_scopf, make_table
from tests.grids import as_ppc, bus, case, gen, line, read, text
from tests.test_commitment import quadratic
from ucommit.blackouts import with_blackouts
from ucommit.model.adequacy import Adequacy
from ucommit.model.dc_outages import DcOutages
from ucommit.model.fleet import Fleet
from ucommit.model.injections import Injections
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.model.rounding import separate_violations
from ucommit.model.violation_cuts import ViolationCut, ViolationCuts
from ucommit.outages import Outages

NO_DEVICES = np.zeros((1, 0))


def ring(shift=0):
    """Three buses in a ring, and a fourth on a spur. Each has a unit."""
    return text(
        [bus(1, kind=3), bus(2, 60, 25, vm=(0.97, 1.05)), bus(3, 70, 20), bus(4, 25, 5)],
        [
            gen(1, p_range=(20, 220), q_range=(-60, 90), apf=2),
            gen(2, p_range=(5, 50), q_range=(-10, 15), apf=1),
            gen(3, p_range=(10, 90), q_range=(-20, 30), apf=1),
            gen(4, p_range=(5, 20), q_range=(-10, 10), apf=1),
        ],
        [
            line(1, 2, rating=130, rate_c=130),
            line(1, 3, x=0.15, rating=130, rate_c=130, tap=1, shift=shift),
            line(2, 3, x=0.08, rating=60, rate_c=60),
            line(3, 4),
        ],
        [quadratic(0, price, 100) for price in (10, 30, 20, 40)],
    )


def injections_of(study):
    return Injections(study, Fleet.of(study))


def running(network, on):
    return replace(network, generators=network.generators.replace(in_service=np.array(on)))


def test_the_rows_of_the_dc_model_are_the_flows_of_a_dc_power_flow():
    source = ring(shift=4)
    study = ucommit.load(read(source), load=[1.0])
    injections = injections_of(study)
    p = np.array([[1.55, 0, 0, 0]])
    point = injections.points(p > 0, p, NO_DEVICES, NO_DEVICES)
    cuts = DcOutages(injections, Outages(study, "branches", None))(point)
    assert {cut.outage for cut in cuts} == {"branch 1", "branch 2"}
    for name in {cut.outage for cut in cuts}:
        data = as_ppc(source)
        data["branch"][int(name[-1]) - 1, 10] = 0
        flows = rundcpf(data, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"][:3, 13]
        overloads = np.abs(flows) - [130, 130, 60]
        for cut in (cut for cut in cuts if cut.outage == name):
            assert np.isclose(overloads, 100 * (cut.constant + cut.slopes @ point[0])).any()


def test_the_slopes_of_a_dispatch_foretell_what_a_small_idle_unit_gives():
    network = read(ring()).scale_load(0.7)
    network = replace(network, buses=network.buses.replace(vm_max=[1.02, 1.1, 1.1, 1.1]))
    share = 0.01
    units = network.generators
    scale = np.array([1, share, 1, 1])
    names = ("p_min", "p_max", "q_min", "q_max", "participation")
    network = replace(
        network, generators=units.replace(**{k: scale * getattr(units, k) for k in names})
    )
    alone = running(network, [True, False, False, False])
    outage = [relax.Outage.of("branch", 1)]
    found = limited_scopf(
        alone,
        np.zeros(4),
        np.inf,
        [relax.opf(alone, bound=None).state],
        make_table("actions"),
        outage,
        (),
        ucommit.Settings().hourly,
    )

    def lowest_voltage(grid, state):
        after = relax.screen(grid, at=state, contingencies=outage).states["branch 1"]
        return after["vm_pu"][1]

    # The unit is told to hold a voltage that it cannot reach, so it gives all that it can.
    state = found.result.state
    output = share * 0.3
    started = state | {"generator_p_mw": state["generator_p_mw"] + [0, 100 * output, 0, 0]}
    gained = lowest_voltage(running(network, [True, True, False, False]), started)
    gained -= lowest_voltage(alone, state)
    cuts = found.cuts
    foretold = -(cuts.by_commitment[:, 1] + output * cuts.by_output[:, 1])[~cuts.is_flow]
    assert gained > 1e-4
    assert np.isclose(foretold, gained, rtol=0.02).any()


@pytest.fixture(scope="module")
def exact_points():
    """A study, and each feasible commitment's dispatch with what its outages violate."""
    study = ucommit.load(read(ring()), load=[1.0])
    injections = injections_of(study)
    outages = Outages(study, None, None)
    points = []
    for others in product([False, True], repeat=3):
        network = running(study.network, [True, *others])
        if not (dispatch := relax.opf(network, bound=None)).ac_feasible:
            continue
        table = with_blackouts(
            relax.screen(network, at=dispatch).contingencies, outages, 0, network
        )
        p = dispatch.generators["p_mw"].to_numpy()[None] / 100
        point = injections.points(network.generators.in_service[None], p, NO_DEVICES, NO_DEVICES)
        points.append(
            (point[0], dict(zip(table["name"], table["total_violation_pu"], strict=True)))
        )
    assert len(points) >= 6
    return injections, outages, points


@pytest.mark.parametrize("form", ["soc", "sdp"])
def test_no_proven_cut_overstates_a_checked_violation(exact_points, form):
    injections, outages, points = exact_points
    pool = ViolationCuts(injections)
    pool.add(Adequacy(injections, outages)(points[0][0][None]))
    relaxed = RelaxedOutages(injections, outages, budget=10 * outages.price)
    for name in filter(lambda name: relaxed.hours_of(name)[0], outages.by_name):
        for point, _ in points[:3]:
            pool.add([relaxed.cut(name, form, point, points[-1][0], 60)])
    pool._life[:] = 1
    rounded = separate_violations(pool, np.array([[1, 0.3, 0.4, 0.7]]))
    pool.add(rounded)

    assert rounded and {"generator 1", "branch 4", "branch 1"} <= set(pool.outages)
    proved = 0.0
    for point, violations in points:
        least = pool.proven_violations(point[None])
        assert all(own <= violations.get(name, 0) + 1e-6 for (_, name), own in least.items())
        proved += sum(least.values())
    assert proved > 0.3 * sum(min(own, 1) for _, known in points for own in known.values())


def proved_and_checked(network, contingencies, prices):
    """Each outage's violation at a dispatch, by a cut made there and by the checker."""
    study = ucommit.load(network, load=[1.0])
    injections = injections_of(study)
    outages = Outages(study, contingencies, None)
    relaxed = RelaxedOutages(injections, outages, budget=10 * outages.price)
    dispatch = relax.opf(network.set_prices(prices), bound=None)
    table = relax.screen(network, at=dispatch, contingencies=contingencies).contingencies
    p = dispatch.generators["p_mw"].to_numpy()[None] / 100
    point = injections.points(np.ones_like(p), p, NO_DEVICES, NO_DEVICES)[0]
    found = {}
    for name, checked in zip(table["name"], table["total_violation_pu"], strict=True):
        if relaxed.hours_of(name)[0]:
            cut = relaxed.cut(name, "soc", point, point, 60)
            found[name] = (cut.constant + cut.slopes @ point, checked)
    return found


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_two_islands", [False, True])
def test_the_rule_of_agc_holds_at_exact_points(demo, has_two_islands, seed):
    network = demo if has_two_islands else read(ring())
    prices = np.random.default_rng(seed).uniform(10, 50, len(network.generators))
    found = proved_and_checked(network, "all", dict(enumerate(prices, 1)))
    assert len(found) > 5
    assert all(proved <= checked + 1e-6 for proved, checked in found.values())


def test_a_relaxed_state_cannot_redispatch_an_overload_away():
    found = proved_and_checked(read(ring()), "branches", {1: 10, 2: 30, 3: 20, 4: 40})
    proved, checked = found["branch 1"]
    assert 0.5 * checked < proved <= checked and checked > 0.05


def test_a_local_cut_gives_way_to_a_dispatch_and_a_proven_one_does_not():
    network = case([bus(1, 50, kind=3)], [gen(1)], [], [quadratic(0, 10, 0)])
    injections = injections_of(ucommit.load(network, load=[1.0, 1.0]))
    pool = ViolationCuts(injections)
    flat = np.zeros(injections.point_size)
    both = np.ones(2, bool)
    pool.add([ViolationCut("a", 0.3, flat, both, 0), ViolationCut("a", 0.1, flat, both, proof={})])
    for hour in (0, 1):
        pool.observe(hour, flat, {"a": 0.2})
    assert pool.constants == pytest.approx(np.array([[0.2, 0.1], [-np.inf, 0.1]]))


def test_a_local_cut_that_is_found_during_the_bound_has_no_weight():
    study = ucommit.load("demo")
    pool = ViolationCuts(Injections(study, Fleet.of(study)))
    slopes = np.zeros(pool.injections.point_size)
    local = ViolationCut("branch 1", 1.0, slopes, np.ones(study.hours, bool))
    pool.add([local])
    pool.keep_to_proofs()
    pool.add([local, replace(local, proof={})])
    assert pool.weights.tolist() == [0, 0, 1]
