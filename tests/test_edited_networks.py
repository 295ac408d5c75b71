"""A result of an edited network: what it records and saves, and starts across edits."""

import inspect
import json
import sys
from dataclasses import replace

import numpy as np
import pytest

import relax
from relax.cli.main import main
from relax.io.saved_network import network_digest, network_json
from tests.test_workbench import corridor


@pytest.fixture(scope="module")
def linked(demo):
    return demo.scale_load(0.9).add_hvdc_link(2, 7, rating_mw=80).set_prices({1: 12.5})


def test_a_saved_result_is_checked_alone_or_from_the_unedited_case(linked, tmp_path, monkeypatch):
    relax.opf(linked).save(tmp_path, report=False)
    assert not (tmp_path / "report.html").exists()
    assert (
        "rating_mw=80"
        in json.loads((tmp_path / "result.json").read_text())["provenance"]["edits"][0]
    )
    for case in ([], ["demo"], [tmp_path / "edited-network.json"]):
        verdict = relax.check(*case, tmp_path)
        assert (verdict.passed, verdict.bound_verified) == (True, True)
        assert not any("other edits" in note for note in verdict.notes)

    monkeypatch.setattr(sys, "argv", ["relax", "check", str(tmp_path)])
    with pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code


def test_a_check_against_the_case_does_not_trust_the_saved_network(demo):
    eased = replace(demo, branches=demo.branches.replace(rating=np.inf))
    result = relax.opf(eased.add_hvdc_link(2, 7, rating_mw=1), bound=None)
    assert relax.check(result)
    assert not relax.check("demo", result)


def test_a_record_can_call_only_an_edit(demo_opf):
    calls = [{"edit": "__init__", "arguments": {}}]
    with pytest.raises(relax.InputError, match="there is no edit"):
        relax.check(
            "demo", replace(demo_opf, provenance=demo_opf.provenance | {"edit_calls": calls})
        )


@pytest.mark.parametrize("name", ["demo", "matpower:case30pwl", "pglib:case14_ieee"])
def test_a_saved_network_loses_nothing(name, tmp_path):
    network = relax.load(name).add_interface_limit({1: 1, 2: -1}, max_mw=90).vary_taps([1])
    (tmp_path / "grid.json").write_text(network_json(network))
    again = relax.load(tmp_path / "grid.json")
    assert network_digest(again) == network_digest(network)
    assert relax.opf(again, bound=None).objective == relax.opf(network, bound=None).objective


def test_a_table_that_holds_only_defaults_is_saved_too(tmp_path):
    network = relax.load("matpower:case9").add_hvdc_link(4, 8, rating_mw=50)
    network = replace(network, dc_buses=network.dc_buses.of(2))
    relax.opf(network, bound=None).save(tmp_path, report=False)
    assert network_digest(relax.load_result(tmp_path).network) == network_digest(network)


def test_a_damaged_network_is_refused(demo, tmp_path):
    (tmp_path / "grid.json").write_text(network_json(demo).replace('"Curve"', '"Popen"'))
    with pytest.raises(relax.InputError, match=r"grid\.json: this saved network cannot be read"):
        relax.load(tmp_path / "grid.json")


def test_an_opf_starts_across_an_edit_either_way(demo, demo_opf, linked):
    warm = relax.opf(linked, warm_start=demo_opf, bound=None)
    assert warm.objective == pytest.approx(relax.opf(linked, bound=None).objective, rel=1e-5)
    assert relax.opf(demo, warm_start=warm).objective == pytest.approx(demo_opf.objective, rel=1e-5)
    with pytest.raises(relax.InputError, match="at another bus"):
        relax.opf("matpower:case14", warm_start=demo_opf)


def test_before_is_the_intact_optimum_even_after_a_warm_start():
    options = {"contingencies": "branches", "bound": None}
    cold = relax.scopf(corridor(), **options)
    warm = relax.scopf(corridor(), warm_start=cold, **options)
    assert warm.generators["start_p_mw"].tolist() == pytest.approx(cold.generators["start_p_mw"])
    assert warm.contingencies["start_element"][0] == "branch 2"
    assert "branch 2" in [text.get_text() for text in warm.plot.outages().texts]


def test_a_converter_takes_its_droop_by_name():
    network = relax.load("matpower:case9").add_dc_bus(1, kv=300).add_dc_bus(2, kv=300)
    network = network.add_dc_branch(1, 2, r_ohm=3).add_converter(4, 1, rating_mw=80, dc_vm_pu=1.01)
    drooping = network.add_converter(6, 2, rating_mw=50, p_mw=10, control="droop", droop_percent=4)
    result = relax.power_flow(drooping)
    rise = result.dc_buses["vm_pu"][1] - 1
    assert -result.converters["p_dc_mw"][1] == pytest.approx(10 + 50 * rise / 0.04)
    with pytest.raises(relax.InputError, match="Did you mean 'droop'"):
        network.add_converter(6, 2, rating_mw=50, control="drop")


def test_an_objective_of_ones_own_is_minimised_and_checked(demo, demo_opf):
    rates = {1: [3.0, 0.9, 0.001], 2: [0, 0.4]}
    result = relax.opf(demo.with_objective(rates, cost=0.01, voltage=50))
    p = result.generators["p_mw"]
    own = (
        3
        + 0.9 * p[0]
        + 0.001 * p[0] ** 2
        + 0.4 * p[1]
        + 50 * ((result.buses["vm_pu"] - 1) ** 2).sum()
    )
    cost = relax.screen(demo, at=result, contingencies=[]).cost
    assert result.objective == pytest.approx(own + 0.01 * cost)
    assert relax.check("demo", result).bound_verified
    of_losses = relax.opf(demo.with_objective(losses=1), bound=None).objective
    assert of_losses == pytest.approx(relax.opf(demo, objective="losses", bound=None).objective)


def test_the_help_of_a_problem_is_short():
    assert repr(relax.Settings(seed=3)) == "Settings(seed=3)"
    assert len(str(inspect.signature(relax.scopf))) < 700
