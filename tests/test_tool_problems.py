"""The problem that is posed for another tool's network is that tool's, or a note says why not."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pypsa
import pytest
from pypower.api import ppoption, runopf

import relax
import ucommit
from relax.io.tools import pandapower_attributes
from relax.io.tools.pypsa_attributes import inputs_of, is_accounted_for
from tests import drawn_pandapower, drawn_pypsa
from tests.grids import (
    _CONVERTER,
    as_ppc,
    bus,
    case,
    converter,
    dc_branch,
    dc_bus,
    gen,
    line,
    linear,
    read,
    text,
)
from tests.test_other_tools import powermodels
from ucommit.io.case_dictionary import one_bus


def is_noted(holder, words):
    return any(words in note for note in holder.notes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_pypsa_network_has_its_own_optimum_or_a_note(seed):
    assert set(drawn_pypsa.compare_snapshot(seed)) <= {"same", "noted"}


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [7, 11, 15])
def test_a_drawn_pypsa_day_has_its_own_optimum_or_a_note(seed):
    assert drawn_pypsa.compare_day(seed) in ("same", "noted")


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_pandapower_network_has_its_own_optimum_or_a_note(seed):
    assert drawn_pandapower.compare(seed)[0] in ("same", "noted")


def pair(cheap=(), dear=(), line=(), carrier="AC"):
    """Power costs 20 $/MWh on one side of a line, and 70 on the other, beside 80 MW of load."""
    grid = pypsa.Network()
    grid.add("Bus", ["west", "east"], v_nom=220, carrier=carrier)
    grid.add("Line", "tie", bus0="west", bus1="east", x=8, **{"s_nom": 300, **dict(line)})
    usual = {"control": "PV", "p_nom": 150}
    grid.add("Generator", "cheap", bus="west", marginal_cost=20, **usual | dict(cheap))
    grid.add("Generator", "dear", bus="east", marginal_cost=70, **usual | dict(dear))
    grid.add("Load", "town", bus="east", p_set=80)
    return grid


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("changes", "is_solved", "from_cheap"),
    [
        ({"line": {"s_nom": 0}}, False, 0),
        ({"line": {"s_max_pu": 0}}, False, 0),
        ({"line": {"s_nom_extendable": True, "capital_cost": 999}}, True, 0),
        ({"cheap": {"p_nom_extendable": True, "capital_cost": 999}}, True, 0),
        ({"dear": {"p_set": 30}}, False, 50),
        ({"dear": {"committable": True, "p_min_pu": 0.4}}, False, 80),
        ({"carrier": "electricity"}, False, 80),
    ],
)
def test_the_exact_optimum_of_a_pypsa_network(changes, is_solved, from_cheap):
    grid = pair(**changes)
    if is_solved:
        drawn_pypsa.optimum(grid)
    result = relax.opf(grid)
    assert result.objective == pytest.approx(20 * from_cheap + 70 * (80 - from_cheap), rel=1e-6)
    assert relax.check(grid, result).bound_verified


def test_a_unit_exists_from_its_build_year_and_for_its_lifetime(tmp_path):
    grid = pair(cheap={"build_year": 2035, "lifetime": 10})
    grid.set_investment_periods([2030, 2040, 2050])
    grid.export_to_csv_folder(tmp_path)
    assert is_noted(relax.load(grid), "this is the first: 2030 ")
    for snapshot, price in zip(grid.snapshots, (70, 20, 70), strict=True):
        assert relax.opf(relax.load(grid, snapshot=snapshot)).objective == pytest.approx(80 * price)


def test_solved_storage_gives_its_power_in_an_optimum_and_not_in_a_power_flow():
    grid = pair()
    grid.add("StorageUnit", "lake", bus="east", p_nom=25, state_of_charge_initial=25)
    assert drawn_pypsa.optimum(grid) == pytest.approx(55 * 20)
    assert relax.opf(grid).objective == pytest.approx(55 * 20, rel=1e-6)
    assert relax.power_flow(grid).generators["p_mw"].tolist() == pytest.approx([80, 0, 0], abs=1e-6)


def test_a_pypsa_commitment_pays_for_starts_and_follows_the_snapshots():
    grid = pair(dear={"committable": True, "p_min_pu": 0.1, "start_up_cost": 900})
    grid.set_snapshots(range(3))
    grid.loads_t.p_set["town"] = [180.0, 50.0, 140.0]
    grid.generators_t.p_max_pu["cheap"] = [1.0, 1.0, 0.8]
    result = ucommit.solve(grid, workers=1)
    assert result.objective == pytest.approx((150 + 35 + 120) * 20 + (30 + 15 + 20) * 70, rel=1e-6)
    assert ucommit.check(grid, result).bound_verified


def changed(default):
    if isinstance(default, bool):
        return not default
    return 0.5 if pd.isna(default) or np.isinf(default) else default + 1


@pytest.mark.parametrize("commits", [False, True])
def test_each_input_in_the_schema_of_pypsa_is_modelled_or_named(commits):
    grid = pair()
    grid.add("Link", "cable", bus0="west", bus1="east", p_nom=5)
    grid.add("Transformer", "step", bus0="west", bus1="east", x=0.1, s_nom=50)
    grid.add("StorageUnit", "lake", bus="east", p_nom=5)
    grid.add("Store", "tank", bus="east", e_nom=5)
    grid.add("ShuntImpedance", "bank", bus="east")
    expected = []
    for component in (own for own in grid.components if len(own.static)):
        for attribute, default in inputs_of(component).items():
            if not is_accounted_for(component.name, attribute, commits):
                component.static[attribute] = changed(default)
                expected.append(f"Not applied: {attribute} of {component.name}")
    read = ucommit.load(grid) if commits else relax.load(grid)
    assert "Not applied: e_sum_max of Generator" in expected
    assert [words for words in expected if not is_noted(read, words)] == []


def test_each_column_that_pandapower_marks_is_accounted_for_and_a_new_one_is_named():
    for kind, known in pandapower_attributes.ACCOUNTED_FOR.items():
        assert pandapower_attributes.optimisation_columns(kind) <= set(known.split())
    assert "min_vm_pu" in pandapower_attributes.optimisation_columns("gen")
    net = drawn_pandapower.ring(np.random.default_rng(0))
    net.gen["max_ramp_mw"] = 5.0
    assert is_noted(relax.load(net), "Not applied: max_ramp_mw of gen 0")


def test_a_line_with_no_loading_limit_is_free_and_still_shows_its_loading():
    net = drawn_pandapower.ring(np.random.default_rng(0), has_limits=False)
    net.line["max_i_ka"] = 0.05
    assert relax.opf(net).branches["loading_percent"].max() > 200
    flow = relax.power_flow(net)
    pp.runpp(net, numba=False)
    assert flow.branches["loading_percent"].tolist() == pytest.approx(
        net.res_line["loading_percent"].tolist(), rel=1e-5
    )
    assert relax.check(net, flow)


def test_a_ward_holds_its_voltage_so_that_runpp_repeats_the_dispatch():
    net = drawn_pandapower.ring(np.random.default_rng(1))
    pp.create_xward(net, 3, 2, 1, 0, 0, 1, 30, 1.0)
    result = relax.opf(net)
    net.gen["p_mw"], net.gen["vm_pu"] = result.generators["p_mw"][1], result.buses["vm_pu"][2]
    pp.runpp(net, numba=False)
    assert result.buses["vm_pu"][:4].tolist() == pytest.approx(net.res_bus["vm_pu"].tolist())


def test_an_idle_dc_line_runs_from_its_from_bus():
    net = drawn_pandapower.ring(np.random.default_rng(1))
    drawn_pandapower.dc_line(0, loss_mw=1)(net, None)
    lines = relax.load(net).dc_lines
    assert (lines.from_bus.item(), lines.to_bus.item()) == (1, 3)
    flow = relax.power_flow(net).dc_lines
    assert flow[["p_from_mw", "p_to_mw"]].to_numpy().ravel() == pytest.approx([1, 0], abs=1e-9)


def sloped():
    first = gen(1, p_range=(0, 160), q_range=(-90, 90))
    first[10:16] = 20, 160, -90, 90, -5, 15
    units = [first, gen(2, q_range=(0, 0))]
    return text([bus(1, kind=3), bus(2, 130, 55)], units, [line(1, 2, x=0.03, rating=900)])


def test_a_sloped_capability_curve_binds_the_dispatch_the_bounds_and_the_check(tmp_path):
    network = read(sloped())
    theirs = runopf(as_ppc(sloped()), ppoption(VERBOSE=0, OUT_ALL=0))["f"]
    for bound in ("soc", "qc", "sdp"):
        result = relax.opf(network, bound=bound)
        assert (result.objective, result.lower_bound) == pytest.approx((theirs, theirs), rel=1e-4)
    boxed = relax.opf(replace(network, generators=network.generators.without_curves()))
    assert boxed.objective < 0.9 * theirs
    assert "capability curve" in str(relax.check(network, boxed).violations)

    relax.save_matpower(network, tmp_path / "saved.m")
    assert relax.opf(tmp_path / "saved.m").objective == pytest.approx(theirs, rel=1e-4)
    schedule = ucommit.solve(ucommit.load(network, load=[1.0]), workers=1)
    assert schedule.objective == pytest.approx(theirs, rel=1e-4)


def test_a_dispatchable_load_follows_the_load_factor():
    network = case(
        [bus(1, kind=3), bus(2)],
        [gen(1), gen(2, p_range=(-60, 0), q_range=(-12, 0))],
        [line(1, 2, r=0)],
        [linear(15), linear(215)],
    )
    assert relax.opf(network.scale_load(1.5)).objective == pytest.approx(-90 * 200, rel=1e-6)
    study = ucommit.load(network, load=[0.25, 1.5, 1.0])
    result = ucommit.solve(study, workers=1)
    assert result.objective == pytest.approx(-(15 + 90 + 60) * 200, rel=1e-6)
    assert ucommit.check(study, result).bound_verified
    assert not ucommit.check(ucommit.load(network, load=[0.2, 1.5, 1.0]), result)


def test_a_table_may_be_transposed():
    plain = text([bus(1, kind=3), bus(2, 50)], [gen(1)], [line(1, 2, r=0)])
    turned = plain.replace("[\n2 0 0 2 10 0;\n]", "[2; 0; 0; 2; 12; 0]'")
    network = read(f"{turned}\nmpc.bus_name = {{'Up', 'Down'}}';")
    assert relax.opf(network).objective == pytest.approx(600)


SHIFTER = {"f_bus": 1, "t_bus": 2, "pst_r": 0, "pst_x": 0.2, "pst_b": 0, "rate_a": 90}
SHIFTER |= {"rate_b": 90, "rate_c": 90, "angle": 0, "pst_status": 1, "angmin": -15, "angmax": 15}


def test_a_phase_shifter_steers_power_off_a_weak_line():
    weak = [line(1, 2, r=0, x=0.05, rating=30)]
    network = case([bus(1, kind=3), bus(2, 100)], [gen(1), gen(2)], weak, pst=[SHIFTER.values()])
    result = relax.opf(network)
    assert result.objective == pytest.approx(1000, rel=1e-6)
    assert result.taps["shift_deg"].item() < -4


@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_phase_shifter_in_json_is_that_of_a_case_file(tmp_path, is_prepared):
    prepared = {"rate_a": 0.9, "rate_c": 0.9, "g_fr": 0, "angmin": -0.2618, "angmax": 0.2618}
    shifters = {"pst": {"1": SHIFTER | (prepared if is_prepared else {})}}
    (tmp_path / "case.json").write_text(json.dumps(powermodels(True)[0] | shifters))
    network = relax.load(tmp_path / "case.json")
    assert (network.branches.rating[-1], network.branches.x[-1]) == pytest.approx((0.9, 0.2))
    assert np.degrees(network.taps.shift_max) == pytest.approx([15], abs=1e-3)


@pytest.mark.parametrize(("poles", "carried"), [("1 1", 90), ("1 0", 50), ("0 0", 0)])
def test_a_pole_that_is_out_takes_its_share_of_the_rating(poles, carried):
    lossless = dict.fromkeys(("LossA", "LossB", "LossCrec", "LossCinv", "rtf", "rc"), 0)
    stations = [converter(1, 1, type_dc=2, **lossless), converter(2, 2, **lossless)]
    source = text(
        [bus(1, 5, kind=3), bus(2, 90, kind=3)],
        [gen(1), gen(2)],
        [],
        busdc=[dc_bus(1), dc_bus(2)],
        convdc=[[*own, 2, poles] for own in stations],
        branchdc=[dc_branch(1, 2, r=1e-5)],
    ).replace("kq_droop", "kq_droop conv_confi status_p status_n")
    cost = 10 * (5 + carried) + 20 * (90 - carried)
    assert relax.opf(read(source)).objective == pytest.approx(cost, rel=1e-4)


def test_a_file_of_egret_is_named_as_one(tmp_path):
    (tmp_path / "fleet.json").write_text('{"system": {"baseMVA": 100}, "elements": {}}')
    for load in (relax.load, ucommit.load):
        with pytest.raises(relax.InputError, match=r"Egret.*pglib-uc"):
            load(tmp_path / "fleet.json")


def test_a_note_on_an_instance_names_its_unit():
    network = one_bus([(0, 9)], [[0, 0, 4, 80, 9, 100]], "fleet.json", ["Old Mill"])
    assert is_noted(network, "envelope: unit Old Mill")


def test_a_key_that_only_some_converters_have_is_no_error(tmp_path):
    data, _ = powermodels(True)
    names = list(_CONVERTER)
    first, second = (dict(zip(names, converter(k, k + 3), strict=True)) for k in (1, 2))
    data["convdc"] = {"1": first | {"islcc": 1, "phimin": 0}, "2": second}
    keys = ("busdc_i", "grid", "Pdc", "Vdc", "basekVdc", "Vdcmax", "Vdcmin", "Cdc")
    data["busdc"] = {str(k): dict(zip(keys, dc_bus(k), strict=True)) for k in (1, 2)}
    (tmp_path / "case.json").write_text(json.dumps(data))
    assert relax.load(tmp_path / "case.json").converters.is_lcc.tolist() == [True, False]
