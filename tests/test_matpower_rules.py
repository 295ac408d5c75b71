"""What MATPOWER's source says that a case means, and statements that must be cheap to read."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import relax
from relax.io import matlab_syntax
from tests.grids import DEMO_TEXT, as_ppc, bus, case, dc_line, gen, line, linear, read


def market(q_range=(-20, 0), apf=0):
    """A load of up to 40 MW that bids 30 $/MWh, with 20 Mvar at its full size."""
    gens = [gen(1, apf=1), gen(2, p_range=(-40, 0), q_range=q_range, apf=apf), gen(1, apf=1)]
    return case(
        [bus(1, kind=3), bus(2, 10, 5)],
        gens,
        [line(1, 2, r=0.05, x=0.3)] * 2,
        [linear(10), linear(30), linear(12)],
    )


@pytest.mark.parametrize("form", ["ac", "soc", "sdp", "lac"])
def test_a_dispatchable_load_keeps_its_power_factor(form):
    load = relax.opf(market(), form=form).generators.iloc[1]
    assert (load["p_mw"], load["q_mvar"]) == pytest.approx((-40, -20), abs=1e-3)


def test_the_checker_rejects_a_dispatchable_load_off_its_power_factor():
    network = market()
    free = relax.opf(replace(network, generators=network.generators.replace(q_per_p=0.0)))
    assert "off its power factor" in repr(relax.check(network, free.state))


@pytest.mark.parametrize(("apf", "engine"), [(0, "batched"), (0, "plain"), (1, "auto")])
def test_it_keeps_its_power_factor_after_an_outage(apf, engine):
    outages = [relax.Outage.of("branch", 1), relax.Outage.of("generator", 1)]
    result = relax.scopf(market(apf=apf), contingencies=outages, engine=engine)
    verdict = relax.check(market(apf=apf), result)
    assert verdict.passed and verdict.secure and verdict.bound_verified
    for state in result.states.values():
        assert state["generator_q_mvar"][1] == pytest.approx(
            state["generator_p_mw"][1] / 2, abs=1e-4
        )


def test_limits_that_give_no_power_factor_are_noted():
    assert any("no power factor" in note for note in market(q_range=(-20, 5)).notes)


def linked(**changes):
    """Two islands, of which the first needs all that the dc line can bring from the second."""
    link = dc_line(1, 2, p_range=(-30, 50), loss=(1, 0.05))
    link[2] = changes.get("status", 1)
    buses = [bus(1, 60, kind=3), bus(2, kind=3)]
    return case(buses, [gen(1), gen(2)], [], [linear(50), linear(10)], dcline=[link])


def test_a_dc_line_with_a_negative_status_is_out_of_service():
    assert not linked(status=-1).dc_lines.in_service[0]


def test_a_negative_limit_of_a_dc_line_is_at_its_to_end(tmp_path):
    relax.save_matpower(linked(), tmp_path / "again.m")
    for network in (linked(), relax.load(tmp_path / "again.m")):
        assert relax.opf(network).dc_lines["p_to_mw"][0] == pytest.approx(30, abs=1e-4)


@pytest.mark.parametrize("store", [np.array, sp.csc_matrix])
def test_a_cases_own_constraints_are_named_in_a_note(tmp_path, store):
    added = {"A": store(np.ones((1, 28))), "l": 0.0, "u": 1.0, "reserves": {"req": 50.0}}
    savemat(tmp_path / "case.mat", {"mpc": as_ppc(DEMO_TEXT) | added})
    notes = " ".join(relax.load(tmp_path / "case.mat").notes)
    assert "may differ: mpc.A, mpc.l, mpc.u" in notes
    assert "mpc.reserves" in notes


def test_a_local_function_that_is_never_called_is_not_run(demo):
    helper = "\nend\nfunction mpc = doubled(mpc)\nmpc.bus(:, 3) = 2 * mpc.bus(:, 3);\n"
    assert read(DEMO_TEXT + helper).buses.p_load.tolist() == demo.buses.p_load.tolist()


def test_no_pattern_is_given_a_long_run_of_blanks(monkeypatch, demo):
    pattern = matlab_syntax._SPACED_OPERATOR

    class Watched:
        def sub(self, replacement, text):
            assert len(text) < 200
            return pattern.sub(replacement, text)

    monkeypatch.setattr(matlab_syntax, "_SPACED_OPERATOR", Watched())
    padded = DEMO_TEXT.replace("2\t2\t40\t10", "2\t2\t80/2" + " " * 30_000 + "10")
    assert padded != DEMO_TEXT
    assert read(padded).buses.p_load.tolist() == demo.buses.p_load.tolist()


@pytest.mark.parametrize("expression", ["t(t(:,1), t(:,1))", "t(t(:,1), 1) .* t(1, t(:,1))"])
def test_a_statement_that_would_make_a_huge_table_is_refused(expression):
    table = "t = [" + "1;" * 40_000 + "];"
    with pytest.raises(relax.InputError, match="would make a table of 1,600,000,000 entries"):
        read(f"{DEMO_TEXT}\n{table}\nx = {expression};")


@pytest.mark.parametrize("steps", [{"ratio_step": 5}, {"shift_step_deg": 31}])
def test_a_step_wider_than_its_range_is_refused(demo, steps):
    with pytest.raises(relax.InputError, match="wider than the range"):
        demo.vary_taps([10], **steps)
