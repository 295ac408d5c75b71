"""A user's relaxation, master, cut rule, filter, method and callback."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import relax
import ucommit
from relax import InputError
from relax.convex.relaxations import registry
from relax.secure.methods import METHODS
from tests.test_commitment import tiny
from tests.test_valid_relaxations import dark_bus


@pytest.fixture(scope="module")
def grid():
    return dark_bus()


def secure(grid, **options):
    return relax.scopf(grid, contingencies="branches", **{"bound": None} | options)


@pytest.fixture(scope="module")
def reference(grid):
    return secure(grid, method="direct")


def without_cones(model, circuit, drawn):
    formulation = relax.Soc().add(model, circuit, drawn)
    model.drop("branch cones")
    return formulation


def too_tight(model, circuit, drawn):
    formulation = relax.Soc().add(model, circuit, drawn)
    model.at_most("low voltages", formulation.w, 1.1)
    return formulation


class Subclass(relax.Soc):
    name = "soc"


def test_a_users_relaxation_gives_only_a_conditional_bound(demo, demo_opf):
    alone = relax.opf(demo, form=without_cones)
    assert alone.lower_bound is None
    assert alone.conditional_bound["value"] < demo_opf.lower_bound
    assert "without_cones" in alone.conditional_bound["condition"]
    beside = relax.opf(demo, bound=Subclass())
    assert beside.lower_bound == pytest.approx(demo_opf.lower_bound)
    assert beside.conditional_bound["value"] == pytest.approx(demo_opf.lower_bound)
    verdict = relax.check(demo, beside)
    assert (verdict.passed, verdict.bound_verified) == (True, True)
    assert verdict.unverified == ("conditional_bound",)


def test_one_of_the_packages_relaxations_proves_as_an_object_too(demo):
    result = relax.opf(demo, bound=relax.Sdp(max_clique=3))
    assert result.lower_bound > 12400
    assert result.provenance["options"]["bound"] == "sdp"
    assert relax.check(demo, result).bound_verified


def test_a_users_relaxation_that_excludes_the_dispatch_gives_no_bound(demo):
    result = relax.opf(demo, bound=too_tight)
    assert result.conditional_bound is None
    assert any("'low voltages'" in note for note in result.notes)


def test_an_empty_relaxation_of_a_users_proves_nothing(demo):
    def empty(model, circuit, drawn):
        formulation = relax.Soc().add(model, circuit, drawn)
        model.at_most("no voltage", formulation.w, 0.1)
        return formulation

    assert relax.opf(demo, form=empty).status == "failed"
    assert relax.opf(demo, bound=empty).status == "solved"


def test_a_users_relaxation_is_the_master_and_the_bound_of_a_secure_dispatch(grid, reference):
    result = secure(grid, master=Subclass(), bound=Subclass())
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)
    assert result.conditional_bound["value"] == pytest.approx(result.lower_bound, rel=1e-4)
    assert relax.opf(grid).lower_bound < result.lower_bound <= result.objective
    assert "own soc" in set(result.iterations.master)
    assert relax.check(grid, result).passed


def test_lifting_names_each_constraint_that_an_exact_point_breaks(demo, demo_opf):
    assert relax.check_relaxation(demo, without_cones, 3)
    found = relax.check_relaxation(demo, too_tight, [demo_opf])
    assert not found
    (breach,) = found.breaches
    assert breach.family == "low voltages"
    assert breach.amount * 1.1 >= demo_opf.buses.vm_pu.max() ** 2 - 1.1 - 1e-9

    block = relax.formulate(demo)
    extended = block.add(block.w <= 4, block.p_from[3] <= 1.0, cp.Variable() <= block.w[0])
    found = relax.check_relaxation(demo, extended, [demo_opf])
    assert [breach.family for breach in found.breaches] == ["added constraint 2"]
    assert found.untested == ("added constraint 3",)
    with pytest.raises(InputError, match="not feasible"):
        relax.check_relaxation(demo, "soc", [relax.opf(demo, form="soc")])


def test_a_constraint_that_only_shapes_the_master_is_noted(demo):
    block = relax.formulate(demo)
    master = block.add(block.p_from[3] + block.p_from[4] <= 1.0, block.w <= 4)
    result = relax.scopf(demo, master=master, bound=None, contingencies="generators")
    (note,) = [note for note in result.notes if "only shaped" in note]
    excess = result.branches.p_from_mw[3:5].sum() / 100 - 1
    assert f"breaks constraint 1 by {excess:.4g}." in note


def test_a_function_is_a_master(grid, reference):
    radii = []

    def cautious(problem):
        radii.append(problem.radius)
        return problem.replace(radius=problem.radius / 2).solve("qc")

    result = secure(grid, master=cautious)
    assert len(radii) > 1
    assert "cautious" in set(result.iterations.master)
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)


def test_a_master_is_written_in_plain_cvxpy(grid, reference):
    block = relax.formulate(grid)

    def by_hand(problem):
        cuts = problem.cuts
        if not len(cuts):
            return block.solve()
        excess = cp.Variable(cuts.term_count, nonneg=True)
        planes = cuts.constant + cuts.gradient @ problem.set_points_of(block) <= excess[cuts.term]
        return block.solve(block.cost + problem.price * cp.sum(excess), [planes])

    result = secure(grid, master=by_hand)
    own = result.iterations[result.iterations.master == "by_hand"]
    assert own.objective.min() < own.objective.iloc[0] / 2
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)


def test_a_master_that_claims_to_be_exact_is_not_believed(grid):
    class Boastful:
        is_exact = True

        def propose(self, problem):
            return problem.solve("soc")

    result = secure(grid, master=Boastful())
    assert result.ac_feasible
    assert relax.check(grid, result).passed


def test_a_function_is_a_cut_rule(grid, reference):
    def worst_for_each_element(request):
        return request.linearise(request.limits.groupby("element").head(1))

    result = secure(grid, cuts=worst_for_each_element, master="ac")
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)
    assert result.provenance["options"]["cuts"] == "worst_for_each_element"
    assert result.iterations.cuts.max() > 0


def test_a_cut_is_the_tangent_of_its_limit(grid):
    seen = []

    def spy(request):
        cuts = request.linearise(request.limits)
        here = cuts.constant + cuts.gradient @ request.set_points["value"].to_numpy()
        assert here == pytest.approx(request.limits.excess_pu.to_numpy())
        own = request.planes(cuts.gradient, here, np.arange(len(cuts)))
        assert own.constant == pytest.approx(cuts.constant)
        seen.append(len(cuts))
        return own

    assert secure(grid, cuts=spy, master="ac").secure
    assert max(seen) > 0


def test_cuts_that_are_globally_valid_are_added_up_with_no_trust_region(grid):
    class Keeping:
        is_globally_valid = True
        kept = None

        def cuts(self, request):
            new = request.linearise(request.limits.query("excess_pu > 0"))
            self.kept = new if self.kept is None else self.kept + new
            return self.kept

    settings = relax.Settings(search=relax.SearchSettings(safeguard_passes=0))
    result = secure(grid, method=relax.Benders(master="ac", cuts=Keeping()), settings=settings)
    assert result.secure
    assert result.iterations.trust_radius.isna().all()
    assert result.iterations.cuts.is_monotonic_increasing


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "pick",
    [
        lambda candidates: candidates.table.nlargest(1, "severity"),
        lambda candidates: candidates.table.violation_pu > 0,
        lambda candidates: list(candidates.table.name[-1:]),
        lambda candidates: [],
    ],
)
def test_no_filter_changes_the_verdict(grid, reference, pick):
    result = secure(grid, filter=pick, master="ac")
    assert result.secure
    assert len(result.contingencies) == len(reference.contingencies)
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)


def test_a_filter_marks_what_it_picks_in_a_screen(demo):
    table = relax.screen(demo, filter=lambda own: own.table.kind == "generator").contingencies
    assert table.selected.tolist() == (table.kind == "generator").tolist()


def test_a_callback_sees_each_round(grid):
    rounds = []
    result = secure(grid, callback=rounds.append)
    assert [own.number for own in rounds] == result.iterations["round"].tolist()
    assert [own.objective for own in rounds] == result.iterations.objective.tolist()
    assert rounds[0].tightness["min_t"] > 0
    start = next(own for own in rounds if own.master == "ac")
    assert relax.check(grid, start.state).cost == pytest.approx(start.cost)
    assert start.violations.excess_pu.sum() * 5000 * 100 == pytest.approx(start.penalty, rel=1e-3)


def test_a_callback_stops_the_run_with_the_best_checked_point(grid):
    seen = []

    def stop(played):
        seen.append(played.number)
        return played.number == 2

    result = secure(grid, callback=stop, bound="soc")
    assert (result.status, seen) == ("interrupted", [1, 2])
    assert relax.check(grid, result).passed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"filter": lambda own: ["branch 99"]}, "no outage"),
        ({"filter": lambda own: None}, "must return"),
        ({"filter": 3}, "filter must be"),
        ({"cuts": lambda request: request.limits}, "must return Cuts"),
        ({"cuts": relax.KeepEveryCut}, "cuts must be"),
        ({"master": lambda problem: 1.0}, "must return"),
        ({"master": 3}, "master must be"),
        ({"bound": lambda model, circuit, drawn: None}, "must return the Formulation"),
        ({"bound": "dc"}, "bound must be"),
        ({"callback": "stop"}, "callback must be"),
        ({"method": relax.Direct(), "cuts": "keep"}, "takes cuts itself"),
    ],
)
def test_a_part_that_misbehaves_is_named(grid, options, words):
    with pytest.raises(InputError, match=words):
        secure(grid, **options)


@dataclass(frozen=True)
class Copy(relax.Soc):
    """A relaxation that a registry is told of."""


@dataclass(frozen=True)
class OneDescent(relax.Direct):
    name = "descent"

    def search(self, loop, start):
        return loop.improve(loop.masters.exact, start, radius=0.25, rounds=30, tolerance=1e-4)


def test_a_line_in_a_registry_is_all_that_a_new_part_needs(monkeypatch, grid, reference):
    monkeypatch.setitem(registry.RELAXATIONS, "new", f"{__name__}:Copy")
    monkeypatch.setitem(METHODS, "descent", f"{__name__}:OneDescent")
    result = secure(grid, method="descent", bound="new")
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)
    assert relax.check(grid, result).bound_verified


def test_unit_commitment_takes_a_relaxation_and_a_callback():
    small_study = tiny(0)
    rounds = []
    usual = ucommit.solve(small_study, callback=rounds.append)
    assert [own.master for own in rounds] == usual.iterations.master.tolist()
    own = ucommit.solve(small_study, form=Subclass())
    assert own.lower_bound is None
    assert own.conditional_bound["value"] <= usual.objective
    assert ucommit.check(small_study, own).passed
    stopped = ucommit.solve(small_study, callback=lambda played: True)
    assert stopped.status == "interrupted"
    assert ucommit.check(small_study, stopped).passed
