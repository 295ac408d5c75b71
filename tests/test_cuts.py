"""Cut gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import relax
from relax import Outage
from relax.benders.cuts import CutPool
from relax.clock import Clock
from relax.network.expansion import expand
from relax.network.states import state_of
from relax.results.points import base_point
from relax.security.subproblem import least_violation
from tests.grids import assessor_for, bus, case, gen, line, three_terminal, with_extra_load

STEP = 1e-6


def setting(network, outages=None):
    circuit = expand(network)
    base = state_of(circuit, base_point(network, relax.power_flow(network)))
    return assessor_for(network, outages), base


def terms(cuts, set_points):
    largest = np.zeros(cuts.term_count)
    np.maximum.at(largest, cuts.term, cuts.constant + cuts.gradient @ set_points)
    return largest


def differences(function, base, entries, step=STEP):
    moves = step * np.eye(len(base))[entries]
    return np.transpose(
        [(function(base + move) - function(base - move)) / (2 * step) for move in moves]
    )


@pytest.mark.parametrize("name", ["demo", "sharing"])
def test_every_limit_of_every_outage(name, demo):
    network = (
        demo
        if name == "demo"
        else three_terminal(type_ac=2).add_switched_shunt(3, min_mvar=-5, max_mvar=5)
    )
    assessor, base = setting(network)
    assessment, entries = assessor.assess(base), assessor.intact.set_points
    assert not assessment.unsolved
    for k in range(0, len(assessor.outages), 2 if name == "demo" else 1):

        def excess(point, k=k):
            return assessor.limits.excess(
                assessor.solver.response(k), assessor.solver.flow(k, point)
            ).ravel()

        rows = np.flatnonzero(np.isfinite(excess(base)))
        every = replace(assessment, outage=np.full(len(rows), k), row=rows)
        gradients = assessor.gradients(every, *[np.arange(len(rows))] * 2, 0.0)[:, : len(entries)]
        expected = differences(lambda point, rows=rows: excess(point)[rows], base, entries)
        np.testing.assert_allclose(
            gradients, expected, atol=2e-3, rtol=1e-3, err_msg=assessor.outages[k].name
        )


def test_the_cut_model_has_the_value_and_slope_of_the_total_violation(demo):
    assessor, base = setting(demo.scale_ratings(0.6))
    assessment, entries = assessor.assess(base), assessor.intact.set_points
    cuts = CutPool(assessor).cuts(assessment, 0.0)
    assert (cuts.outage < 0).any()
    assert terms(cuts, base[entries]).sum() == pytest.approx(assessment.violation.sum(), abs=1e-4)
    move = np.zeros(len(base))
    move[entries] = np.random.default_rng(0).normal(size=len(entries)) * STEP
    modelled = terms(cuts, (base + move)[entries]).sum() - terms(cuts, (base - move)[entries]).sum()
    actual = (
        assessor.assess(base + move).violation.sum() - assessor.assess(base - move).violation.sum()
    )
    assert modelled == pytest.approx(actual, rel=1e-3)


def test_the_subproblem_agrees_with_the_power_flow_where_that_converges(demo):
    assessor, base = setting(demo.scale_ratings(0.6), [Outage.of("branch", 4)])
    assessment = assessor.assess(base)
    least = least_violation(
        assessor.solver.equations,
        assessor.solver.levers,
        assessor.solver.response(0),
        base,
        Clock(),
    )
    assert least.violation == pytest.approx(assessment.violation[0], abs=1e-5)
    cuts = CutPool(assessor).cuts(assessment, 0.0)
    values = cuts.constant + cuts.gradient @ base[assessor.intact.set_points]
    active = (values > 0) & (values == terms(cuts, base[assessor.intact.set_points])[cuts.term])
    np.testing.assert_allclose(
        least.gradient, np.hstack([cuts.gradient, cuts.by_load])[active].sum(axis=0), atol=1e-3
    )


def test_the_subproblem_has_a_gradient_where_there_is_no_power_flow():
    def network():
        gens = [gen(1, 170, q_range=(-500, 500), apf=1), gen(2, 30, q_range=(-10, 10))]
        return case(
            [bus(1, kind=3), bus(2, 200, 40, kind=2)], gens, [line(1, 2, x=0.05), line(1, 2, x=0.5)]
        )

    assessor, base = setting(network(), [Outage.of("branch", 1)])
    least, entries = assessor.assess(base).unsolved[0], assessor.intact.set_points
    expected = differences(lambda point: assessor.assess(point).violation[0], base, entries, 1e-4)
    assert abs(expected).max() > 1
    np.testing.assert_allclose(least.gradient[: len(entries)], expected, atol=2e-2)
    loaded = assessor_for(with_extra_load(network(), 1, 0.01), assessor.outages)
    assert least.gradient[-1] == pytest.approx(
        (loaded.assess(base).violation[0] - least.violation) / 1e-4, rel=1e-2
    )
