"""The relaxed security-constrained problem as a public model."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import relax
from relax import InputError, Outage

OUTAGES = [Outage("line", (("branch", 4),)), Outage("unit", (("generator", 2),))]


@pytest.fixture(scope="module")
def dispatch(demo):
    return relax.scopf(demo, contingencies=OUTAGES, bound=None)


@pytest.fixture(scope="module")
def block(demo, dispatch):
    return relax.formulate(demo, "soc", contingencies=OUTAGES, at=dispatch)


@pytest.mark.slow
def test_the_bound_rises_with_the_rules_and_their_tightening(demo, demo_opf, dispatch, block):
    blocks = [block.without("AGC", "voltage control", "droop"), block, block.tighten()]
    results = [own.solve() for own in blocks]
    off, on, tightened = (result.lower_bound for result in results)
    assert demo_opf.lower_bound - 0.01 <= off < on < tightened <= dispatch.objective
    assert block.solve().lower_bound == pytest.approx(on)
    for result in results:
        assert result.gap_percent is None
        assert relax.check(demo, result).bound_verified
    raised = replace(results[0], lower_bound=on)
    assert relax.check(demo, raised).bound_verified is False


def test_each_state_has_its_variables_and_its_distance_from_the_rule(block, tmp_path):
    result = block.solve()
    assert list(block.states) == result.tightness["states"].contingency.tolist() == ["line", "unit"]
    assert block.states["line"].p_from.value[3] == pytest.approx(0)
    state = block.states["unit"]
    assert state.generator_p.value[1] == 0
    pushed = state.scheduled.value + state.share * state.delta.value[state.group]
    distance = 100 * np.abs(state.responded.value - pushed.clip(state.least, state.most))
    table = result.tightness["agc"].query("contingency == 'unit'")
    assert table.distance_mw.to_numpy() == pytest.approx(distance)
    assert "generator 2" not in set(table.element)
    result.save(tmp_path)
    assert len(relax.load_result(tmp_path).tightness["agc"]) == len(result.tightness["agc"])


def test_a_family_is_replaced_by_ones_own(block):
    linear = [
        own.responded == own.scheduled + cp.multiply(own.share, own.delta[own.group])
        for own in block.states.values()
    ]
    result = block.replace("AGC", *linear).solve()
    assert result.lower_bound is None
    assert result.conditional_bound["value"] >= block.without("AGC").solve().lower_bound
    assert result.tightness["agc"].distance_mw.max() < 1e-3
    assert not any(name.startswith("AGC") for name in block.without("agc").families)


@pytest.mark.slow
def test_the_sdp_bounds_it_too_and_finds_its_own_dispatch(demo, dispatch, block):
    result = relax.formulate(demo, "sdp", contingencies=OUTAGES).solve()
    assert block.solve().lower_bound < result.lower_bound <= dispatch.objective
    assert "max_eigenvalue_ratio" in result.tightness["states"]


def test_what_makes_no_sense_is_refused(demo, block):
    with pytest.raises(InputError, match="no family 'AGB'"):
        block.without("AGB")
    with pytest.raises(InputError, match="Tighten first"):
        block.add(block.w <= 2).tighten()
    with pytest.raises(InputError, match="form must be"):
        relax.formulate(demo, "dc", contingencies=OUTAGES)
    with pytest.raises(InputError, match="not feasible"):
        relax.formulate(demo, contingencies=OUTAGES, at=relax.opf(demo, form="soc"))
    with pytest.raises(InputError, match="intact grid"):
        relax.scopf(demo, master=block)
