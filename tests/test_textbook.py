"""The baselines against their published gaps."""

import pytest

import relax
from benchmarks.support import pglib_baseline

BASELINES = ("soc-textbook", "qc-textbook", "sdp-textbook", "tight-and-cheap")


@pytest.mark.parametrize("form", ["soc", "qc"])
@pytest.mark.parametrize("name", ["case3_lmbd", "case30_ieee", "case5_pjm__api", "case30_as__sad"])
def test_the_gap_is_that_of_pglibs_baseline(name, form):
    gap = relax.opf(f"pglib:{name}", bound=f"{form}-textbook").gap_percent
    assert gap == pytest.approx(pglib_baseline(30, form)[name][1], abs=0.05)


@pytest.mark.parametrize(
    ("case", "bound", "gap"),
    [
        ("pglib:case5_pjm", "sdp-textbook", 5.22),
        pytest.param("pglib:case118_ieee", "sdp-textbook", 0.07, marks=pytest.mark.slow),
        # Bingane, Anjos and Le Digabel (2018).
        ("matpower:case5", "tight-and-cheap", 12.75),
        ("matpower:case30", "tight-and-cheap", 0.07),
    ],
)
def test_the_gap_is_that_of_the_literature(case, bound, gap):
    result = relax.opf(case, bound=bound)
    assert result.gap_percent == pytest.approx(gap, abs=0.006)
    assert relax.check(case, result).bound_verified


@pytest.mark.parametrize("form", BASELINES)
def test_each_contains_exact_points_of_an_ac_dc_grid(demo, form):
    assert relax.check_relaxation(demo, form)


def test_the_bounds_are_in_order(demo, demo_opf):
    soc, qc, sdp, cheap = (relax.opf(demo, form=own).lower_bound for own in BASELINES)
    assert soc <= qc + 0.01
    assert soc - 0.01 <= cheap <= sdp + 0.01 <= demo_opf.objective + 0.02


def test_nothing_improves_on_a_baseline():
    with pytest.raises(relax.InputError, match="textbook"):
        relax.opf("demo", bound="soc-textbook", target_gap=0.1)
    with pytest.raises(relax.InputError, match="textbook"):
        relax.scopf("demo", bound="soc-textbook")
