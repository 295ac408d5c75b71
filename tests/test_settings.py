import inspect
import json
from dataclasses import FrozenInstanceError, fields

import highspy
import pytest

import relax
import ucommit
from relax import InputError, Settings
from tests.grids import random_grid


def test_a_record_gives_what_its_keywords_do_and_a_keyword_overrides_it(demo):
    settings = Settings(form="soc", objective="losses", method="direct")
    by_keywords = relax.opf(demo, form="soc", objective="losses")
    assert relax.opf(demo, settings=settings).objective == by_keywords.objective
    overridden = relax.opf(demo, objective="cost", settings=settings)
    assert overridden.objective == pytest.approx(12371.64, abs=0.02)
    assert overridden.provenance["settings"]["objective"] == "cost"
    assert overridden.provenance["settings"]["method"] == "benders"


@pytest.mark.parametrize("problem", [relax.opf, relax.scopf, relax.power_flow, ucommit.solve])
def test_the_defaults_of_the_keywords_are_those_of_the_record(problem):
    parameters = inspect.signature(problem).parameters
    shared = [own for own in fields(parameters["settings"].default) if own.name in parameters]
    assert shared
    meant = {own.name: own.default for own in shared}
    meant |= {"bound": "soc"} if problem is relax.opf else {}
    assert all(parameters[name].default == default for name, default in meant.items())


def test_the_automatic_bound_of_the_intact_grid_is_the_soc_one(demo, demo_opf):
    automatic = relax.opf(demo, settings=Settings())
    assert automatic.provenance["options"]["bound"] == "soc"
    assert automatic.lower_bound == demo_opf.lower_bound


def test_a_threshold_changes_the_algorithm_and_is_recorded(demo):
    settings = Settings(
        bound="soc",
        search=relax.SearchSettings(explicit_up_to_nodes=0, filter_above_nodes=0),
        proof=relax.ProofSettings(usual_outages=0),
    )
    result = relax.scopf(demo, contingencies="generators", settings=settings)
    assert not result.iterations.written_out.any()
    assert result.lower_bound == pytest.approx(12371.64, abs=0.02)
    saved = json.loads(result.to_json())["provenance"]
    assert saved["settings"]["search"]["explicit_up_to_nodes"] == 0
    assert saved["settings"]["filter"] == saved["options"]["filter"] == "violated"


@pytest.mark.slow
def test_the_engine_follows_its_threshold(demo):
    def engine(**thresholds):
        settings = Settings(outages=relax.OutageSettings(**thresholds))
        return relax.screen("pglib:case30_ieee", settings=settings).provenance["options"]["engine"]

    assert engine() == "plain"
    assert engine(plain_up_to_nodes=0) == "batched"
    assert engine(plain_up_to_nodes=0, plain_up_to_outages=10**6) == "plain"


def test_the_clique_cap_is_a_setting():
    proof = relax.ProofSettings(whole_cliques_up_to_work=0, clique_cap=3)
    result = relax.opf("pglib:case30_ieee", bound="sdp", settings=Settings(proof=proof))
    assert result.tightness["cliques"]["size"].max() == 3
    assert relax.check("pglib:case30_ieee", result).bound_verified


@pytest.mark.parametrize(
    "kind",
    [
        relax.OutageSettings,
        relax.RestartSettings,
        relax.SearchSettings,
        relax.CutSettings,
        relax.ProofSettings,
        ucommit.EffortSettings,
    ],
)
def test_every_threshold_is_frozen_checked_and_documented(kind):
    for own in fields(kind):
        assert own.name in kind.__doc__
        with pytest.raises(FrozenInstanceError):
            setattr(kind(), own.name, 1)
        for bad in (-1, "many", float("nan")):
            with pytest.raises(InputError, match=own.name):
                kind(**{own.name: bad})


def test_a_record_of_another_kind_is_refused():
    with pytest.raises(InputError, match=r"relax\.Settings"):
        relax.opf(random_grid(0), settings={"form": "soc"})
    with pytest.raises(InputError, match="SearchSettings"):
        Settings(search=relax.ProofSettings())


def test_a_run_with_little_time_does_not_wait_for_the_compiler(monkeypatch):
    monkeypatch.setattr("relax.powerflow.batched.engine.is_compiled", lambda circuit: False)
    result = relax.screen("pglib:case30_as", engine="batched", time_limit=100)
    assert (result.status, result.provenance["options"]["engine"]) == ("solved", "plain")
    assert any("too short to compile" in note for note in result.notes)


def test_highs_runs_on_one_thread_whatever_was_solved_before_and_after():
    def solve_on_two_threads():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        return highs.run()

    highspy.Highs.resetGlobalScheduler(True)
    assert solve_on_two_threads() == highspy.HighsStatus.kOk
    assert relax.opf("pglib:case5_pjm", form="dc", solver="HIGHS").status == "solved"
    assert solve_on_two_threads() == highspy.HighsStatus.kOk
