import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import relax
from relax.secure.search import Search
from tests.grids import bus, case, gen, line, random_grid, three_terminal, with_extra_load


def two_lines(rating=60, rate_c=0, local_capacity=100):
    gens = [gen(1, apf=1), gen(2, p_range=(0, local_capacity))]
    return case(
        [bus(1, kind=3), bus(2, 100)],
        gens,
        [line(1, 2, r=0, x=0.01, rating=rating, rate_c=rate_c)] * 2,
    )


def strong_and_weak_line():
    gens = [gen(1, q_range=(-500, 500), apf=1), gen(2, q_range=(-20, 60))]
    return case([bus(1, kind=3), bus(2, 200, 40)], gens, [line(1, 2, x=0.05), line(1, 2, x=0.5)])


def test_the_demo_is_secured_at_a_price(demo, demo_opf, demo_scopf):
    assert not relax.screen(demo, at=demo_opf).secure
    assert (demo_scopf.status, demo_scopf.secure, demo_scopf.ac_feasible, demo_scopf.penalty) == (
        "solved",
        True,
        True,
        0,
    )
    assert demo_opf.objective < demo_scopf.lower_bound < demo_scopf.objective
    assert demo_opf.objective < demo_scopf.objective / 1.05
    assert len(demo_scopf.contingencies) == len(demo_scopf.states) == 22
    assert relax.check(demo, demo_scopf).passed
    assert relax.screen(demo, at=demo_scopf).secure


def test_the_loop_starts_relaxed_and_finishes_exact(demo_scopf):
    rounds = demo_scopf.iterations.query("master != 'bound'")
    relaxed = rounds[rounds.master == "soc"]
    assert relaxed["round"].tolist() == list(range(1, len(relaxed) + 1))
    assert len(relaxed) > 1
    assert all(summary["min_t"] > 0 for summary in relaxed.tightness)
    assert rounds.master.iloc[-1].startswith("ac")
    assert demo_scopf.objective == pytest.approx(rounds[rounds.master != "soc"].objective.min())


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["benders", "direct"])
@pytest.mark.parametrize(("rate_c", "carried"), [(0, 60), (75, 75)])
def test_two_lines_may_carry_only_what_one_can(method, rate_c, carried):
    result = relax.scopf(two_lines(rate_c=rate_c), method=method, contingencies="branches")
    assert relax.opf(two_lines()).objective == pytest.approx(1000, rel=1e-6)
    assert result.secure
    assert result.objective == pytest.approx(10 * carried + 20 * (100 - carried), rel=1e-4)


@pytest.mark.slow
def test_what_cannot_be_secured_is_named_and_charged():
    network = two_lines(local_capacity=25)
    result = relax.scopf(network, contingencies="branches", penalty=100)
    assert (result.status, result.secure) == ("solved", False)
    assert result.contingencies.worst_element.tolist() == ["branch 2", "branch 1"]
    assert result.penalty == pytest.approx(2 * 15 * 100, rel=1e-3)
    assert result.objective == pytest.approx(result.cost + result.penalty)
    verdict = relax.check(network, result)
    assert verdict.passed
    assert [v.amount for v in verdict.insecure] == pytest.approx([15, 15], abs=0.01)


def test_a_cheap_penalty_is_paid_instead():
    result = relax.scopf(two_lines(), contingencies="branches", penalty=1)
    assert result.objective == pytest.approx(1000 + 2 * 40, rel=1e-3)


@pytest.mark.slow
def test_the_optimum_matches_a_search_over_the_one_free_set_point():
    def network(p):
        buses = [
            bus(1, kind=3, vm=(1.05, 1.05)),
            bus(2, 50, 10, kind=2, vm=(1.03, 1.03)),
            bus(3, 110, 20),
        ]
        lines = [line(1, 2, rating=80), line(1, 3, rating=95), line(2, 3, rating=120)]
        return case(buses, [gen(1, 160 - p, vm=1.05), gen(2, p, vm=1.03)], lines)

    search = minimize_scalar(
        lambda p: relax.screen(network(p), contingencies="branches").objective,
        bounds=(0, 150),
        options={"xatol": 1e-4},
    )
    assert relax.scopf(network(0), contingencies="branches").objective == pytest.approx(
        search.fun, rel=2e-4
    )


def test_a_step_that_collapses_an_outage_is_retried_shorter(monkeypatch):
    network = strong_and_weak_line()
    usual = relax.scopf(network, contingencies="branches", master="ac")
    take = Search.take
    given_up = []
    radii = []

    def collapse_once(self, master, centre, proposal, radius, incumbent, most_failures=np.inf):
        radii.append(radius)
        most_failures = -1 if np.isfinite(most_failures) and not given_up else most_failures
        trial = take(self, master, centre, proposal, radius, incumbent, most_failures)
        given_up.extend([len(radii)] * (trial is None))
        return trial

    monkeypatch.setattr(Search, "take", collapse_once)
    result = relax.scopf(network, contingencies="branches", master="ac")
    assert radii[given_up[0]] == pytest.approx(radii[given_up[0] - 1] / 4)
    assert result.secure and result.objective == pytest.approx(usual.objective, rel=5e-3)


def test_an_outage_with_no_power_flow_at_first_is_secured():
    network = strong_and_weak_line()
    assert (
        "no_solution"
        in relax.screen(
            network, at=relax.opf(network), contingencies="branches"
        ).contingencies.status.tolist()
    )
    benders, direct = (
        relax.scopf(network, contingencies="branches", method=m) for m in ("benders", "direct")
    )
    assert benders.secure and direct.secure
    assert benders.objective == pytest.approx(direct.objective, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "pglib:case5_pjm",
        "pglib:case3_lmbd",
        "pglib:case5_3_he",
        "pglib:case14_ieee",
        1,
        2,
        3,
    ],
)
def test_benders_is_within_half_a_percent_of_direct(name):
    network = relax.load(name) if isinstance(name, str) else random_grid(name)
    benders, direct = (
        relax.scopf(network, method=method, bound=None) for method in ("benders", "direct")
    )
    assert benders.status == direct.status == "solved"
    assert benders.objective == pytest.approx(direct.objective, rel=5e-3)
    assert relax.check(network, benders).passed and relax.check(network, direct).passed


def test_the_exact_master_alone_gets_there_too(demo, demo_scopf):
    result = relax.scopf(demo, master="ac", bound="none")
    assert result.objective == pytest.approx(demo_scopf.objective, rel=1e-3)
    assert (result.lower_bound, result.gap_percent) == (None, None)


def test_outputs_follow_the_clipped_response(demo, demo_scopf):
    units = demo.generators
    before = demo_scopf.generators.p_mw.to_numpy()
    after = demo_scopf.states["generator 2"]["generator_p_mw"]
    delta = (after[3] - before[3]) / units.p_max[3]
    expected = np.clip(before + units.p_max * delta, 100 * units.p_min, 100 * units.p_max)
    np.testing.assert_allclose(after[[0, 2, 3]], expected[[0, 2, 3]], atol=1e-5)


@pytest.mark.slow
def test_a_price_includes_the_cost_of_staying_secure(demo, demo_scopf):
    up, down = (
        relax.scopf(with_extra_load(demo, 5, mw), master="ac", bound="none") for mw in (0.5, -0.5)
    )
    assert demo_scopf.buses.price[5] == pytest.approx(up.objective - down.objective, rel=0.02)


def test_with_nothing_to_secure_it_is_the_opf(demo, demo_opf):
    assert relax.scopf(demo, contingencies=[]).objective == pytest.approx(demo_opf.objective)
    unrated = three_terminal()
    assert relax.scopf(unrated, contingencies="dc-branches").objective == pytest.approx(
        relax.opf(unrated).objective, rel=1e-3
    )


def test_an_infeasible_base_case_has_no_dispatch(demo):
    result = relax.scopf(demo.scale_load(3))
    assert (result.status, result.secure, result.objective) == ("infeasible", None, None)


def test_a_time_limit_returns_the_best_verified_point(demo, monkeypatch):
    take = Search.take

    def then_run_out(search, *arguments):
        trial = take(search, *arguments)
        monkeypatch.setattr(type(search.run.clock), "remaining", 0.0)
        return trial

    monkeypatch.setattr(Search, "take", then_run_out)
    result = relax.scopf(demo, time_limit=1000)
    assert (result.status, result.ac_feasible, result.secure) == ("time_limit", True, False)
    assert len(result.contingencies) == 22


@pytest.mark.parametrize(
    "options",
    [{"method": "bender"}, {"master": "dc"}, {"bound": "lac"}, {"penalty": 0}, {"time_limit": -1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(relax.InputError):
        relax.scopf(**options)
