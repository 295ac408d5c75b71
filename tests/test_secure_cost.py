"""The bound on the cost of being secure, against hand calculation and the checker."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relax
from relax.convex.lifting import LiftedPoint
from relax.convex.relaxations.soc import Soc
from relax.results.certificate import Certificate
from tests.grids import bus, case, gen, line
from tests.odd_grids import Sample
from tests.test_secure_bound import corridor
from tests.test_unsecurable import feeder

FIRST = {"contingencies": [relax.Outage.of("branch", 1)]}
BY_CUTS = relax.ProofSettings(explicit_up_to_nodes=0, narrow_up_to_nodes=0)


def barely_secure(overload_mw=0.09):
    """A load of 50 MW behind two lines, of which one alone is overloaded by under 0.1 MW."""
    return case(
        [bus(1, kind=3), bus(2, 50, 0)],
        [gen(1)],
        [line(1, 2, r=1e-5, x=1e-3, rating=50 - overload_mw)] * 2,
    )


@pytest.fixture(scope="module")
def barely():
    return relax.scopf(barely_secure(), bound="soc", **FIRST)


def test_it_lies_below_a_cost_that_the_lower_bound_exceeds(barely):
    assert barely.secure
    assert barely.cost == pytest.approx(500, abs=0.01)
    assert barely.lower_bound == pytest.approx(500 + 0.09 * 5000, rel=0.01)
    assert 499.9 < barely.secure_cost_bound <= barely.cost
    assert relax.check(barely_secure(), barely).secure_cost_bound_verified
    assert f"Secure cost  at least {barely.secure_cost_bound:.6g} $/h" in repr(barely)


@pytest.mark.parametrize(("proof", "share"), [(relax.ProofSettings(), 0.997), (BY_CUTS, 0.98)])
def test_it_is_the_cost_of_using_the_whole_tolerance(proof, share, tmp_path):
    """Each MW that the cheap unit sends beyond the rating saves 10 $/h."""
    result = relax.scopf(corridor(), settings=relax.Settings(bound="soc", proof=proof), **FIRST)
    stretched = relax.scopf(corridor(), overload_tolerance=100 * 0.099 / 60, bound=None, **FIRST)
    assert relax.screen(corridor(), at=stretched, **FIRST).secure
    assert share * stretched.cost < result.secure_cost_bound <= stretched.cost < result.cost - 0.9
    result.save(tmp_path)
    assert relax.load_result(tmp_path).secure_cost_bound == result.secure_cost_bound
    assert relax.check(corridor(), tmp_path).secure_cost_bound_verified


def test_the_proof_of_the_lower_bound_does_not_pass_for_it(barely):
    proofs = barely.certificate.proofs
    states = {
        key: own for key, own in proofs["lower_bound"]["states"].items() if key != "tolerance"
    }
    for forged in (proofs["lower_bound"], proofs["lower_bound"] | {"states": states}):
        certificate = Certificate({**proofs, "secure_cost_bound": forged})
        false = replace(barely, secure_cost_bound=barely.lower_bound, certificate=certificate)
        verdict = relax.check(barely_secure(), false)
        assert (verdict.passed, verdict.secure_cost_bound_verified) == (False, False)


def test_there_is_none_where_no_dispatch_is_secure():
    result = relax.scopf(feeder(10), bound="soc", **FIRST)
    assert result.contingencies["unsecurable"].all()
    assert result.secure_cost_bound is None


@settings(max_examples=5)
@given(st.floats(0.0, 0.3))
def test_a_state_is_charged_only_for_what_exceeds_the_tolerance(overload_mw):
    sample = Sample.of(barely_secure(overload_mw), 0, penalty=5000.0)
    ranges = sample.states("soc", 3000.0).ranges
    ranges.join(0)
    built = ranges.tolerant().build(Soc())
    point = sample.guard.points([0])[0]
    lifted = LiftedPoint(built.model, point)
    assert not lifted.breaches()
    charged = lifted.objective(built.objective * built.scale)
    assert charged == pytest.approx(500 + 5000 * max(overload_mw - 0.1, 0), abs=3)
