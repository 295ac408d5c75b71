"""The models and the checker count the same limits, loads and islands, in every state."""

from dataclasses import replace

import numpy as np
import pytest

import relax
import ucommit
from relax.bounds import unsecurable
from relax.convex.guard import STRICT, UnsoundError
from tests import odd_studies
from tests.grids import bus, case, converter, dc_branch, dc_bus, gen, line, linear
from tests.odd_grids import ODD_STATES, compare_states, drawn_grid, odd_grid
from tests.odd_studies import savable_mw
from tests.test_commitment import checked, on_table, quadratic, two_buses
from tests.test_unsecurable import feeder


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 13])
def test_every_outage_of_a_drawn_grid(seed):
    assert compare_states(drawn_grid(seed)) > 10


@pytest.mark.slow
def test_every_outage_of_a_grid_with_all_the_odd_states():
    assert compare_states(odd_grid(1, ["twins", "circle"], ODD_STATES)) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "oddities"), [(0, odd_studies.ODDITIES[:4]), (5, None), (7, None)]
)
def test_a_drawn_study_is_held_against_enumeration(seed, oddities):
    status, objective, bound, enumerated = odd_studies.examine(seed, oddities)
    assert status == "solved"
    assert bound <= objective <= enumerated * 1.005


def bare_station(ratings=(60, 0)):
    """A far load needs the link to keep 1.01 pu, which only the link's own station requires."""
    bare = {"transformer": 0, "reactor": 0, "filter": 0, "Vmmin": 1.01, "Vmmax": 1.1}
    return case(
        [bus(1, kind=3, vm=(0.9, 1.04)), bus(2, 15, 5, 2, vm=(0.9, 1.04)), bus(3, 95, 12)],
        [gen(1), gen(2), gen(3, p_range=(0, 100), q_range=(0, 0))],
        [line(1, 2), *(line(k + 1, 3, r=0.09, x=0.2, rating=own) for k, own in enumerate(ratings))],
        [linear(11), linear(13), linear(70)],
        busdc=[dc_bus(1), dc_bus(2)],
        convdc=[converter(1, 1, type_dc=2), converter(2, 3, **bare)],
        branchdc=[dc_branch(1, 2)],
    )


LOST_STATION = {"contingencies": [relax.Outage.of("converter", 2)], "workers": 1}


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["penalise", "set-aside"])
def test_the_voltage_limits_of_a_station_go_with_it(mode):
    network = bare_station()
    witness = relax.screen(network, at=relax.opf(network.set_prices({1: 14})), **LOST_STATION)
    assert witness.secure
    assert witness.contingencies["vm_min_pu"].item() < 1.0
    result = relax.scopf(network, unsecurable=mode, **LOST_STATION)
    assert result.secure
    assert not result.contingencies["unsecurable"].any()
    assert result.lower_bound <= result.objective <= witness.objective * (1 + 1e-4)
    assert relax.check(network, result).bound_verified


def test_a_station_that_leaves_its_bus_no_emergency_voltage_is_refused():
    network = bare_station()
    network = replace(network, buses=network.buses.replace(margin_above=[0, 0, -0.1]))
    assert relax.opf(network).ac_feasible
    with pytest.raises(relax.InputError, match="bus 3: its emergency voltage range excludes"):
        relax.scopf(network)


def test_a_proof_that_the_guard_rejects_is_gone_from_the_result(monkeypatch):
    monkeypatch.delenv(STRICT)
    outages = [relax.Outage.of("branch", 1)]
    assert relax.scopf(feeder(10), contingencies=outages).contingencies["unsecurable"].all()

    def objection(*_):
        raise UnsoundError("a fault that was put in")

    monkeypatch.setattr(unsecurable, "_guard", objection)
    result = relax.scopf(feeder(10), contingencies=outages)
    assert any("a fault that was put in" in note for note in result.notes)
    assert not result.contingencies[["unsecurable", "least_penalty"]].any(axis=None)
    assert not result.certificate.proofs.get("outages")


def island(minimum):
    """Bus 3 is an island with a unit of its own, and has load only in the first hour."""
    network = case(
        [bus(1, kind=3), bus(2, 50, 5), bus(3, 20, 2, kind=3)],
        [gen(1), gen(3, p_range=(minimum, 50))],
        [line(1, 2, r=0)],
        [quadratic(0, 10, 0), quadratic(0, 20, 700)],
    )
    return ucommit.load(network, load={"hour": [1, 2, 3], "bus_3": [1, 0, 0]})


@pytest.mark.parametrize("minimum", [0, 5])
def test_an_island_goes_dark_while_it_has_no_load(minimum):
    result = checked(island(minimum))
    assert on_table(result)[:, 1].tolist() == [True, False, False]
    assert result.objective == pytest.approx(3 * 500 + 400 + 700, rel=1e-5)
    assert result.objective * 0.997 <= result.lower_bound <= result.objective


def test_a_whole_grid_goes_dark_in_an_hour_with_no_load():
    network = two_buses([gen(1, p_range=(10, 200))], [quadratic(0, 10, 300)])
    result = checked(ucommit.load(network, load=[1.0, 0.0, 1.0]))
    assert on_table(result).ravel().tolist() == [True, False, True]
    assert result.lower_bound <= result.objective


def bound_and_witness(network, **security):
    """Return the N-1 bound of one hour, and the checked objective with the second unit off."""
    result = checked(ucommit.load(network, load=[1.0]), n_1=True, **security)
    alone = network.switch_off("generator", 2)
    witness = relax.screen(alone, at=relax.scopf(alone, bound=None, **security), **security)
    assert relax.check(alone, witness)
    return result.lower_bound, witness.objective + 5000 * savable_mw(witness, network)


def test_the_load_of_a_bus_that_is_out_of_service_is_not_charged_for():
    network = case(
        [bus(1, kind=3), bus(2, 70, 8), bus(3, 120, kind=4)],
        [gen(1, p_range=(0, 160)), gen(2, p_range=(0, 25))],
        [line(1, 2)] * 2,
        [quadratic(0, 25, 80), quadratic(0, 12, 40)],
    )
    bound, witness = bound_and_witness(network, contingencies="generators")
    assert bound <= witness


def test_an_idle_unit_is_not_charged_for_its_own_outage():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(0, 200)), gen(1, p_range=(0, 200))]
    network = two_buses(units, [quadratic(0, 10, 0), quadratic(0, 50, 900), quadratic(0, 11, 0)])
    # After any outage, the first bus is to be below a voltage that it must be above before it.
    buses = network.buses.replace(vm_min=[1.0, 0.9], margin_above=[-0.11, 0], margin_below=0.1)
    bound, witness = bound_and_witness(replace(network, buses=buses), contingencies="generators")
    assert bound <= witness


def test_a_penalty_beyond_a_billion_does_not_make_a_schedule_infeasible():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(0, 10))]
    network = two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], rating=60)
    study = ucommit.load(network, load=[1.0])
    result = checked(study, n_1=True, contingencies="branches", penalty=1e8)
    assert result.lower_bound <= result.objective
    assert result.penalty > 1e9


def link(**changes):
    """A link whose first station holds the dc voltage, beside an ac line."""
    return case(
        [bus(1, kind=3), bus(2, 80, 10)],
        [gen(1), gen(2)],
        [line(1, 2, r=0.05)] * 2,
        busdc=[dc_bus(1), dc_bus(2)],
        convdc=[converter(1, 1, type_dc=2), converter(2, 2, **changes)],
        branchdc=[dc_branch(1, 2)],
    )


def test_a_held_dc_voltage_may_not_drift_for_the_checker_either():
    network = link()
    outage = relax.Outage.of("branch", 1)
    dispatch = relax.opf(network, bound=None)
    screened = relax.screen(network, at=dispatch, contingencies=[outage])
    state = screened.states[outage.name]
    assert state["dc_vm_pu"][0] == pytest.approx(dispatch.dc_buses["vm_pu"][0], abs=1e-7)
    drifted = {outage.name: state | {"dc_vm_pu": state["dc_vm_pu"] - 0.01}}
    verdict = relax.check(network, replace(screened, states=drifted))
    assert any("voltage" in str(own) and "dc bus 1" in str(own) for own in verdict.violations)


def test_a_corrective_set_point_stays_within_its_limits_for_the_checker_too():
    network = link(Pacmax=30, Pacmin=-30)
    outage = relax.Outage.of("branch", 1)
    result = relax.scopf(network, contingencies=[outage], corrective="converters", bound=None)
    held = result.converters["p_mw"][1]
    move = {"contingency": outage.name, "control": "converter_p_mw", "element": 2}
    actions = relax.extension.make_table("actions", [move | {"change": np.copysign(31, held)}])
    verdict = relax.check(network, replace(result, actions=actions))
    assert "converter 2: set point" in " ".join(map(str, verdict.violations))


def test_units_on_one_bus_need_not_share_reactive_power_equally_inside_their_circles():
    units = [gen(1), *[gen(2, p_range=(0, 60), q_range=(-50, 50))] * 2]
    network = case(
        [bus(1, kind=3), bus(2, 130, 70, kind=2)], units, [line(1, 2, x=0.3, rating=70)] * 2
    ).limit_apparent_power("generator", {2: 61})
    assert compare_states(network) >= 4
