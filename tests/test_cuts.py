"""Cut gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import relax
from relax import Outage
from relax.circuit.expansion import expand
from relax.circuit.states import state_of
from relax.contingency.subproblem import least_violation
from relax.results.points import base_point
from relax.run.clock import Clock
from relax.secure.cuts.renewed import RenewedCuts
from tests.grids import bus, case, evaluator_for, gen, line, three_terminal, with_extra_load

STEP = 1e-6


def setting(network, outages=None):
    circuit = expand(network)
    base = state_of(circuit, base_point(network, relax.power_flow(network)))
    return evaluator_for(network, outages), base


def terms(cuts, set_points):
    largest = np.zeros(cuts.term_count)
    np.maximum.at(largest, cuts.term, cuts.constant + cuts.gradient @ set_points)
    return largest


def differences(function, base, entries, step=STEP):
    actions = step * np.eye(len(base))[entries]
    return np.transpose(
        [(function(base + action) - function(base - action)) / (2 * step) for action in actions]
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["demo", "sharing"])
def test_every_limit_of_every_outage(name, demo):
    network = (
        demo
        if name == "demo"
        else three_terminal(type_ac=2).add_switched_shunt(3, min_mvar=-5, max_mvar=5)
    )
    evaluator, base = setting(network)
    evaluation = evaluator.evaluate(base)
    entries = evaluator.intact.set_points
    assert not evaluation.unsolved
    for k in range(0, len(evaluator.outages), 2 if name == "demo" else 1):

        def excess(point, k=k):
            return evaluator.limits.excess(
                evaluator.solver.response(k), evaluator.solver.flow(k, point)
            ).ravel()

        rows = np.flatnonzero(np.isfinite(excess(base)))
        every = replace(evaluation, outage=np.full(len(rows), k), row=rows)
        gradients = evaluator.gradients(every, *[np.arange(len(rows))] * 2, 0.0)[:, : len(entries)]
        expected = differences(lambda point, rows=rows: excess(point)[rows], base, entries)
        np.testing.assert_allclose(
            gradients, expected, atol=2e-3, rtol=1e-3, err_msg=evaluator.outages[k].name
        )


def test_the_cut_model_has_the_value_and_slope_of_the_total_violation(demo):
    evaluator, base = setting(demo.scale_ratings(0.6))
    evaluation = evaluator.evaluate(base)
    entries = evaluator.intact.set_points
    cuts = RenewedCuts(evaluator).cuts(relax.CutRequest(evaluator, evaluation, 0.0))
    assert (cuts.outage < 0).any()
    assert terms(cuts, base[entries]).sum() == pytest.approx(evaluation.violation.sum(), abs=1e-4)
    action = np.zeros(len(base))
    action[entries] = np.random.default_rng(0).normal(size=len(entries)) * STEP
    modelled = (
        terms(cuts, (base + action)[entries]).sum() - terms(cuts, (base - action)[entries]).sum()
    )
    actual = (
        evaluator.evaluate(base + action).violation.sum()
        - evaluator.evaluate(base - action).violation.sum()
    )
    assert modelled == pytest.approx(actual, rel=1e-3)


def test_the_subproblem_agrees_with_the_power_flow_where_that_converges(demo):
    evaluator, base = setting(demo.scale_ratings(0.6), [Outage.of("branch", 4)])
    evaluation = evaluator.evaluate(base)
    least = least_violation(
        evaluator.solver.equations,
        evaluator.solver.controls,
        evaluator.solver.response(0),
        base,
        Clock(),
    )
    assert least.violation == pytest.approx(evaluation.violation[0], abs=1e-5)
    cuts = RenewedCuts(evaluator).cuts(relax.CutRequest(evaluator, evaluation, 0.0))
    values = cuts.constant + cuts.gradient @ base[evaluator.intact.set_points]
    active = (values > 0) & (values == terms(cuts, base[evaluator.intact.set_points])[cuts.term])
    np.testing.assert_allclose(
        least.gradient, np.hstack([cuts.gradient, cuts.by_load])[active].sum(axis=0), atol=1e-3
    )


def test_the_subproblem_has_a_gradient_where_there_is_no_power_flow():
    def network():
        gens = [gen(1, 170, q_range=(-500, 500), apf=1), gen(2, 30, q_range=(-10, 10))]
        return case(
            [bus(1, kind=3), bus(2, 200, 40, kind=2)], gens, [line(1, 2, x=0.05), line(1, 2, x=0.5)]
        )

    evaluator, base = setting(network(), [Outage.of("branch", 1)])
    least = evaluator.evaluate(base).unsolved[0]
    entries = evaluator.intact.set_points
    expected = differences(
        lambda point: evaluator.evaluate(point).violation[0], base, entries, 1e-4
    )
    assert abs(expected).max() > 1
    np.testing.assert_allclose(least.gradient[: len(entries)], expected, atol=2e-2)
    loaded = evaluator_for(with_extra_load(network(), 1, 0.01), evaluator.outages)
    assert least.gradient[-1] == pytest.approx(
        (loaded.evaluate(base).violation[0] - least.violation) / 1e-4, rel=1e-2
    )
