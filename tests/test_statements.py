"""The check covers every table and statement of a result, and the words about it are true."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import relax
import ucommit
from relax.contingency.unsolved import settle_outage
from relax.network.curves import Curve
from relax.run.clock import Clock
from tests.grids import bus, case, gen, line, read
from tests.test_commitment import quadratic, two_buses
from tests.test_set_aside import OPTIONS, RIVALS
from tests.test_unsecurable import feeder


def with_cell(result, table, column, value, row=0):
    changed = getattr(result, table).copy()
    changed.loc[changed.index[row], column] = value
    return replace(result, certificate=None, **{table: changed})


def assert_fails(verdict, field):
    assert not verdict.passed
    assert field in " ".join(map(str, verdict.violations))


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("generators", "in_service", False),
        ("generators", "bus", 2),
        ("generators", "participation", 0.9),
        ("converters", "loading_percent", 1.0),
        ("converters", "loss_mw", 9.0),
        ("branches", "to_bus", 7),
        ("dc_branches", "loading_percent", 1.0),
        ("contingencies", "worst_element", "bus 3"),
        ("contingencies", "kind", "generator"),
    ],
)
def test_a_changed_cell_is_named(demo, demo_scopf, table, column, value):
    assert_fails(relax.check(demo, with_cell(demo_scopf, table, column, value)), column)


def test_a_false_status_or_exactness_is_named(demo, demo_scopf):
    result = replace(demo_scopf, certificate=None)
    assert_fails(relax.check(demo, replace(result, status="infeasible")), "status")
    tightness = result.tightness | {"exact": True}
    assert_fails(relax.check(demo, replace(result, tightness=tightness)), "exact")


def test_an_insecure_outage_cannot_hide_behind_a_second_row():
    result = relax.scopf(feeder(10), contingencies=[relax.Outage.of("branch", 1)])
    table = result.contingencies
    doubled = pd.concat([table.assign(status="secure"), table], ignore_index=True)
    assert_fails(relax.check(feeder(10), replace(result, contingencies=doubled)), "contingencies")


@pytest.mark.slow
def test_a_false_trade_off_is_named():
    result = relax.scopf(read(RIVALS), **OPTIONS)
    false = with_cell(result, "trade_off", "cost", 1.0, row=-1)
    assert_fails(relax.check(read(RIVALS), false), "trade_off")


def test_what_cannot_be_recomputed_is_listed(demo, demo_opf):
    assert "buses.price" in relax.check(demo, demo_opf).not_recomputed


def test_the_first_line_says_that_a_bound_was_not_verified(demo, demo_opf):
    verdict = relax.check(demo, replace(demo_opf, certificate=None))
    assert "not verified" in repr(verdict).splitlines()[0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    history = tmp_path_factory.mktemp("study") / "wind.csv"
    history.write_text("wind\n" + "".join(f"{share}\n" * 24 for share in (0.2, 0.5, 0.9)))
    network = two_buses([gen(1), gen(2)], [quadratic(0, 30, 0), quadratic(0, 40, 0)])
    farm = {"bus": 2, "capacity_mw": 50, "file": [str(history)], "column": "wind"}
    return ucommit.load(network, load=[1.0, 0.8], renewables=farm, risk={"price": 35, "beta": 0.1})


@pytest.fixture(scope="module")
def schedule(study):
    return ucommit.solve(study, workers=1)


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("shortages", "cost"),
        ("generators", "p_mw"),
        ("branches", "p_from_mw"),
        ("buses", "vm_pu"),
        ("hours", "loss_mw"),
    ],
)
def test_a_changed_table_of_a_schedule_is_named(study, schedule, table, column):
    assert ucommit.check(study, schedule)
    own = getattr(schedule, table)
    assert own[column].abs().max() > 0.01
    false = replace(schedule, **{table: own.assign(**{column: 0.0})})
    assert_fails(ucommit.check(study, false), column)


def test_a_schedule_is_not_infeasible(study, schedule):
    assert_fails(ucommit.check(study, replace(schedule, status="infeasible")), "status")


@pytest.mark.parametrize(
    ("key", "value"), [("breakdown", {"risk": []}), ("provenance", {"options": {"risk": "high"}})]
)
def test_a_saved_field_of_the_wrong_type_is_refused(schedule, tmp_path, key, value):
    (tmp_path / "odd.json").write_text(replace(schedule, **{key: value}).to_json())
    with pytest.raises(relax.InputError, match=r"odd\.json"):
        relax.load_result(tmp_path / "odd.json")


def test_a_list_with_no_outage_is_refused(demo, tmp_path):
    (tmp_path / "none.csv").write_text("name,kind,element\n")
    with pytest.raises(relax.InputError, match=r"none\.csv"):
        relax.screen(demo, contingencies=tmp_path / "none.csv")


def test_a_summary_says_which_outages_it_is_about(demo, demo_scopf):
    edited = demo.add_switched_shunt(5, min_mvar=0, max_mvar=1)
    some = repr(relax.screen(edited, at=relax.opf(edited), contingencies="generators"))
    assert "5 outages posed" in some
    assert edited.origin.edits[0] in some.split("Status")[0]
    double = relax.Outage("both", (("branch", 1), ("converter", 1)))
    assert "N-1" not in repr(relax.screen(demo, at=demo_scopf, contingencies=[double]))


def test_a_penalty_below_the_marginal_cost_is_noted(demo):
    units = demo.generators
    dear = [Curve(tuple(1000 * np.array(own.polynomial))) for own in units.p_cost]
    network = replace(demo, generators=units.replace(p_cost=dear))
    result = relax.scopf(network, contingencies="branches", bound=None)
    assert not result.secure
    assert any("marginal cost" in note for note in result.notes)


def test_a_number_in_quotes_is_called_text(demo):
    with pytest.raises(relax.InputError, match="is text"):
        ucommit.load(demo, risk={"price": "1200.5"})


def test_a_block_is_no_form_of_a_commitment(study):
    with pytest.raises(relax.InputError, match="form"):
        ucommit.solve(study, form=relax.formulate(study.network))


def test_a_note_on_cheap_reserve_quotes_the_units_own_costs(study):
    notes = ucommit.solve(study.with_risk(price=5), workers=1).notes
    [note] = [own for own in notes if "$/MWh" in own]
    assert "30" in note
    certain = ucommit.load(study.network, load=[1.0], risk={"price": 5})
    assert not any("$/MWh" in own for own in ucommit.solve(certain, workers=1).notes)


def test_an_evaluation_says_that_it_does_not_see_another_load(study, schedule):
    heavier = replace(study, p_load=2 * study.p_load)
    assert any("load" in note for note in ucommit.evaluate(heavier, schedule).attrs["notes"])


def test_an_outage_that_the_time_limit_cut_short_is_not_said_to_have_no_solution(monkeypatch):

    # One line alone cannot carry this load at any voltage.
    network = case([bus(1, kind=3), bus(2, 250)], [gen(1)], [line(1, 2, x=0.26)] * 2)
    options = {"contingencies": "branches", "bound": None, "master": "ac"}
    assert set(relax.scopf(network, **options).contingencies["status"]) == {"no_solution"}

    def out_of_time(solver, k, base, clock, *others):
        return settle_outage(solver, k, base, Clock(0.0), *others)

    for module in ("unsolved", "verdicts"):
        monkeypatch.setattr(f"relax.contingency.{module}.settle_outage", out_of_time)
    stopped = relax.scopf(network, **options)
    assert set(stopped.contingencies["status"]) == {"unfinished"}
    assert "no solution" not in repr(stopped)
    assert relax.check(network, stopped)
