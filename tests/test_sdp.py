from itertools import combinations

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import relax
from relax.convex.penalties import trace_weight
from relax.convex.relaxations.chordal import capped, chordal_extension
from tests.grids import bus, case, gen, line, linear, random_grid


@given(
    st.sets(
        st.tuples(st.integers(0, 11), st.integers(0, 11)).filter(lambda e: e[0] < e[1]), min_size=1
    )
)
def test_cliques_are_the_maximal_ones_of_a_chordal_graph(edges):
    first, second = np.array(sorted(edges)).T
    extension = chordal_extension(12, first, second, np.ones(len(edges)))
    filled = {edge for clique in extension.cliques for edge in combinations(sorted(clique), 2)}
    assert edges <= filled == extension.distance.keys()
    assert not any(
        set(a) <= set(b) or set(b) <= set(a) for a, b in combinations(extension.cliques, 2)
    )
    # A graph is chordal exactly when nodes whose neighbours are all joined can be peeled off.
    left = set(range(12))
    while left:
        around = {k: sorted(j for j in left if (min(j, k), max(j, k)) in filled) for k in left}
        left.remove(next(k for k in left if set(combinations(around[k], 2)) <= filled))
    blocks = capped(extension, 4)
    assert max(map(len, blocks)) <= 4
    assert {edge for block in blocks for edge in combinations(sorted(block), 2)} == filled


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["demo", "pglib:case14_ieee__sad", "pglib:case5_3_he", 4, 5])
def test_chordal_equals_dense(name):
    network = relax.load(name) if isinstance(name, str) else random_grid(name)
    chordal, dense = (relax.opf(network, form="sdp", dense=dense) for dense in (False, True))
    assert chordal.lower_bound == pytest.approx(dense.lower_bound, rel=2e-5)
    assert dense.tightness["cliques"]["size"].max() > chordal.tightness["cliques"]["size"].max()


def test_chordal_equals_dense_with_islands_and_negative_generation():
    buses = [bus(k, 30 * (k % 2), 5, kind=3 if k in (1, 5) else 1) for k in range(1, 8)]
    rings = [
        line(a, b, rating=45) for a, b in ((1, 2), (2, 3), (3, 4), (4, 1), (5, 6), (6, 7), (7, 5))
    ]
    network = case(
        buses,
        [gen(1), gen(3, p_range=(-80, 20)), gen(6)],
        rings,
        [linear(10), linear(40), linear(20)],
    )
    chordal, dense = (relax.opf(network, bound="sdp", dense=dense) for dense in (False, True))
    assert chordal.generators.p_mw[1] < 0
    assert chordal.lower_bound == pytest.approx(dense.lower_bound, abs=0.05)
    assert chordal.lower_bound <= chordal.objective


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_soc_is_below_sdp_is_below_ac(seed, rated):
    network = random_grid(seed, rated)
    exact = relax.opf(network, bound="none")
    assume(exact.ac_feasible)
    soc, sdp = (relax.opf(network, form=form).lower_bound for form in ("soc", "sdp"))
    assert soc * (1 - 1e-4) <= sdp <= exact.objective


@pytest.mark.parametrize(
    ("name", "gap"),
    [("case5_pjm", 5.23), ("case30_ieee", 0.005), ("case118_ieee", 0.08), ("case300_ieee", 0.13)],
)
def test_gaps_are_at_most_the_plain_sdps(name, gap):
    assert 0 <= relax.opf(f"pglib:{name}", bound="sdp").gap_percent <= gap


@pytest.mark.external
def test_the_sdp_covers_converter_stations(data):
    assert 0 <= relax.opf(data / "acdc/case5_acdc.m", bound="sdp").gap_percent < 0.1


def test_a_cap_trades_strength_for_size():
    soc, small, whole = (
        relax.opf("pglib:case57_ieee", **options)
        for options in ({"form": "soc"}, {"form": "sdp", "max_clique": 3}, {"form": "sdp"})
    )
    assert small.tightness["cliques"]["size"].max() == 3
    assert soc.lower_bound < small.lower_bound < whole.lower_bound


def test_dense_is_refused_on_a_large_grid():
    with pytest.raises(relax.InputError, match="block of 118 nodes"):
        relax.opf("pglib:case118_ieee", form="sdp", dense=True)


def test_rank_one_gives_back_the_exact_voltages():
    relaxed, exact = (relax.opf("pglib:case14_ieee", form=form) for form in ("sdp", "ac"))
    assert relaxed.tightness["summary"]["max_eigenvalue_ratio"] < 1e-5
    np.testing.assert_allclose(
        relaxed.buses[["vm_pu", "va_deg", "price"]],
        exact.buses[["vm_pu", "va_deg", "price"]],
        atol=2e-3,
    )


def test_the_verdict_says_why_a_relaxation_is_not_exact(demo):
    cycles = relax.opf(demo, form="soc").tightness
    assert not cycles["exact"]
    assert "cycle" in cycles["verdict"] and "cones" not in cycles["verdict"]
    assert "cones are loose" in relax.opf("pglib:case3_lmbd", form="sdp").tightness["verdict"]
    assert "is exact" in relax.opf("matpower:case33bw", form="soc").tightness["verdict"]


def test_fictitious_losses_are_what_a_paid_generator_burns():
    network = case(
        [bus(1, kind=3), bus(2, 50)], [gen(1, p_range=(0, 60))], [line(1, 2, r=0.02)], [linear(-10)]
    )
    relaxed = relax.opf(network, form="soc")
    flow = relaxed.branches.iloc[0]
    vm = relaxed.buses.vm_pu[0]
    real_loss = 0.02 * (flow.p_from_mw**2 + flow.q_from_mvar**2) / 100 / vm**2
    assert relaxed.tightness["summary"]["fictitious_loss_mw"] == pytest.approx(
        10 - real_loss, abs=1e-4
    )


@pytest.mark.parametrize(
    ("name", "recovery", "weight"), [("case57_ieee", "reactive", 1), ("case3_lmbd", "loss", 2000)]
)
def test_a_penalty_lowers_the_rank_and_leaves_the_bound(name, recovery, weight):
    network = relax.load(f"pglib:{name}")
    plain = relax.opf(network, form="sdp")
    pushed = relax.opf(network, form="sdp", recovery=recovery, recovery_weight=weight)
    ratios = [result.tightness["summary"]["max_eigenvalue_ratio"] for result in (plain, pushed)]
    assert ratios[1] < ratios[0] / 20
    assert pushed.lower_bound == plain.lower_bound < pushed.objective
    recovered = relax.opf(network, bound="sdp", recovery=recovery)
    assert recovered.objective == pytest.approx(relax.opf(network).objective, rel=1e-6)


def test_the_trace_term_uses_the_published_weight_and_raises_the_current(demo):
    assert trace_weight(0.0037, 2 * 0.25 * 180 + 40 + 2000, 1.0526) == pytest.approx(4.86, abs=0.01)
    plain = relax.opf(demo, form="sdp")
    pushed = relax.opf(demo, form="sdp", recovery="trace")
    assert pushed.provenance["options"]["recovery_weight"] > 0
    assert (
        pushed.tightness["converters"].loss_residual_mw.sum()
        > plain.tightness["converters"].loss_residual_mw.sum()
    )


@pytest.mark.slow
def test_the_sdp_is_a_benders_master_and_bound(demo, demo_scopf):
    result = relax.scopf(demo, master="sdp", bound="sdp")
    assert result.iterations.master[0] == "sdp"
    assert "max_eigenvalue_ratio" in result.iterations.tightness[1]
    assert result.objective == pytest.approx(demo_scopf.objective, rel=1e-3)
    soc = relax.scopf(demo, master="sdp", bound="soc")
    assert soc.lower_bound * (1 - 1e-6) <= result.lower_bound < result.objective
