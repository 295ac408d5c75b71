"""Multipliers and the parts of prices, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import relax
from tests.test_workbench import corridor

PARTS = ["price_energy", "price_losses", "price_congestion"]


def slope(network, table, column, row, step, solve=relax.opf):
    """Return the derivative of the optimum by one entry, which is in per unit."""

    def cost(change):
        own = getattr(network, table)
        values = getattr(own, column) + change * (np.arange(len(own)) == row)
        return solve(replace(network, **{table: own.replace(**{column: values})}), bound=None)

    return (cost(step).objective - cost(-step).objective) / (2 * step)


@pytest.mark.parametrize(
    ("table", "column", "limit", "sign", "per"),
    [
        ("branches", "multiplier", "rating", -1, 100),
        ("buses", "vm_multiplier", "vm_max", -1, 1),
        ("buses", "reactive_price", "q_load", 1, 100),
    ],
)
def test_a_multiplier_of_the_ac_grid_is_the_slope_of_the_cost(table, column, limit, sign, per):
    network = relax.load("pglib:case30_ieee")
    values = getattr(relax.opf(network, bound=None), table)[column]
    row = values.argmax()
    assert values[row] > 0.1
    assert values[row] == pytest.approx(sign * slope(network, table, limit, row, 1e-4) / per, 2e-3)


@pytest.mark.parametrize(
    ("table", "column", "limit", "size", "per"),
    [
        ("converters", "p_multiplier", "p_max", 0.1, 100),
        ("converters", "current_multiplier", "current_max", 0.1, 1),
        ("dc_branches", "multiplier", "rating", 0.1, 100),
    ],
)
def test_a_multiplier_of_a_link_is_the_slope_of_the_cost(table, column, limit, size, per):
    network = relax.load("pglib:case5_pjm").add_hvdc_link(5, 4, rating_mw=40)
    own = getattr(network, table)
    values = np.r_[size, getattr(own, limit)[1:]]
    network = replace(network, **{table: own.replace(**{limit: values})})
    found = getattr(relax.opf(network, bound=None), table)[column][0]
    assert found > 1
    assert found == pytest.approx(-slope(network, table, limit, 0, 1e-4) / per, 2e-3)


def test_the_parts_of_a_price_add_up(demo_opf):
    for table in (demo_opf.buses, demo_opf.dc_buses):
        assert table[PARTS].sum(axis=1).to_numpy() == pytest.approx(table["price"], abs=1e-3)


def test_the_part_for_losses_is_that_of_the_power_flow():
    network = relax.load("matpower:case9")
    result = relax.opf(network, bound=None)
    changes = [relax.Outage(str(mw), (), load_changes=((5, mw, 0),)) for mw in (0.1, -0.1)]
    states = relax.screen(network, at=result, contingencies=changes).states
    more = (sum(states["0.1"]["generator_p_mw"]) - sum(states["-0.1"]["generator_p_mw"])) / 0.2
    row = result.buses.iloc[4]
    assert row["price_losses"] / row["price_energy"] == pytest.approx(more - 1, rel=0.01)
    assert abs(row["price_congestion"]) < 0.05


@pytest.mark.parametrize("unsecurable", ["penalise", "set-aside"])
def test_security_is_priced_in_both_modes(unsecurable):
    network = corridor()

    def solve(own, bound=None):
        outages = [relax.Outage.of("branch", 1)]
        return relax.scopf(own, contingencies=outages, unsecurable=unsecurable, bound=bound)

    result = solve(network)
    saved = -slope(network, "branches", "emergency_rating", 1, 0.01, solve) / 100
    assert result.contingencies["shadow_price"][0] == pytest.approx(saved, rel=0.02)

    prices = result.buses.set_index("id")
    apart = prices.loc[2] - prices.loc[1]
    assert prices["price"][2] == pytest.approx(50, abs=0.1)
    assert apart["price_security"] == pytest.approx(40, abs=1)
    assert apart["price_congestion"] == pytest.approx(0, abs=0.5)


def test_outages_and_buses_keep_their_prices_after_a_warm_start():
    outages = [relax.Outage.of("branch", k) for k in (1, 2, 4, 5, 7)]
    cold = relax.scopf("pglib:case30_as", contingencies=outages, bound=None)
    warm = relax.scopf("pglib:case30_as", contingencies=outages, bound=None, warm_start=cold)
    prices = [own.contingencies["shadow_price"].sum() for own in (cold, warm)]
    assert prices[0] > 0.1
    assert prices[1] == pytest.approx(prices[0], rel=0.05)
    for column in ("price", "price_security"):
        assert warm.buses[column].tolist() == pytest.approx(cold.buses[column].tolist(), abs=0.02)


def test_outages_that_are_set_aside_leave_no_trace_in_the_prices():
    options = {"unsecurable": "set-aside", "bound": None}
    cold = relax.scopf("pglib:case5_pjm", **options)
    # The point that chooses the outages is so good here that no later step replaces it.
    warm = relax.scopf("pglib:case5_pjm", warm_start=cold, **options)
    assert warm.buses["price"].tolist() == pytest.approx(cold.buses["price"].tolist(), abs=0.5)
    assert not warm.contingencies.query("set_aside")["shadow_price"].any()
