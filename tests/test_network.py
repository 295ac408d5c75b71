import dataclasses

import numpy as np
import pytest

import relax
from relax.circuit.expansion import expand
from relax.circuit.states import point_of, state_of
from relax.io.contingencies import select_outages
from relax.nonlinear.intact import ExactModel
from tests.grids import bus, case, gen, line, random_grid


def test_a_network_cannot_be_changed(demo):
    with pytest.raises(ValueError, match="read-only"):
        demo.buses.p_load[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        demo.base_mva = 1


def test_edits_return_a_new_network(demo):
    edited = (
        demo.scale_load(1.1)
        .scale_ratings(2)
        .switch_off("branch", 3)
        .add_branch(1, 4, r_pu=0.01, x_pu=0.1)
    )
    np.testing.assert_allclose(edited.buses.q_load, 1.1 * demo.buses.q_load)
    np.testing.assert_allclose(
        edited.branches.emergency_rating[:-1], 2 * demo.branches.emergency_rating
    )
    assert edited.branches.id[~edited.branches.in_service].tolist() == [3]
    assert demo.branches.in_service.all()
    assert len(edited.branches) == len(demo.branches) + 1


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda n: n.scale_load(-1), "load scale"),
        (lambda n: n.switch_off("branch", 99), "no branch 99"),
        (lambda n: n.add_hvdc_link(1, 42, rating_mw=100), "no bus 42"),
        (lambda n: n.add_hvdc_link(1, 4, rating_mw=100, poles=3), "dc branch 4: it has 3 poles"),
        (lambda n: n.add_branch(1, 4, r_pu=0, x_pu=0), "branch 12: its impedance"),
        (
            lambda n: n.add_switched_shunt(4, min_mvar=5, max_mvar=-5),
            "switched shunt 1: no susceptance",
        ),
    ],
)
def test_a_bad_edit_is_refused(demo, edit, message):
    with pytest.raises(relax.InputError, match=message):
        edit(demo)


def test_an_hvdc_link_relieves_congestion_and_two_poles_lose_half():
    congested = case([bus(1, kind=3), bus(2, 150)], [gen(1), gen(2)], [line(1, 2, rating=50)])
    results = [
        relax.opf(congested.add_hvdc_link(1, 2, rating_mw=80, r_pu=0.02, poles=poles))
        for poles in (1, 2)
    ]
    assert results[1].objective < results[0].objective < relax.opf(congested).objective - 500
    monopolar, bipolar = (r.dc_branches.p_from_mw[0] + r.dc_branches.p_to_mw[0] for r in results)
    assert monopolar == pytest.approx(2 * bipolar, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_folding_stations_away_loses_nothing(seed):
    circuit = expand(random_grid(seed))
    model = ExactModel(circuit)
    x = model.program.solve().values[model.state.index[0]]
    np.testing.assert_allclose(state_of(circuit, point_of(circuit, x)), x, atol=2e-5)


def test_kinds_select_outages(demo):
    assert len(select_outages(demo, None)[0]) == 11 + 5 + 3 + 3
    names = [outage.name for outage in select_outages(demo, "converters, dc-branches")[0]]
    assert names == [f"{kind} {k}" for kind in ("converter", "dc branch") for k in (1, 2, 3)]
    with pytest.raises(relax.InputError, match="Did you mean 'branches'"):
        select_outages(demo, "brnches")


def test_a_name_is_the_same_in_rows_of_different_encodings(demo, tmp_path):
    content = "kind,element,name\nbranch,4,Süd\n".encode() + "branch,5,Süd\n".encode("cp1252")
    (tmp_path / "list.csv").write_bytes(content)
    outages, notes = select_outages(demo, tmp_path / "list.csv")
    assert outages == [relax.Outage("Süd", (("branch", 4), ("branch", 5)))]
    assert "Windows-1252" in notes[0]


@pytest.mark.parametrize(
    "content",
    [
        b"kind,element,name\nbranch,4,both\nbranch,5,both\ngenerator,2,\n",
        'Mine\r\nLabel;Kind;Row\r\n"both"; Branch ;4,0\r\n;;\r\nboth;BRANCH;5\r\n;gen;2\r\n'.encode(
            "utf-16"
        ),
    ],
)
def test_a_csv_list_groups_rows_by_name(demo, tmp_path, content):
    (tmp_path / "list.csv").write_bytes(content)
    outages, _ = select_outages(demo, tmp_path / "list.csv")
    assert outages == [
        relax.Outage("both", (("branch", 4), ("branch", 5))),
        relax.Outage.of("generator", 2),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kind,element\nbranch,40\n", "line 2.* no branch 40; the case has 11"),
        ("kind,element\nbrunch,4\n", "line 2: unknown kind 'brunch'. Did you mean 'branch'"),
        ("kind,element\nbranch,four\n", "line 2: the element is 'four'"),
        ("kind,element\nbranch,4\nbranch,4\n", "line 3: this row repeats"),
        ("branch,4\n", "no header row"),
    ],
)
def test_a_bad_csv_list_is_refused(demo, tmp_path, content, message):
    (tmp_path / "list.csv").write_text(content)
    with pytest.raises(relax.InputError, match=message):
        select_outages(demo, str(tmp_path / "list.csv"))


def test_a_change_table_lists_outages(demo, tmp_path):
    rows = "1 0 CT_TBRCH 3 BR_STATUS CT_REP 0;\n2 0 CT_TGEN 1 GEN_STATUS CT_REP 0;\n"
    path = tmp_path / "contab.m"
    path.write_text(f"function chgtab = contab\ndefine_constants;\nchgtab = [\n{rows}];")
    assert [o.elements for o in select_outages(demo, path)[0]] == [
        (("branch", 3),),
        (("generator", 1),),
    ]
    path.write_text(f"chgtab = [\n{rows}3 0 CT_TBRCH 3 RATE_A CT_REP 50];")
    with pytest.raises(relax.InputError, match="line 4: only a change that sets the status"):
        select_outages(demo, path)
