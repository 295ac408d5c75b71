"""The proof that no dispatch secures an outage, against hand calculation and secure dispatches."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relax
from relax.circuit.expansion import expand
from relax.convex.relaxations.sdp import Sdp
from relax.convex.relaxations.soc import Soc
from relax.convex.security.subnetwork import UNSECURABLE_MISMATCH, LocalSubnetwork
from relax.convex.solver import Solver
from relax.io.contingencies import select_outages
from tests.grids import bus, case, gen, line, random_grid


def feeder(local_mw):
    """A load of 100 MW, with a unit of its own, at the end of two 60 MW lines and a long spur."""
    return case(
        [bus(1, kind=3), bus(2), bus(3), bus(4), bus(5, 100, 0)],
        [gen(1), gen(5, p_range=(0, local_mw))],
        [line(4, 5, r=0.0001, x=0.01, rating=60)] * 2
        + [line(k, k + 1, r=0.0001, x=0.01) for k in (1, 2, 3)],
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("nodes", [2, 150])
def test_a_load_beyond_its_last_line_is_named_and_priced(nodes, tmp_path):
    settings = relax.Settings(proof=relax.ProofSettings(subnetwork_nodes=nodes))
    outages = [relax.Outage.of("branch", k) for k in (1, 2)]
    result = relax.scopf(feeder(10), contingencies=outages, workers=1, settings=settings)
    table = result.contingencies
    assert table["unsecurable"].all()
    # 90 MW must cross a line of 60.
    assert table["least_penalty"].tolist() == pytest.approx([30 * 5000] * 2, rel=0.01)
    assert (table["least_penalty"] <= table["penalty"]).all()
    assert 0 <= result.gap_percent < 1
    assert "no dispatch secures 2 of them" in str(result)
    result.save(tmp_path)
    assert relax.load_result(tmp_path).contingencies.equals(table)
    verdict = relax.check(feeder(10), tmp_path)
    assert (
        verdict.bound_verified and verdict.unsecurable_verified and verdict.least_penalty_verified
    )


@pytest.mark.slow
def test_only_the_sdp_knows_how_flow_divides_in_a_mesh():
    direct = {"r": 0.0001, "x": 0.01, "rating": 50}
    detour = {"r": 0.0001, "x": 0.01}
    lines = [line(1, 3, **direct)] * 2 + [line(1, 2, **detour), line(2, 3, **detour)]
    network = case([bus(1, kind=3), bus(2), bus(3, 100, 0)], [gen(1)], lines)
    soc, sdp = (
        relax.scopf(network, contingencies=[relax.Outage.of("branch", 1)], bound=bound, workers=1)
        for bound in ("soc", "sdp")
    )
    assert not soc.contingencies["unsecurable"].any()
    assert sdp.contingencies["unsecurable"].all()
    # Two thirds of 100 MW take the direct line, which is rated 50.
    assert sdp.contingencies["least_penalty"][0] == pytest.approx((200 / 3 - 50) * 5000, rel=0.02)
    assert sdp.contingencies["least_penalty"][0] <= sdp.lower_bound <= sdp.objective


def test_an_outage_that_is_only_dear_to_secure_is_not_named():
    outages = [relax.Outage.of("branch", 1)]
    result = relax.scopf(feeder(41), contingencies=outages, penalty=0.01)
    assert not result.secure
    assert not result.contingencies["unsecurable"].any()
    assert result.lower_bound <= result.objective


@pytest.mark.slow
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000), nodes=st.sampled_from([2, 4, 150]), sdp=st.booleans())
def test_no_proof_contradicts_a_checked_state(seed, nodes, sdp):
    network = random_grid(seed).scale_ratings(0.6)
    checked = relax.screen(network, workers=1).contingencies
    outages = select_outages(network, "all")[0]
    relaxation = Sdp() if sdp else Soc()
    for outage, row in list(zip(outages, checked.itertuples(), strict=True))[seed % 4 :: 4]:
        subnetwork = LocalSubnetwork.around(expand(network), outage, nodes)
        mismatch = subnetwork.least_mismatch(relaxation).answer(Solver()).value
        assert row.status != "secure" or mismatch <= UNSECURABLE_MISMATCH
        generous = 2 * row.total_violation_pu + 0.01
        least = subnetwork.least_violation(relaxation, generous).answer(Solver()).value
        assert least <= row.total_violation_pu + 1e-6
