"""Changes of load as contingencies, and lists of double outages."""

from dataclasses import replace

import pytest

import relax
from tests.test_workbench import corridor


def with_one_responding(network):
    return replace(network, generators=network.generators.replace(participation=[1.0, 0.0]))


@pytest.mark.parametrize("method", ["benders", "direct"])
@pytest.mark.parametrize(("lost", "through"), [((), 120), ((("branch", 1),), 60)])
def test_the_dispatch_leaves_room_for_a_fall_of_the_wind(method, lost, through):
    network = with_one_responding(corridor())
    fall = relax.Outage("the wind falls", lost, load_changes=((2, 30.0, 0.0),))
    result = relax.scopf(network, contingencies=[fall], method=method)
    assert result.secure
    assert result.generators["p_mw"][0] == pytest.approx(through - 30, abs=1.0)
    assert result.gap_percent < 2
    assert relax.check(network, result).bound_verified


def test_a_probability_weighs_the_cost_of_the_redispatch():
    network = with_one_responding(corridor())
    outputs = []
    for probability in (0.01, 1.0):
        fall = relax.Outage("fall", (), probability, ((2, 30.0, 0.0),))
        options = {"corrective": "generators", "redispatch_price": 60, "bound": None}
        outputs.append(relax.scopf(network, contingencies=[fall], **options).generators["p_mw"][0])
    assert outputs == pytest.approx([110.6, 90], abs=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["demo", "pglib:case14_ieee", "pglib:case24_ieee_rts"])
def test_the_bound_holds_with_changes_of_load(case):
    network = relax.load(case)
    largest = network.buses.id[network.buses.p_load.argsort()[-2:]].tolist()
    changes = [
        relax.Outage(f"{mw} MW at {bus}, {lost}", lost, load_changes=((bus, mw, mw / 5),))
        for bus in largest
        for mw in (25.0, -40.0)
        for lost in ((), (("branch", 3),))
    ]
    result = relax.scopf(network, contingencies=changes, unsecurable="set-aside")
    assert not any("fault" in note for note in result.notes)
    assert relax.check(network, result).bound_verified


def test_a_method_that_cannot_change_the_load_says_so():
    fall = relax.Outage("fall", (), load_changes=((2, 30.0, 0.0),))
    with pytest.raises(relax.InputError, match="change of load needs"):
        relax.scopf(corridor(), contingencies=[fall], method="ptdf")


def test_the_double_outages_are_all_pairs_or_those_that_are_near():
    network = relax.load("matpower:case9")
    assert [len(relax.n_2(network, within=k)) for k in (None, 0, 9)] == [36, 12, 36]
    pair = relax.n_2(network, within=0)[0]
    assert (pair.name, pair.elements) == ("branch 1 + branch 2", (("branch", 1), ("branch", 2)))
    assert len(relax.screen(network, contingencies=relax.n_2(network)).contingencies) == 36
