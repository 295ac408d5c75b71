"""What each release offered still works: names, arguments, flags, columns, files and figures."""

import json
from pathlib import Path

import pytest

import relax
import ucommit
from tests.surface import surface

HERE = Path(__file__).parent
SURFACES = {"0.1.0": HERE / "surface.json", "0.2.0": HERE / "release-0.2.0" / "surface.json"}
#: These defaults are now ``"auto"``, which starts from the released value on a small grid.
NOW_CHOSEN_BY_SIZE = {("master", "'soc'"), ("cuts", "'renew'"), ("bound", "'soc'")}


@pytest.fixture(params=SURFACES)
def released(request):
    return json.loads(SURFACES[request.param].read_text())


@pytest.fixture(scope="module")
def current():
    return surface()


def assert_callable_as_before(name, before, now):
    positional = [own for own in before if "POSITIONAL" in own[1]]
    assert [own[:2] for own in now[: len(positional)]] == [own[:2] for own in positional], name
    by_name = {own[0]: own for own in now}
    for argument, _, default in before:
        assert argument in by_name, f"{name} has lost {argument}"
        kept = {default, "'auto'"} if (argument, default) in NOW_CHOSEN_BY_SIZE else {default}
        is_kept = default is None or by_name[argument][2] in kept
        assert is_kept, f"{name} has a new default for {argument}"
    known = {own[0] for own in before}
    required = [own[0] for own in now if own[2] is None and "VAR" not in own[1]]
    assert set(required) <= known, f"{name} has a new argument with no default"


def test_every_function_takes_its_released_arguments(released, current):
    for name, before in released["functions"].items():
        assert_callable_as_before(name, before, current["functions"][name])


def test_every_class_has_its_released_members(released, current):
    for kind, members in released["classes"].items():
        now = current["classes"][kind]
        assert set(members) <= set(now), kind
        for name, before in members.items():
            if before is not None:
                assert_callable_as_before(f"{kind}.{name}", before, now[name])


@pytest.mark.parametrize("method", ["benders", "direct", relax.Benders()], ids=str)
def test_the_released_defaults_can_be_given_and_mean_what_they_did(method):
    as_if_large = relax.Settings(search=relax.SearchSettings(sparse_above_nodes=0))
    given = relax.scopf_strategy(settings=as_if_large, method=method, master="soc", cuts="renew")
    assert given.steps == relax.scopf_strategy(method=method).steps


def test_every_command_has_its_released_flags(released, current):
    for program, commands in released["flags"].items():
        for command, flags in commands.items():
            assert set(flags) <= set(current["flags"][program][command]), command


def test_every_table_has_its_released_columns_and_types(released, current):
    for table, columns in released["columns"].items():
        assert columns.items() <= current["columns"][table].items(), table


@pytest.mark.parametrize("name", ["opf", "scopf-states", "scopf-cuts", "set-aside", "commitment"])
def test_a_result_of_the_second_release_opens_whole_and_its_certificate_verifies(demo, name):
    folder = HERE / "release-0.2.0" / name
    stored = json.loads((folder / "result.json").read_text())
    result = relax.load_result(folder)
    again = json.loads(result.to_json())
    assert {key: again[key] for key in stored} == stored
    assert "Provenance" in result.to_html()
    if name == "commitment":
        check = ucommit.check(ucommit.load(demo, load=[0.7, 1.0, 0.8]), folder)
    else:
        check = relax.check(demo.scale_ratings(0.5) if name == "set-aside" else demo, folder)
    assert check.passed
    assert check.bound_verified or result.lower_bound is None


@pytest.mark.parametrize(
    ("form", "objective", "bound"),
    [
        ("ac", 12552.19, 12371.64),
        ("soc", 12371.64, 12371.64),
        ("sdp", 12551.16, 12551.16),
        ("dc", 12154.38, None),
        ("lac", 12154.75, None),
    ],
)
def test_the_demo_has_its_released_costs(demo, form, objective, bound):
    result = relax.opf(demo, form=form)
    assert result.objective == pytest.approx(objective, abs=0.02)
    assert result.lower_bound == pytest.approx(bound, abs=0.02)


def test_the_demo_has_its_released_power_flow_and_outages(demo):
    assert relax.power_flow(demo).objective == pytest.approx(15176.80, abs=0.01)
    screened = relax.screen(demo)
    assert screened.objective == pytest.approx(486951.88, abs=1.0)
    assert screened.contingencies.status.value_counts().to_dict() == {"secure": 19, "violated": 3}
    assert {"rank", "severity"} <= set(screened.contingencies)


def test_the_demo_has_its_released_secure_dispatch(demo_scopf):
    assert demo_scopf.secure
    assert demo_scopf.objective == pytest.approx(15584.30, rel=2e-4)
    assert 0 <= demo_scopf.gap_percent <= 1.7
    assert {"unsecurable", "least_penalty", "start_violation_pu"} <= set(demo_scopf.contingencies)


def test_the_options_are_recorded_as_they_were_released(demo_opf, demo_scopf):
    shared = {"load_scale": 1.0, "rating_scale": 1.0, "objective": "cost", "bound": "soc"}
    shared |= {"seed": 0, "target_gap": None, "max_clique": None, "time_limit": None}
    of_opf = {"form": "ac", "recovery": "none", "recovery_weight": None, "dense": False}
    of_scopf = {"method": "benders", "master": "soc", "cuts": "renew", "compress": True}
    of_scopf |= {"bound": "auto"}
    of_scopf |= {"delta_range": None, "penalty": 5000.0, "corrective": {}, "limits": "all"}
    of_scopf |= {"redispatch_price": None, "overload_tolerance": 0.0, "filter": "none"}
    of_scopf |= {"ranking": "utilisation", "top_fraction": 0.2, "contingencies": None}
    assert (shared | of_opf).items() <= demo_opf.provenance["options"].items()
    assert (shared | of_scopf).items() <= demo_scopf.provenance["options"].items()
