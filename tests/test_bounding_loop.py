"""The bounding Benders loop: its bound, its rows, its certificate and its guard."""

from types import SimpleNamespace

import numpy as np
import pytest
from distributed import LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import relax
from relax.bounds.valid_cuts import ValidCuts
from relax.convex.guard import STRICT, UnsoundError
from relax.convex.security.regions import hull_facets
from relax.convex.security.subproblem import Subproblem, ValidCut
from relax.run.pools import Cluster
from tests.odd_grids import Sample, odd_grid
from tests.test_certificates import edited, no_solver, with_bound
from tests.test_secure_bound import corridor

BY_CUTS = relax.Settings(
    bound="soc", proof=relax.ProofSettings(explicit_up_to_nodes=0, narrow_up_to_nodes=0)
)


def solve_by_cuts(**options):
    return relax.scopf(corridor(), contingencies="branches", settings=BY_CUTS, **options)


@pytest.fixture(scope="module")
def by_cuts():
    return solve_by_cuts(target_gap=1)


def test_cuts_alone_prove_the_cost_of_security(by_cuts):
    # One line carries 60 MW at 10 $/MWh, and the other 40 MW cost 20.
    assert "cuts" in by_cuts.certificate.proofs["lower_bound"]
    assert 0.985 * (60 * 10 + 40 * 20) < by_cuts.lower_bound <= by_cuts.objective
    assert by_cuts.gap_percent <= 1


def test_the_rows_and_the_plot_show_the_bound_rising_to_the_objective(by_cuts):
    rounds = by_cuts.iterations
    proving = rounds[rounds["master"] == "bound"]
    assert rounds["round"].tolist() == list(range(1, len(rounds) + 1))
    assert rounds["bound"].is_monotonic_increasing
    assert rounds["bound"].iloc[0] < 1010
    assert proving["bound"].iloc[-1] == pytest.approx(by_cuts.lower_bound)
    assert (proving["objective"] == by_cuts.objective).all()
    lines = {own.get_label(): own for own in by_cuts.plot.convergence().get_lines()}
    assert lines["proven lower bound"].get_ydata().tolist() == rounds["bound"].tolist()


def test_the_saved_cuts_prove_the_bound_again_and_no_more(monkeypatch, tmp_path, by_cuts):
    by_cuts.save(tmp_path)
    no_solver(monkeypatch)
    saved = relax.load_result(tmp_path)
    assert relax.check(corridor(), saved).bound_verified is True
    raised = with_bound(saved, saved.lower_bound * 1.001)
    assert relax.check(corridor(), raised).bound_verified is False


def test_a_cluster_makes_the_cuts_and_proves_the_same_gap(monkeypatch, by_cuts):
    sent = []
    submit = Cluster.submit

    def spy(self, function, arguments):
        sent.append(function.__module__)
        return submit(self, function, arguments)

    monkeypatch.setattr(Cluster, "submit", spy)
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(protocol="tcp://", **options) as cluster:
        result = solve_by_cuts(target_gap=1, scheduler=cluster.scheduler_address)
    assert "relax.bounds.subproblems" in sent
    assert result.lower_bound == pytest.approx(by_cuts.lower_bound)
    assert relax.check(corridor(), result).bound_verified is True


def steeper_cuts(proof):
    for cut in proof["cuts"]:
        cut["slope"] = -3 * np.asarray(cut["slope"])


def cuts_without_proof(proof):
    for cut in proof["cuts"]:
        cut["dual"]["z"] = np.zeros_like(cut["dual"]["z"])


def an_unproved_charge(proof):
    proof["joined"][0]["least_charge"] = 500.0


@pytest.mark.parametrize("edit", [steeper_cuts, cuts_without_proof, an_unproved_charge])
def test_an_edited_certificate_is_refuted(by_cuts, edit):
    forged = edited(by_cuts, lambda proof: edit(proof["cuts"]))
    assert relax.check(corridor(), forged).bound_verified is False


def test_the_guard_finds_a_cut_that_is_too_high(monkeypatch):
    proves = Subproblem.proves
    monkeypatch.setattr(Subproblem, "proves", lambda *arguments: proves(*arguments) + 0.05)
    with pytest.raises(UnsoundError, match="a cut excludes"):
        solve_by_cuts()
    monkeypatch.delenv(STRICT)
    result = solve_by_cuts()
    assert any("was dropped, because a cut" in note for note in result.notes)
    assert result.lower_bound < 1010


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("seed", "form", "share"), [(1, "soc", 1.1), (3, "node currents", 1.1), (10, "soc", 0.5)]
)
def test_no_round_excludes_an_exact_point_of_an_odd_grid(seed, form, share):
    sample = Sample.of(odd_grid(seed), seed, corrective="generators=15" if seed == 10 else None)
    bounds = sample.price([0, 1], form, share, rounds=4)
    assert len(bounds) == 4
    assert np.isfinite(bounds[-1])


ORDERED = st.lists(st.floats(0, 1), min_size=2, max_size=2).map(sorted)


def one_unit(share, box, delta):
    """Return the planes of a unit with the limits 0 and 1, as ``A·(p⁰, p, Δ) ≤ b``."""
    agc = SimpleNamespace(
        group=np.zeros(1, int), share=np.array([share]), least=np.zeros(1), most=np.ones(1)
    )
    facets = hull_facets(agc, np.array(delta)[:, None], np.array(box)[:, None])
    planes = np.hstack([[own.by_before, own.by_after, own.by_delta, own.limit] for own in facets])
    return planes[:3].T, planes[3]


def on_the_rule(share, box, delta):
    before, signal = (
        own.ravel() for own in np.meshgrid(np.linspace(*box, 41), np.linspace(*delta, 41))
    )
    return np.array([before, np.clip(before + share * signal, 0, 1), signal])


@settings(max_examples=100)
@given(st.floats(0.05, 1), ORDERED, ORDERED)
def test_every_point_of_the_agc_rule_lies_inside_its_planes(share, box, ends):
    delta = 4 * np.array(ends) - 2
    matrix, limit = one_unit(share, box, delta)
    assert (matrix @ on_the_rule(share, box, delta) <= limit[:, None] + 1e-9).all()


@pytest.mark.parametrize("delta", [(0.2, 1.4), (-1.2, -0.1)])
def test_with_one_sign_of_the_signal_the_planes_are_the_convex_hull(delta):
    share, box = 0.5, (0.2, 0.8)
    matrix, limit = one_unit(share, box, delta)
    points = on_the_rule(share, box, delta)
    for direction in np.random.default_rng(0).normal(size=(25, 3)):
        relaxed = linprog(direction, matrix, limit, bounds=[box, (0, 1), delta]).fun
        assert relaxed == pytest.approx((direction @ points).min(), abs=0.03)


def test_a_full_pool_forgets_the_oldest_cuts_that_no_region_uses():
    cuts = [ValidCut(np.zeros(1), -float(age), None, 0, {}) for age in range(5)]
    pool = ValidCuts(3)
    for cut in cuts:
        pool.add([cut], in_use={cuts[0]})
    assert [cut for cut, _ in pool.highest(0, np.zeros(1), 5)] == [cuts[0], cuts[3], cuts[4]]


def test_the_subproblems_of_a_round_share_the_clock_of_the_run(monkeypatch):
    left = []
    tangent = Subproblem.tangent

    def use_up_the_time(self, y, steepest, solver, clock):
        left.append(clock.remaining)
        clock.interrupt()
        return tangent(self, y, steepest, solver, clock)

    monkeypatch.setattr(Subproblem, "tangent", use_up_the_time)
    result = solve_by_cuts(target_gap=1, workers=1)
    assert len(left) == 1
    assert result.status != "solved"
    assert relax.check(corridor(), result).bound_verified is True
