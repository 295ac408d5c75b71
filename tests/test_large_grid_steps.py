"""The steps that only large grids reach by default: the homotopy, selecting cuts, and filtering."""

import numpy as np
import pytest

import relax
from relax import CutSettings, OutageSettings, Settings
from relax.circuit.states import state_of
from relax.contingency.homotopy import partial_gradient, partial_outages
from relax.results.points import base_point
from relax.secure.masters import working_set
from tests.grids import bus, case, evaluator_for, gen, line, linear


def collapsing(load):
    """One of two lines can carry 1/(2x) = 100 MW to a load of unit power factor, and no more."""
    return case(
        [bus(1, kind=3, vm=(1, 1)), bus(2, load, vm=(0.1, 1.1))],
        [gen(1, q_range=(-900, 900)), gen(2, q_range=(0, 0), apf=0)],
        [line(1, 2, r=0, x=0.5), line(1, 2, r=0, x=0.5)],
        [linear(10), linear(30)],
    )


def test_the_homotopy_brackets_the_power_that_cannot_be_carried():
    network = collapsing(150)
    evaluator = evaluator_for(network, [relax.Outage("one", (("branch", 1),))])
    base = state_of(evaluator.intact, base_point(network, relax.opf(network, bound=None)))
    assert evaluator.solver.flow(0, base) is None
    (least,) = partial_outages(evaluator.solver, np.array([0]), base)
    circuit = evaluator.solver.response(0).circuit
    at = circuit.layout
    residual = evaluator.solver.equations.residual(circuit, least.x)
    assert np.abs(residual).sum() == pytest.approx(least.mismatch, rel=1e-4)
    # Some of the feed must stay, and the lost line carried 75 MW and some 34 Mvar at each end.
    assert 0.25 < least.mismatch < 2 * 0.75 + 0.7
    local = list(evaluator.intact.set_points).index(at.p[1])
    assert partial_gradient(evaluator.solver, 0, base, least)[local] < 0


@pytest.mark.slow
def test_a_search_with_the_homotopy_ends_where_one_with_the_subproblem_does():
    options = {"contingencies": "branches", "bound": None, "master": "ac"}
    settings = Settings(outages=OutageSettings(subproblem_up_to_nodes=0))
    result = relax.scopf(collapsing(150), settings=settings, **options)
    assert result.secure
    assert result.objective == pytest.approx(100 * 10 + 50 * 30, rel=0.02)


@pytest.mark.slow
def test_selecting_cuts_by_a_linear_program_keeps_the_answer(monkeypatch, demo, demo_scopf):
    chosen = []
    choose = working_set.choose_working_set

    def spy(*arguments):
        chosen.append(choose(*arguments))
        return chosen[-1]

    monkeypatch.setattr(working_set, "choose_working_set", spy)
    few = CutSettings(select_above_entries=0, selected_entries=0, fewest_selected=12)
    result = relax.scopf(demo, bound=None, master="ac", settings=Settings(cut_pool=few))
    assert result.secure
    assert result.objective == pytest.approx(demo_scopf.objective, rel=5e-3)
    selected = [part for part in chosen if not part.rows.all()]
    assert selected
    for part in selected:
        assert part.rows[: len(part.penalty.cuts)].sum() <= 12
        assert (part.prices >= 0).all()


def test_the_violated_filter_works_on_fewer_outages_and_hides_none(demo, demo_scopf):
    working = []
    result = relax.scopf(
        demo,
        filter="violated",
        bound=None,
        callback=lambda played: working.append(len(played.evaluator.active)),
    )
    assert min(working) < working[-1] == 22
    assert result.secure
    assert result.objective == pytest.approx(demo_scopf.objective, rel=5e-3)
    assert relax.check(demo, result).passed
