import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relax
from relax.io.matpower import read_matpower
from tests.grids import DEMO_TEXT, bus, case, converter, dc_bus, gen, line, read, text

TABLES = ("buses", "generators", "branches", "dc_buses", "dc_branches", "converters")
TWO_BUSES = ([bus(1, kind=3), bus(2, 50)], [gen(1)], [line(1, 2)])


def assert_same(first, second):
    for name in TABLES:
        for column, values in getattr(first, name).columns().items():
            if column != "line":
                np.testing.assert_array_equal(
                    getattr(getattr(second, name), column), values, f"{name}.{column}"
                )


@pytest.mark.parametrize(
    "content",
    [
        DEMO_TEXT.replace("\n", "\r\n").encode(),
        DEMO_TEXT.replace("\n", "\r").encode(),
        DEMO_TEXT.encode("utf-8-sig"),
        DEMO_TEXT.encode("utf-16"),
        DEMO_TEXT.encode("utf-16-le"),
        ("% Zürich\n" + DEMO_TEXT).encode("cp1252"),
        DEMO_TEXT.replace(";\n\t", "; ").encode(),
        DEMO_TEXT.replace(";\n\t", "\n\t").encode(),
        DEMO_TEXT.replace("\t220\t1\t", ", 220, ... kV\n 1, ").encode(),
        DEMO_TEXT.replace("mpc.busdc", "mpc.dcbus").replace("mpc.convdc", "mpc.dcconv").encode(),
        DEMO_TEXT.replace("= [", "= {").replace("];", "};").encode(),
        DEMO_TEXT.replace("%column_names%", "%").encode(),
        DEMO_TEXT.replace(
            "mpc.gen = [\n", "mpc.gen = [ % it's [not] a row; 1 2\n% 3 0 0;\n%{\n1 2\n%}\n"
        ).encode(),
        DEMO_TEXT.replace("\t110\t30\t", "\t220/2\t2 * 15\t")
        .replace("\t130\t35\t", "\t1.3d2\t35\t")
        .encode(),
        DEMO_TEXT.replace("mpc", "grid").encode(),
        (DEMO_TEXT + "mpc.bus_name = {'a; b]' ; 'it''s % fine'};\nend\n").encode(),
    ],
    ids=range(16),
)
def test_spellings_of_one_file_read_alike(demo, content):
    assert_same(demo, read_matpower(content, "demo"))


def test_dc_columns_are_read_by_name(demo):
    swapped = DEMO_TEXT.replace("fbusdc\ttbusdc", "tbusdc\tfbusdc")
    np.testing.assert_array_equal(read(swapped).dc_branches.from_bus, demo.dc_branches.to_bus)


def test_converter_losses_use_the_published_conversion():
    station = converter(
        1,
        2,
        basekVac=345,
        LossA=1.103,
        LossB=0.887,
        LossCinv=2.885,
        Imax=1.1,
        Qacmax=50,
        Qacmin=-50,
    )
    network = case(*TWO_BUSES, busdc=[dc_bus(1)], convdc=[station])
    stations = network.converters
    assert np.r_[stations.loss_a, stations.loss_b, stations.loss_c] == pytest.approx(
        [0.01103, 1.4844e-3, 8.0795e-4], rel=1e-4
    )
    assert stations.current_max[0] == pytest.approx(1.118, abs=1e-3)
    assert any("Imax raised" in note for note in network.notes)
    assert any("LossCrec" in note for note in network.notes)


def test_zero_and_wide_limits_mean_none():
    branches = case(
        *TWO_BUSES[:2],
        [line(1, 2, angle=0), line(1, 2, rating=50), line(1, 2, rating=50, rate_c=70, angle=30)],
    ).branches
    np.testing.assert_allclose(branches.rating, [np.inf, 0.5, 0.5])
    np.testing.assert_allclose(branches.emergency_rating, [np.inf, 0.5, 0.7])
    np.testing.assert_allclose(branches.angle_max, [np.inf, np.inf, np.pi / 6])


def test_unit_conversions_after_the_tables_are_applied():
    feeder = relax.load("matpower:case33bw")
    assert feeder.buses.p_load.sum() * feeder.base_mva == pytest.approx(3.715)
    flows = relax.power_flow(feeder).branches
    assert (flows.p_from_mw + flows.p_to_mw).sum() == pytest.approx(0.2027, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t4\t1\t110\t", "\t4\t1\tlots\t", r"line 15: `lots` in mpc.bus is not a number"),
        ("\t4\t1\t110\t", "\t4\t1\tNaN\t", r"line 15: row 4 of mpc.bus: Pd is not a number"),
        ("\t4\t1\t110\t", "\t4\t1\tInf\t", r"line 15: bus 4: p_load is inf"),
        ("\t4\t1\t110\t", "\t4\t110\t", r"line 15: .* 12 entries where other rows have 13"),
        ("\t4\t1\t110\t", "\t4\t1\t110,5\t", r"line 15: .* 14 entries"),
        ("\t4\t1\t110\t", "\t3\t1\t110\t", r"line 15: .* bus number 3 is used twice"),
        ("\t7\t60\t0\t", "\t77\t60\t0\t", r"row 4 of mpc.gen: bus is 77, and there is no such bus"),
        ("\t200\t10;", "\t200\t210;", r"generator 4: .* minimum of 210 and the maximum of 200 MW"),
        ("\t5\t7\t0.007", "\t5\t5\t0.007", r"branch 8: both ends are bus 5"),
        ("0.05\t120\t", "0.05\t-120\t", r"branch 8: a rating of -120"),
        ("\t2\t0\t0\t3\t0\t2\t0;\n", "", r"4 rows for 5 generators"),
        ("\t2\t0\t0\t3\t0\t2\t0;\n", "\t2\t0\t0\t5\t0\t2\t0;\n", r"n is 5, which does not fit"),
        ("mpc.baseMVA = 100;", "mpc.baseMVA = 0;", r"baseMVA is 0"),
        ("mpc.baseMVA", "mpc.basemva", r"baseMVA is missing.* 'basemva'"),
        ("LossA", "Lossa", r"do not include LossA.* 'Lossa'"),
        ("mpc.dcpol = 2;", "mpc.dcpol = 3;", r"3 poles"),
        ("mpc.dcpol = 2;", "system('ls');", r"line \d+: cannot read `system"),
        ("mpc.dcpol = 2;", "x = __import__('os').getpid();", r"line \d+: cannot read"),
        ("mpc.dcpol = 2;", "for k = 1:3\nend", r"cannot read `for"),
        ("mpc.dcpol = 2;", "mpc.bus(99, 3) = 1;", r"index lies outside mpc.bus"),
        ("mpc.dcpol = 2;", "mpc.gen = [1 2];", r"already given on line 24"),
        ("mpc.dcpol = 2;", "mpc.switch = [1 2 0 0 1 100 1];", r"mpc.switch: .* not modelled"),
        ("0.94;\n];", "0.94;\n", r"table opened on line 11 is not closed"),
        ("\t1\t3\t0.02\t", "\t1\t4\t0.02\t", r"tbusdc is 4, and there is no such dc bus"),
    ],
)
def test_bad_data_is_refused_with_its_place_and_cause(old, new, message):
    assert old in DEMO_TEXT
    with pytest.raises(relax.InputError, match=r"^small\.m.*" + message):
        read(DEMO_TEXT.replace(old, new))


def test_a_file_cut_short_is_refused():
    with pytest.raises(relax.InputError, match="cut short"):
        read(DEMO_TEXT[:-30])


def test_what_is_not_modelled_is_noted():
    network = case(*TWO_BUSES, storage=[[1, 0, 0, 20]])
    assert any("mpc.storage" in note for note in network.notes)


def test_elements_on_an_isolated_bus_are_switched_off_with_a_note():
    network = case(
        [bus(1, kind=3), bus(2, 50), bus(3, 5, kind=4)], [gen(1), gen(3)], [line(1, 2), line(2, 3)]
    )
    assert (
        network.generators.in_service.tolist()
        == network.branches.in_service.tolist()
        == [True, False]
    )
    assert sum("isolated" in note for note in network.notes) == 3
    assert relax.opf(network).ac_feasible


def test_participation_comes_from_the_data_or_else_from_capacity():
    buses, _, lines = TWO_BUSES
    assert case(buses, [gen(1, apf=3), gen(2, apf=1)], lines).generators.participation.tolist() == [
        3,
        1,
    ]
    sized = [gen(1, p_range=(0, 100)), gen(2, p_range=(0, 200))]
    assert case(buses, sized, lines).generators.participation.tolist() == [1, 2]
    extra_column = text(buses, [[*row, 7] for row in sized], lines)
    assert read(extra_column).generators.participation.tolist() == [1, 2]
    assert read(
        extra_column.replace("mpc.gen =", "% apf alpha\nmpc.gen =")
    ).generators.participation.tolist() == [7, 7]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pglib:case118", "Did you mean 'case118_ieee'"),
        ("matpower:case1188", "no such case"),
        ("pglb:case14_ieee", "Did you mean 'pglib:case14_ieee'"),
        ("nowhere/grid.m", "no such file"),
    ],
)
def test_an_unknown_case_suggests_a_known_one(name, message):
    with pytest.raises(relax.InputError, match=message):
        relax.load(name)


@settings(max_examples=300)
@given(
    st.integers(0, len(DEMO_TEXT)),
    st.integers(0, 12),
    st.text("[]{}();,'\"%.=-+*/^: \n\te019aInf", max_size=6),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(start, length, inserted):
    try:
        network = read(DEMO_TEXT[:start] + inserted + DEMO_TEXT[start + length :])
    except relax.InputError as error:
        assert str(error).startswith("small.m")
    else:
        assert np.isfinite(network.buses.p_load).all()
