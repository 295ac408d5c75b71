"""Against published optima: pglib-opf v23.07, and the tests of PowerModels and PowerModelsACDC."""

import pytest

import relax


def checked_opf(case):
    network = relax.load(case)
    result = relax.opf(network)
    assert result.status == "solved"
    assert relax.check(network, result).passed
    return result


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "cost", "soc_gap"),
    [
        ("case5_pjm", 1.7552e04, 14.55),
        ("case14_ieee", 2.1781e03, 0.11),
        ("case30_ieee", 8.2085e03, 18.84),
        ("case118_ieee", 9.7214e04, 0.91),
        ("case118_ieee__sad", 1.0516e05, 8.17),
        ("case300_ieee", 5.6522e05, 2.63),
        ("case1354_pegase", 1.2588e06, 1.57),
        ("case2383wp_k", 1.8682e06, 1.04),
    ],
)
def test_pglib_baseline(name, cost, soc_gap):
    result = checked_opf(f"pglib:{name}")
    assert result.objective == pytest.approx(cost, rel=1e-4)
    assert 0 <= result.gap_percent <= soc_gap + 0.02


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    ["case5_3_he", "case24_7_jb", "case39_10_he", "case67", "case3120_5_he", "nem_2000bus_hvdc"],
)
def test_pglib_hvdc_cases_pass_the_checker(name):
    assert 0 <= checked_opf(f"pglib:{name}").gap_percent < 5


@pytest.mark.external
@pytest.mark.parametrize(
    ("file", "cost", "soc"),
    [
        ("acdc/case5_acdc.m", 194.139, 183.76),
        ("acdc/case5_2grids.m", 397.367, 363.50),
        ("acdc/case24_3zones_acdc.m", 150228.15, 150156),
        ("acdc/case39_acdc.m", 41968.88, 0),
        ("acdc/case5_acdc_gendc.m", 165.7, 0),
        ("scopf/case67_acdc_scopf.m", 122879.874, 0),
        ("matpower/case3.m", 5907, 5746.6),
        ("matpower/case5_asym.m", 17551, 14998),
        ("matpower/case5_gap.m", -27497.7, -28238),
        ("matpower/case5_npg.m", 8190.09, 3603.8),
        ("matpower/case5_pwlc.m", 42905, 42904),
        ("matpower/case6.m", 11625.3, 11472),
        ("matpower/case24.m", 79805, 70690),
    ],
)
def test_reference_tools(data, file, cost, soc):
    result = checked_opf(data / file)
    assert result.objective == pytest.approx(cost, rel=1e-4)
    assert soc <= result.lower_bound <= result.objective


@pytest.mark.external
def test_reference_power_flow(data):
    result = relax.power_flow(data / "acdc/case5_acdc.m", single_slack=True, q_limits=False)
    assert result.generators.p_mw.tolist() == pytest.approx([134.94, 40], rel=1e-3)
    assert result.buses.vm_pu[2] == pytest.approx(0.9953, rel=1e-3)
    assert result.dc_buses.vm_pu.tolist() == pytest.approx([1.0077, 1, 0.9977], rel=1e-4)
    assert (result.converters.p_mw[1], -result.converters.p_dc_mw[2]) == pytest.approx(
        (19.54, 36.42), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.external
def test_reference_scopf_case_is_within_half_a_percent_of_direct(data):
    network = relax.load(data / "scopf/case5_acdc_scopf.m")
    benders, direct = (relax.scopf(network, method=method) for method in ("benders", "direct"))
    assert len(benders.contingencies) == 15
    assert benders.objective == pytest.approx(direct.objective, rel=5e-3)
    assert relax.check(network, benders).passed
