"""The bound on a secure dispatch, against hand calculation."""

import json
import re
from dataclasses import replace

import pytest
from rich.console import Console

import relax
from relax.report.terminal import print_result
from relax.report.verdict import gap_words
from tests.grids import bus, case, gen, line


def corridor():
    """Two 60 MW lines to a load of 100 MW, with a dear unit at the load."""
    return case(
        [bus(1, kind=3), bus(2, 100, 0)],
        [gen(1), gen(2)],
        [line(1, 2, r=0.001, x=0.02, rating=60)] * 2,
    )


def test_the_bound_includes_the_cost_of_security():
    result = relax.scopf(corridor(), contingencies="branches", target_gap=1)
    assert relax.opf(corridor()).objective < 1010 < 1380 < result.lower_bound <= result.objective
    assert result.gap_percent <= 1


@pytest.mark.slow
def test_the_bound_holds_with_corrective_generators():
    options = {"contingencies": "branches", "corrective": {"generators": 25}, "target_gap": 1}
    result = relax.scopf(corridor(), **options)
    # 25 MW can be moved after the outage, so the cheap unit may send about 85 MW.
    assert result.objective == pytest.approx(85 * 10 + 15 * 20, rel=0.01)
    assert 0.98 * result.objective <= result.lower_bound <= result.objective


@pytest.mark.slow
def test_a_conditional_bound_is_kept_apart_and_states_its_condition(demo):
    result = relax.scopf(demo, delta_range=(-1, 1))
    assert result.lower_bound < result.conditional_bound["value"] <= result.objective
    assert "-1 to 1 MW" in result.conditional_bound["condition"]


@pytest.mark.parametrize(
    "options",
    [
        {"target_gap": 0},
        {"delta_range": (1, 2)},
        {"delta_range": 3},
        {"bound": None, "target_gap": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(relax.InputError):
        relax.scopf(**options)


def test_the_default_proves_the_demo_within_one_percent(demo_scopf):
    assert 0.1 < demo_scopf.gap_percent <= 1
    assert (
        demo_scopf.certificate.proofs["lower_bound"]["floor"]["proof"]["relaxation"]["name"]
        == "sdp"
    )


def relaxations_in(proofs):
    text = json.dumps(proofs, default=lambda vector: None)
    return set(re.findall(r'"relaxation": \{"name": "(\w+)"', text))


def test_the_soc_bound_by_name_uses_no_other_relaxation(demo, demo_scopf):
    result = relax.scopf(demo, bound="soc")
    assert relaxations_in(result.certificate.proofs) == {"soc"}
    assert result.objective == demo_scopf.objective
    assert result.lower_bound < demo_scopf.lower_bound


@pytest.mark.parametrize("target", [50, 1e-3])
def test_a_target_never_proves_less_than_the_default(target):
    options = {"contingencies": [relax.Outage.of("branch", 1)]}
    usual = relax.scopf(corridor(), **options)
    little = relax.Settings(proof=relax.ProofSettings(seconds=5.0))
    aimed = relax.scopf(corridor(), target_gap=target, settings=little, **options)
    assert aimed.lower_bound >= usual.lower_bound > 1380
    assert relax.check(corridor(), aimed).bound_verified


@pytest.mark.slow
def test_a_wider_target_goes_on_from_the_ranges_of_the_default(demo):
    little = relax.Settings(proof=relax.ProofSettings(wide_seconds=0.0))
    result = relax.scopf(demo, target_gap=1.2, settings=little)
    states = result.certificate.proofs["lower_bound"]["states"]
    cutoffs = [step["cutoff"] for step in states["steps"]]
    assert states["cutoff"] == cutoffs[0] > cutoffs[-1] == pytest.approx(0.988 * result.objective)
    assert "gap at most 1.2 %" in repr(result)
    assert relax.check(demo, result).bound_verified
    # The last ranges say nothing of the dispatches above their own cutoff.
    higher = replace(result, lower_bound=0.989 * result.objective)
    assert relax.check(demo, higher).bound_verified is False


@pytest.mark.slow
def test_an_outage_that_only_the_relaxed_dispatch_breaks_gets_a_state():
    """Two outages load one branch equally at the dispatch, and only one counts as binding."""
    result = relax.scopf("pglib:case5_pjm", unsecurable="set-aside")
    assert result.gap_percent < 1.5
    assert relax.check("pglib:case5_pjm", result).bound_verified


def test_blocks_on_the_congested_nodes_close_most_of_what_the_whole_sdp_does():
    network = relax.load("pglib:case30_ieee")
    options = {"contingencies": [relax.Outage.of("branch", 41)], "limits": "flows"}
    proof = {"usual_outages": 0, "wide_up_to_nodes": 0, "whole_sdp_up_to_nodes": 0}
    settings = relax.Settings(proof=relax.ProofSettings(block_nodes=10, **proof))
    result = relax.scopf(network, settings=settings, **options)
    floor = result.certificate.proofs["lower_bound"]["floor"]["proof"]["relaxation"]
    assert len(floor["options"]["nodes"]) == 10
    soc, sdp = (relax.opf(network, form=form).lower_bound for form in ("soc", "sdp"))
    assert (soc + sdp) / 2 < result.lower_bound <= sdp * (1 + 1e-5)
    assert relax.check(network, result).bound_verified


@pytest.mark.parametrize(
    ("gap", "words"),
    [(0.0999999, "at most 0.1 %"), (2.9999970, "at most 3 %"), (0.09996, "0.1 %"), (0.0, "0 %")],
)
def test_a_gap_that_only_reached_its_aim_says_so(gap, words):
    assert gap_words(gap) == words


def test_a_summary_that_the_penalty_dominates_leads_with_the_outages(capsys):
    result = relax.scopf(corridor().scale_load(2.0), contingencies="generators")
    assert result.penalty > 10 * result.cost
    print_result(Console(width=200), result)
    lines = {line.split("  ")[0]: line for line in capsys.readouterr().out.splitlines()}
    labels = list(lines)
    assert labels.index("N-1 secure") < labels.index("Hint") < labels.index("Objective")
    assert "not about generation" in lines["Lower bound"]
    assert "$/MWh" not in lines["Prices"]
    assert "of the optimum" not in result._repr_html_()
