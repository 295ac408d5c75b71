"""The trust-region loop, the budget and the branching tree, on toy problems with no grid."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pytest

from relax.bounds.tree import BestFirstTree
from relax.results.branching import least_over_leaves
from relax.results.certificate import Bound
from relax.results.stops import Stop
from relax.run.budget import Budget
from relax.run.clock import Clock
from relax.secure.descent import Descent, next_radius

USUAL = Descent(radius=0.25, rounds=200, gain=1e-6)


@dataclass(frozen=True)
class At:
    x: np.ndarray
    objective: float

    @property
    def penalised_objective(self):
        return self.objective


@dataclass
class Toy:
    """A function whose model is its tangent, minimised over a box."""

    function: object
    slope: object = None
    radii: list = field(default_factory=list)
    taken: list = field(default_factory=list)

    def at(self, x):
        return At(np.array(x, float), self.function(np.array(x, float)))

    def propose(self, centre, radius):
        self.radii.append(radius)
        slope = self.slope(centre.x)
        return At(centre.x - radius * np.sign(slope), centre.objective - radius * abs(slope).sum())

    def take(self, centre, step, radius, incumbent):
        self.taken.append(self.at(step.x))
        return self.taken[-1]

    def allows(self, point):
        return True

    def review(self, point):
        return point


def bowl():
    return Toy(lambda x: 10 + ((x - [1.0, -2.0]) ** 2).sum(), lambda x: 2 * (x - [1.0, -2.0]))


def descend(toy, start, descent=USUAL, budget=None):
    return descent.run(toy, toy.at(start), budget or Budget(Clock()))


def test_a_smooth_function_ends_stationary_at_its_minimum():
    toy = bowl()
    ended = descend(toy, [0.3, 0.1], Descent(0.25, 200, 1e-4))
    assert ended.stop in (Stop.STATIONARY, Stop.STALLED)
    assert ended.best.x == pytest.approx([1, -2], abs=0.05)
    assert ended.best.objective == min(point.objective for point in toy.taken)


def test_a_start_at_the_minimum_is_stationary_with_no_evaluation():
    toy = bowl()
    assert descend(toy, [1, -2]).stop is Stop.STATIONARY
    assert not toy.taken


def test_a_step_that_is_predicted_to_lose_does_not_make_its_centre_stationary():
    toy = bowl()
    tangent_step = toy.propose

    def poor_when_long(centre, radius):
        step = tangent_step(centre, radius)
        return At(step.x, centre.objective + 1) if radius > 0.2 else step

    toy.propose = poor_when_long
    assert descend(toy, [0.3, 0.1]).best.x == pytest.approx([1, -2], abs=0.05)


@pytest.mark.parametrize(
    ("ratio", "radius"), [(1.0, 0.2), (0.71, 0.2), (0.5, 0.1), (0.2, 0.04), (-3.0, 0.04)]
)
def test_the_ratio_of_the_gains_sets_the_radius(ratio, radius):
    assert next_radius(0.1, ratio) == pytest.approx(radius)
    assert next_radius(0.9, ratio) <= 1


def test_a_model_that_points_uphill_collapses_the_region_and_keeps_the_start():
    toy = Toy(lambda x: 10 + x.sum(), lambda x: -np.ones(1))
    ended = descend(toy, [0.0])
    assert (ended.stop, ended.best.objective) == (Stop.REGION_COLLAPSED, 10)


def test_a_model_that_promises_far_more_than_it_gives_stalls():
    toy = Toy(lambda x: 10 + 1e-6 * x.sum(), lambda x: np.ones(1))
    ended = descend(toy, [0.0], Descent(0.25, 200, 1e-4, repairs=False))
    assert (ended.stop, len(toy.taken)) == (Stop.STALLED, 3)


def test_an_endless_slope_ends_at_the_work_limit():
    toy = Toy(lambda x: -10 + x.sum(), lambda x: np.ones(1))
    ended = descend(toy, [0.0], Descent(0.25, 5, 1e-6))
    assert (ended.stop, toy.radii) == (Stop.WORK_LIMIT, [0.25, 0.5, 1, 1, 1])


def test_a_deadline_only_cuts_the_path_short():
    whole, cut = bowl(), bowl()
    descend(whole, [9, 9])

    class AfterFourSteps(Clock):
        remaining = property(lambda self: max(4.0 - len(cut.taken), 0.0))

    assert descend(cut, [9, 9], budget=Budget(AfterFourSteps())).stop is Stop.TIME_LIMIT
    assert cut.radii == whole.radii[:4]


@pytest.mark.parametrize(
    ("broken", "stop"), [("propose", Stop.FAILED), ("take", Stop.REGION_COLLAPSED)]
)
def test_a_failure_is_retried_with_a_quarter_of_the_radius(monkeypatch, broken, stop):
    radii = []
    toy = bowl()
    monkeypatch.setattr(toy, broken, lambda *given: radii.append(given[1 + (broken == "take")]))
    assert descend(toy, [0, 0]).stop is stop
    assert radii[:3] == [0.25, 0.0625, 0.015625]


def test_a_point_that_is_not_allowed_is_never_accepted(monkeypatch):
    toy = bowl()
    monkeypatch.setattr(toy, "allows", lambda point: point.x[0] <= 0.5)
    assert 0.4 < descend(toy, [0, 0]).best.x[0] <= 0.5


def test_a_repair_saves_a_long_step_that_the_curvature_spoils():
    def spoilt(repairs):
        # A dear limit, x ≤ 0.23, which the model sees only once it is violated.
        toy = Toy(lambda x: 10 - x[0] + 100 * max(x[0] - 0.23, 0))
        toy.slope = lambda x: np.array([99.0 if x[0] > 0.23 else -1.0])
        return descend(toy, [0.0], Descent(0.25, 1, 1e-6, repairs)).best.x[0]

    assert spoilt(False) == 0
    assert spoilt(True) == pytest.approx(0.25 * 0.85)


def test_a_budget_nests_and_remembers_that_it_ran_out():
    budget = Budget(Clock(), work=10)
    with budget.within(3):
        budget.spend(4)
        assert budget.stop is Stop.WORK_LIMIT
        with budget.overtime():
            assert budget.stop is None
    assert (budget.stop, budget.work_left, budget.ending) == (None, 6, Stop.WORK_LIMIT)
    with budget.within(100):
        assert budget.work_left == 6
    assert Budget(Clock()).ending is Stop.STALLED


@pytest.mark.parametrize("splits", [0, 3, 8, 100])
def test_the_tree_bounds_a_knapsack_wherever_it_stops(splits):
    costs, sizes = np.array([7.0, 4.0, 5.0, 3.0]), np.array([6.0, 3.0, 5.0, 2.0])
    choices = np.array(list(product((0, 1), repeat=4)))
    optimum = min(costs @ choice for choice in choices if sizes @ choice >= 8)

    def least(fixed, proof=None):
        is_possible = sizes[: len(fixed)] @ fixed + sizes[len(fixed) :].sum() >= 8
        return costs[: len(fixed)] @ fixed if is_possible else np.inf

    def halves(fixed, split=None):
        return [(*fixed, 0), (*fixed, 1)]

    tree = BestFirstTree(())
    tree.prove(tree.weakest, Bound(0.0, {}))
    for _ in range(splits):
        if len((leaf := tree.weakest).region) < 4:
            for half in tree.split(leaf, "next", halves(leaf.region)):
                tree.prove(half, Bound(least(half.region), {}))
    bound = tree.bound()
    assert bound.value == least_over_leaves(bound.proof, (), halves, least) <= optimum
    assert (bound.value == optimum) or splits < 100
