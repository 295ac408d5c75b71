"""Limits on signed sums of branch flows."""

import numpy as np
import pytest

import relax
from relax import InputError
from tests.grids import bus, case, evaluator_for, gen, line, linear
from tests.odd_grids import Sample


def two_areas():
    """Cheap power at bus 1 reaches the load over three lines, of which the last is reversed."""
    lines = [line(1, 2, r=0), line(1, 2, r=0), line(2, 1, r=0)]
    return case([bus(1, kind=3), bus(2, 150)], [gen(1), gen(2)], lines, [linear(10), linear(30)])


@pytest.mark.parametrize("form", ["ac", "soc", "qc", "sdp", "dc", "lac"])
def test_every_form_keeps_the_limit(form):
    network = two_areas().add_interface_limit({1: 1, 2: 1, 3: -1}, max_mw=90)
    result = relax.opf(network, form=form)
    assert result.objective == pytest.approx(90 * 10 + 60 * 30, rel=1e-5)
    assert result.interfaces.p_mw[0] == pytest.approx(90, abs=1e-3)
    assert result.lower_bound == (None if form in ("dc", "lac") else pytest.approx(2700, rel=1e-5))


def test_a_minimum_is_a_maximum_the_other_way():
    network = two_areas().add_interface_limit({3: 1}, min_mw=-20)
    assert relax.opf(network).objective == pytest.approx(60 * 10 + 90 * 30, rel=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{}, {"cuts": "keep"}, {"method": "direct"}, {"method": "ptdf"}, {"method": "compressed"}],
)
def test_every_method_keeps_the_limit_after_outages(options):
    # After the loss of another line, line 1 carries half of the transfer and not a third.
    network = two_areas().add_interface_limit({1: 1}, max_mw=40)
    result = relax.scopf(network, contingencies="branches", **options)
    assert result.secure
    assert result.objective == pytest.approx(80 * 10 + 70 * 30, rel=1e-3)
    assert result.lower_bound == pytest.approx(result.objective, rel=2e-3)
    verdict = relax.check(two_areas(), result)
    assert (verdict.passed, verdict.bound_verified) == (True, True)


def test_the_checker_names_an_interface_that_is_exceeded():
    free = relax.opf(two_areas())
    (violation,) = relax.check(
        two_areas().add_interface_limit({1: 1}, max_mw=40), free.state
    ).violations
    assert str(violation) == "interface 1: flow above its maximum by 10 MW"
    network = two_areas().add_interface_limit({1: 1}, max_mw=60)
    table = relax.screen(network, at=free, contingencies="branches").contingencies
    assert table.status.tolist() == ["secure", "violated", "violated"]
    assert table.penalty[1] == pytest.approx(15 * 5000, rel=1e-4)


def test_the_gradient_matches_finite_differences(demo):
    network = demo.add_interface_limit({4: 1, 5: -0.5}, max_mw=0, min_mw=0)
    evaluator = evaluator_for(network, [relax.Outage("one", (("branch", 1),))])
    base = Sample.of(demo, 0).trials[0].proposal.x
    point = evaluator.evaluate(base)
    row = np.flatnonzero(point.limit == evaluator.limits.first_interface)
    (gradient,) = evaluator.gradients(point, row, np.zeros(1, int), 0.0)
    for k, entry in enumerate(evaluator.intact.set_points):
        moved = evaluator.evaluate(base + 1e-6 * (np.arange(len(base)) == entry))
        change = moved.excess[moved.row == point.row[row]] - point.excess[row]
        assert gradient[k] == pytest.approx(change[0] / 1e-6, abs=2e-3)


@pytest.mark.slow
def test_no_proof_excludes_an_exact_point(demo):
    network = demo.add_interface_limit({4: 1, 5: 1}, max_mw=250, min_mw=200)
    assert Sample.of(network, 1).prove([0, 3], "soc", 1.1, 1.0, 0)[1]


@pytest.mark.parametrize(
    ("branches", "limits", "words"),
    [
        ({99: 1}, {"max_mw": 1}, "no branch 99"),
        ({}, {"max_mw": 1}, "a weight for each branch"),
        ([1, 2], {"max_mw": 1}, "a weight for each branch"),
        ({1: np.nan}, {"max_mw": 1}, "branch 1 has the weight"),
        ({1: 1}, {}, "Give max_mw"),
        ({1: 1}, {"max_mw": np.nan}, "Give max_mw"),
        ({1: 1}, {"max_mw": 1, "min_mw": 2}, "Give max_mw"),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(branches, limits, words):
    with pytest.raises(InputError, match=words):
        two_areas().add_interface_limit(branches, **limits)


def test_an_export_says_that_it_leaves_the_limit_out(tmp_path):
    network = two_areas().add_interface_limit({1: 1}, max_mw=40)
    assert any("interface" in note for note in relax.save_matpower(network, tmp_path / "case.m"))
