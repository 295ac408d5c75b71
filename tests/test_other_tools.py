"""Networks of pandapower, PyPSA and PowerModels, against each tool's own answer."""

import gzip
import json
import logging
import sys

import h5py
import numpy as np
import pandapower as pp
import pandas as pd
import pypsa
import pytest
from pandapower.converter.matpower import to_mpc
from pandapower.networks import case9 as as_net
from pypower.api import case9, ppoption, runopf, runpf

import relax
from relax import InputError
from relax.io.matlab import interpret
from relax.io.matpower_dc import CONVERTER_COLUMNS
from tests.grids import DEMO_TEXT

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
pypsa.options.general.allow_network_requests = False
logging.getLogger("pypsa").setLevel(logging.ERROR)
QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def feeder():
    """Two external grids, iron losses, a vector group, a tap, an SVC and a spare line."""
    net = pp.create_empty_network(name="feeder")
    for index, kv in ((10, 110), (20, 110), (3, 20), (7, 20), (8, 20)):
        pp.create_bus(net, kv, index=index, name=f"Bus {index}")
    pp.create_ext_grid(net, 10, vm_pu=1.02, name="North")
    pp.create_ext_grid(net, 20, vm_pu=1.01, va_degree=-0.4, name="South")
    pp.create_line(net, 10, 20, 30, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, 10, 3, "25 MVA 110/20 kV", tap_pos=-2, name="T1")
    pp.create_line(net, 3, 8, 1, CABLE, in_service=False, index=4)
    pp.create_line(net, 3, 7, 4, CABLE, index=9, name="Main")
    pp.create_line(net, 7, 8, 3, CABLE, parallel=2)
    pp.create_load(net, 7, 6, 2, scaling=0.9)
    pp.create_load(net, 8, 4, 1)
    pp.create_svc(net, 8, 20, -40, 1.03, 140)
    pp.create_gen(net, 7, 1.5, vm_pu=1.035, min_q_mvar=-0.1, max_q_mvar=0.1)
    return net


def rich():
    """Also switches, three windings, a ward, a dc line and a load of impedance."""
    net = feeder()
    for index, kv in ((30, 20), (31, 10), (32, 20), (33, 20), (40, 20)):
        pp.create_bus(net, kv, index=index)
    pp.create_transformer3w(net, 20, 30, 31, "63/25/38 MVA 110/20/10 kV", name="T3")
    pp.create_switch(net, 30, 32, "b")
    pp.create_switch(net, 32, 33, "b", z_ohm=0.1)
    pp.create_line(net, 30, 32, 2, CABLE)
    pp.create_switch(net, 33, pp.create_line(net, 8, 33, 9, CABLE), "l", closed=False)
    pp.create_load(net, 31, 9, 3, const_z_p_percent=40, const_z_q_percent=70)
    pp.create_load(net, 32, 5, 1)
    pp.create_load(net, 40, 1)
    pp.create_sgen(net, 33, 2, 0.3)
    pp.create_sgen(net, 7, 1, 0.2, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=-1)
    pp.create_shunt(net, 31, -1.0)
    pp.create_xward(net, 33, 1, 0.2, 0.5, 0.1, 0.3, 9, 1.0)
    pp.create_dcline(net, 3, 30, -2.5, 2, 0.05, 1.04, 1.005, max_p_mw=5)
    return net


def agrees(result, net):
    ours = result.buses[["vm_pu", "va_deg"]].to_numpy()[: len(net.bus)]
    return np.allclose(ours, net.res_bus.to_numpy()[:, :2], atol=1e-5, rtol=0, equal_nan=True)


@pytest.fixture(scope="module")
def solved():
    net = rich()
    pp.runpp(net, numba=False, init="dc")
    return net


def test_a_pandapower_net_gives_runpps_answer_under_its_own_names(solved):
    net = rich()
    result = relax.power_flow(net)
    assert net.res_bus.empty
    assert agrees(result, solved)
    assert result.buses["id"].tolist()[:10] == net.bus.index.tolist()
    grids = result.generators.query("source_table == 'ext_grid'")
    assert grids["name"].tolist() == ["North", "South"]
    assert grids["p_mw"].to_numpy() == pytest.approx(solved.res_ext_grid["p_mw"], abs=1e-4)
    for kind, index in (("line", 9), ("trafo", 0)):
        own = result.branches.query("source_table == @kind and source_index == @index")
        theirs = solved[f"res_{kind}"].at[index, "loading_percent"]
        assert own["loading_percent"].item() == pytest.approx(theirs, rel=1e-4)
    assert "<td>North</td>" in result.to_html()
    assert any("no slack can be reached: bus 40" in note for note in result.notes)


def test_its_json_file_reproduces_its_results_and_nothing_in_it_is_imported(solved, tmp_path):
    data = json.loads(pp.to_json(solved))
    data["_object"]["extra"] = {"_module": "tabnanny", "_class": "NannyNag", "_object": "{}"}
    (path := tmp_path / "net.json.gz").write_bytes(gzip.compress(json.dumps(data).encode()))
    result = relax.power_flow(path)
    assert agrees(result, solved)
    assert any("reproduces the stored state" in note for note in result.notes)
    assert any("those in extra are left out" in note for note in result.notes)
    assert "tabnanny" not in sys.modules
    result.save(tmp_path / "out")
    assert relax.load_result(tmp_path / "out").buses["name"][0] == "Bus 10"


def test_only_real_elements_of_a_net_are_outages(solved):
    network = relax.load(solved)
    names = relax.screen(network, contingencies="branches").contingencies["name"]
    assert names.str.startswith("transformer 20-30-31").sum() == 1
    # Four lines, a transformer of each kind, and the switch that has an impedance.
    assert len(names) == 7


def test_a_nets_own_choice_of_reactive_limits_is_followed():
    net = feeder()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = relax.power_flow(net)
    pp.runpp(net, numba=False, init="dc")
    assert agrees(result, net)
    assert abs(net.res_gen["q_mvar"].item()) == pytest.approx(0.1)


@pytest.mark.parametrize("controllable", [True, False])
def test_a_statcom_and_an_svc_hold_their_voltages_or_their_settings(controllable):
    net = as_net()
    pp.create_ssc(net, 4, 5, 120, 1.02, vm_internal_pu=1.03, controllable=controllable)
    pp.create_svc(net, 8, 1500, -3000, 1.0, 150, controllable=controllable)
    result = relax.power_flow(net)
    pp.runpp(net, numba=False)
    assert agrees(result, net)


@pytest.mark.parametrize("to_file", [False, True])
def test_the_route_through_to_mpc_gives_runpps_answer(tmp_path, to_file):
    net = feeder()
    case = to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    result = relax.power_flow(tmp_path / "net.mat" if to_file else case)
    pp.runpp(net, numba=False, init="dc")
    assert agrees(result, net)
    assert result.generators["p_mw"][:2].to_numpy() == pytest.approx(
        net.res_ext_grid["p_mw"], abs=1e-4
    )


def test_an_export_for_optimisation_keeps_a_static_generator_from_holding_a_voltage():
    net = as_net()
    net.gen["vm_pu"] = 1.03
    limits = {"min_p_mw": 0, "max_p_mw": 30, "min_q_mvar": -9, "max_q_mvar": 9}
    pp.create_sgen(net, 1, 10, controllable=True, **limits)
    result = relax.power_flow(to_mpc(net, init="flat"))
    pp.runpp(net, numba=False)
    assert agrees(result, net)


def test_the_costs_and_limits_of_a_net_give_its_own_optimum():
    net = as_net()
    net.ext_grid["controllable"] = False
    limits = {"min_p_mw": 0, "max_p_mw": 30, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_poly_cost(net, pp.create_sgen(net, 4, 0, **limits), "sgen", 12)
    pp.create_poly_cost(net, pp.create_load(net, 6, 0, **limits), "load", -40)
    result = relax.opf(net)
    pp.runopp(net, numba=False)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-5)
    assert result.gap_percent < 0.1


def test_what_a_net_has_and_cannot_be_modelled_is_refused_by_name():
    net = feeder()
    pp.create_impedance(net, 3, 8, 0.1, 0.2, 10, rtf_pu=0.3)
    with pytest.raises(InputError, match="impedance 0 differs by direction"):
        relax.load(net)
    pp.create_tcsc(net, 3, 8, 1, -10, 5, 140, index=6)
    with pytest.raises(InputError, match="tcsc 6 cannot be modelled"):
        relax.load(net)


def pypsa_grid():
    grid = pypsa.Network()
    grid.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    grid.add("Bus", ["a", "b", "c", "far"], v_nom=[220, 220, 110, 110], v_mag_pu_set=1.02)
    grid.add("Line", "ab", bus0="a", bus1="b", r=4, x=30, b=1e-4, g=1e-6, s_nom=300)
    shared = {"bus0": "b", "bus1": "c", "r": 0.004, "x": 0.12, "b": -0.01, "s_nom": 150}
    grid.add("Transformer", "t1", tap_ratio=1.03, tap_side=1, phase_shift=3, **shared)
    grid.add("Transformer", "t2", tap_ratio=0.98, model="pi", **shared)
    grid.add("Generator", "wind", bus="c", p_set=20, q_set=5, p_nom=20)
    grid.add("Generator", "coal", bus="a", control="Slack", p_set=0, p_nom=400, marginal_cost=30)
    grid.add("Generator", "gas", bus="b", control="PV", p_set=50, p_nom=90, marginal_cost=60)
    grid.add("Generator", "diesel", bus="far", p_set=0, p_nom=80, marginal_cost=200)
    grid.add("Load", "town", bus="c", p_set=pd.Series([120, 170], grid.snapshots), q_set=30)
    grid.add("Load", "isle", bus="far", p_set=50)
    grid.add("ShuntImpedance", "bank", bus="c", b=5e-4)
    grid.add("StorageUnit", "pump", bus="b", p_set=-10, p_nom=10)
    grid.add("Link", "cable", bus0="a", bus1="far", p_set=30, p_nom=40, efficiency=0.95)
    return grid


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["object", "netcdf", "folder"])
def test_a_pypsa_network_gives_its_own_power_flow_at_a_snapshot(tmp_path, form):
    grid = pypsa_grid()
    case = {"object": grid, "netcdf": tmp_path / "grid.nc", "folder": tmp_path}[form]
    if form != "object":
        (grid.export_to_netcdf if form == "netcdf" else grid.export_to_csv_folder)(case)
    result = relax.power_flow(relax.load(case, snapshot="2030-01-01 01:00"))
    assert any("Of its 2 snapshots" in note for note in relax.load(case).notes)
    grid.pf(x_tol=1e-9)
    buses = result.buses.set_index("name")
    for ours, theirs in (
        (buses["vm_pu"], grid.buses_t.v_mag_pu),
        (np.radians(buses["va_deg"]), grid.buses_t.v_ang),
        (result.generators.set_index("name")["p_mw"], grid.generators_t.p),
    ):
        assert ours.to_dict() == pytest.approx(theirs.iloc[1].to_dict(), abs=1e-6)
    if form != "object":
        assert relax.check(case, result)


def test_a_pypsa_dc_grid_carries_the_cheap_power_and_other_carriers_are_refused():
    grid = pypsa_grid()
    grid.add("Bus", ["d1", "d2"], v_nom=200, carrier="DC")
    grid.add("Line", "dc", bus0="d1", bus1="d2", r=2, s_nom=100)
    grid.add("Link", ["in", "out"], bus0=["a", "d2"], bus1=["d1", "far"], p_nom=100, p_set=8)
    flow = relax.power_flow(grid)
    assert flow.converters["p_mw"][1] == pytest.approx(8, abs=1e-3)
    assert -flow.converters["p_mw"][0] == pytest.approx(8 + 2 * (8 / 200) ** 2, abs=1e-4)
    best = relax.opf(grid)
    assert best.ac_feasible
    assert best.generators.set_index("name").at["diesel", "p_mw"] == pytest.approx(0, abs=1e-3)
    grid.add("Bus", "tank", carrier="H2")
    with pytest.raises(InputError, match="not AC or DC at bus tank"):
        relax.load(grid)


def powermodels(per_unit):
    """PYPOWER's case9 with a transformer, as PowerModels would write it. Also return that case."""
    case = case9()
    case["branch"][0, 8:10] = 1.04, 2
    case["branch"][0, 4] = 0.1
    mva, turn = (100, 180 / np.pi) if per_unit else (1, 1)

    def table(rows):
        return {str(3 * k): own | {"index": 3 * k} for k, own in enumerate(rows, start=1)}

    def powers(keys, values):
        return {key: value / mva for key, value in zip(keys.split(), values, strict=True)}

    units = zip(case["gen"].tolist(), case["gencost"].tolist(), strict=True)
    data = {
        "baseMVA": 100,
        "per_unit": per_unit,
        "bus": {
            f"{own[0]:g}": {"bus_type": own[1], "vmax": own[11], "vmin": own[12], "name": "B"}
            for own in case["bus"].tolist()
        },
        "load": table(
            {"load_bus": own[0], **powers("pd qd", own[2:4])} for own in case["bus"].tolist()
        ),
        "gen": table(
            {"gen_bus": own[0], "vg": own[5], "model": 2}
            | powers("pg qg qmax qmin pmax pmin", own[1:5] + own[8:10])
            | {"cost": [cost[4] * mva**2, cost[5] * mva, cost[6]]}
            for own, cost in units
        ),
        "branch": table(
            dict(zip(["f_bus", "t_bus", "br_r", "br_x"], own, strict=False))
            | {"b_fr": own[4] / 2, "b_to": own[4] / 2, "rate_a": own[5] / mva}
            | {"tap": own[8] or 1, "shift": own[9] / turn}
            for own in case["branch"].tolist()
        ),
    }
    return data, case


@pytest.mark.parametrize("per_unit", [True, False])
def test_powermodels_json_is_the_case_that_it_came_from(tmp_path, per_unit):
    data, case = powermodels(per_unit)
    (path := tmp_path / "case.json").write_text(json.dumps(data))
    flow = relax.power_flow(path)
    theirs = runpf(case, QUIET)[0]["bus"][:, 7:9]
    assert flow.buses[["vm_pu", "va_deg"]].to_numpy() == pytest.approx(theirs, abs=1e-6)
    assert flow.generators["source_index"].tolist() == [3, 6, 9]
    assert relax.opf(path).objective == pytest.approx(runopf(case, QUIET)["f"], rel=1e-5)


def test_a_powermodels_dc_line_keeps_its_signs_and_the_limits_of_both_ends(tmp_path):
    data, _ = powermodels(True)
    line = {"f_bus": 4, "t_bus": 8, "pf": 0.2, "loss0": 0.01, "loss1": 0.05}
    line |= {"pminf": 0, "pmaxf": 0.9, "pmint": -0.465, "pmaxt": 0.01}
    line |= {"qminf": -0.3, "qmaxf": 0.1, "qmint": -0.2, "qmaxt": 0.2}
    (path := tmp_path / "case.json").write_text(json.dumps(data | {"dcline": {"1": line}}))
    lines = relax.load(path).dc_lines
    assert [*lines.p_max, *lines.q_from_min, *lines.q_from_max] == pytest.approx([0.5, -0.1, 0.3])
    assert relax.power_flow(path).dc_lines["p_to_mw"].item() == pytest.approx(-18)


@pytest.mark.parametrize("is_prepared", [False, True])
def test_the_dc_tables_of_powermodelsacdc_are_those_of_its_case_file(tmp_path, is_prepared):
    fields = interpret(DEMO_TEXT, "demo")
    columns = {
        "busdc": "busdc_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc",
        "branchdc": "fbusdc tbusdc r l c rateA rateB rateC status",
        "convdc": CONVERTER_COLUMNS,
    }
    data, _ = powermodels(True)
    for name, keys in columns.items():
        rows = [dict(zip(keys.split(), own, strict=False)) for own in fields[f"mpc.{name}"].values]
        data[name] = dict(enumerate(rows, start=1))
    powers = "Pdc rateA rateB rateC P_g Q_g Pdcset LossA Pacmax Pacmin Qacmax Qacmin"
    for own in (row for name in columns for row in data[name].values() if is_prepared):
        own |= {key: own[key] / 100 for key in powers.split() if key in own}
        if kv := own.get("basekVac"):
            own |= {key: own[key] * 100 / (3 * kv**2) for key in ("LossCrec", "LossCinv")}
            own |= {"LossB": own["LossB"] / (np.sqrt(3) * kv), "Pacrated": own["Pacmax"]}
    (path := tmp_path / "case.json").write_text(json.dumps(data))
    network, demo = relax.load(path), relax.load("demo")
    for key in ("loss_a", "loss_b", "loss_c", "p_set", "q_max", "reactor_x"):
        assert getattr(network.converters, key) == pytest.approx(getattr(demo.converters, key))
    assert network.dc_branches.rating == pytest.approx(demo.dc_branches.rating)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"br_x"', '"x"', "branch 3: br_x is missing"),
        ('"load_bus": 5.0', '"load_bus": 55', "load 15: there is no bus 55"),
        ('"vg": 1', '"vg": "high", "old": 1', "gen 3: vg is 'high', which is not a number"),
        ('"per_unit"', '"multinetwork": true, "per_unit"', "it has 'multinetwork'"),
        ('"baseMVA"', '"base"', "not a network of pandapower, PowerModels or PSS/E"),
    ],
)
def test_bad_powermodels_json_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "case.json").write_text(json.dumps(powermodels(True)[0]).replace(old, new))
    with pytest.raises(InputError, match=message):
        relax.load(path)


def version_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file.create_group("mpc"))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def test_a_mat_file_of_version_73_is_read_within_the_limit_on_size(tmp_path):
    case = case9()

    def tables(group):
        for name in ("baseMVA", "bus", "gen", "branch", "gencost"):
            group[name] = np.atleast_2d(case[name]).T

    def huge(group):
        group.create_dataset("bus", (20_000, 20_000), float, compression="gzip")

    ours = relax.power_flow(version_73(tmp_path / "a.mat", tables)).buses
    assert ours.equals(relax.power_flow(case).buses)
    with pytest.raises(InputError, match="unpacks to more than 1024 MB"):
        relax.load(version_73(tmp_path / "b.mat", huge))
