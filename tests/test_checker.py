import json
from dataclasses import replace

import pytest

import relax
from relax.checker.claims import gap_percent


@pytest.fixture
def tampered(demo, demo_scopf, tmp_path):
    def check(change):
        data = json.loads(demo_scopf.to_json())
        change(data)
        (tmp_path / "result.json").write_text(json.dumps(data))
        return relax.check(demo, tmp_path)

    return check


def bump(*path, by):
    def change(data):
        for key in path[:-1]:
            data = data[key]
        data[path[-1]] += by

    return change


def test_an_untouched_file_passes(tampered):
    assert tampered(lambda data: None).passed


def test_it_names_what_is_violated_and_by_how_much(tampered):
    first = tampered(bump("generators", 2, "p_mw", by=5)).violations[0]
    assert (first.state, first.element, first.what, first.unit) == (
        "base",
        "bus 5",
        "active power out of balance",
        "MW",
    )
    assert first.amount == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (bump("generators", 0, "q_mvar", by=0.01), "bus 1: reactive power out of balance"),
        (bump("buses", 3, "vm_pu", by=1e-4), "bus 4: reactive"),
        (bump("buses", 3, "va_deg", by=0.01), "bus 4: active"),
        (bump("dc_buses", 1, "vm_pu", by=1e-4), "dc bus 2: power out of balance"),
        (bump("converters", 1, "p_dc_mw", by=1), "converter 2: off its loss curve"),
        (bump("branches", 0, "p_from_mw", by=1), "branch 1 p_from_mw: stated"),
        (bump("branches", 0, "loading_percent", by=-1), "branch 1 loading_percent: stated"),
        (bump("cost", by=-1), "cost: stated"),
        (bump("objective", by=-1), "objective: stated"),
        (bump("penalty", by=1), "penalty: stated"),
        (bump("gap_percent", by=-0.1), "gap_percent: stated"),
        (bump("lower_bound", by=1e5), "lower_bound: exceeds"),
        (bump("contingencies", 0, "max_loading_percent", by=-1), "max_loading_percent: stated"),
        (
            bump("states", "branch 1", "vm_pu", 0, by=-0.01),
            "generator 1: has reactive power to spare",
        ),
        (bump("states", "generator 2", "generator_p_mw", 2, by=1), "off its share of the response"),
        (bump("states", "generator 2", "generator_p_mw", 1, by=1), "generator 2: is off, yet"),
        (
            bump("states", "branch 1", "converter_p_mw", 2, by=1),
            "converter 3: off its dc control mode",
        ),
        (
            bump("states", "branch 1", "converter_q_mvar", 1, by=1),
            "converter 2: off its ac control mode",
        ),
        (lambda data: data["contingencies"].pop(), "contingency: is missing"),
        (lambda data: data["buses"][2].update(vm_pu=None), "bus 3: has no voltage"),
        (
            lambda data: data["states"]["branch 1"]["vm_pu"].__setitem__(7, None),
            "bus 8: has no voltage",
        ),
    ],
)
def test_a_tampered_result_is_rejected(tampered, change, named):
    verdict = tampered(change)
    assert not verdict.passed
    assert any(named in str(violation) for violation in verdict.violations), verdict


def test_a_false_claim_of_security_is_rejected(demo, demo_opf):
    honest = relax.screen(demo, at=demo_opf)
    assert relax.check(demo, honest).passed
    forged = replace(
        honest, secure=True, contingencies=honest.contingencies.assign(status="secure"), states={}
    )
    assert {v.element for v in relax.check(demo, forged).violations} == {"secure", "status"}


def test_a_state_that_balances_but_was_redispatched_is_rejected(demo, demo_opf, demo_scopf):
    borrowed = replace(relax.screen(demo, at=demo_opf), states=demo_scopf.states)
    assert any("share of the response" in v.what for v in relax.check(demo, borrowed).violations)


@pytest.mark.slow
def test_states_that_were_not_stored_are_solved_again(demo, demo_scopf):
    assert relax.check(demo, replace(demo_scopf, states={})).passed


def test_limits_come_from_the_case_not_from_the_result(demo, demo_opf):
    verdict = relax.check(demo.scale_ratings(0.5), demo_opf)
    assert not verdict.ac_feasible
    assert verdict.violations[0].what == "overloaded"


def test_recorded_scales_are_applied(demo):
    verdict = relax.check(demo, relax.opf(demo.scale_load(1.1)))
    assert verdict.passed
    assert "load scale of 1.1" in verdict.notes[0]


def test_a_result_for_another_grid_is_bad_input(demo_opf):
    with pytest.raises(relax.InputError, match="not for pglib:case14_ieee"):
        relax.check("pglib:case14_ieee", demo_opf)


@pytest.mark.parametrize(
    ("objective", "bound", "gap"),
    [(200.0, 150.0, 25.0), (-200.0, -250.0, 25.0), (5e-26, -4e-6, None), (5e-26, -1e-9, 0.0)],
)
def test_round_off_in_a_zero_objective_makes_no_gap(objective, bound, gap):
    assert gap_percent(objective, bound) == gap
