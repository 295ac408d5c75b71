"""Every rule of the response has a finite range from the data alone, which exact states obey."""

import numpy as np
import pytest

import relax
from relax.checker.go_objective import HARD_TOLERANCE
from relax.circuit.pricing import Pricing
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.soft import widened
from tests.odd_grids import Sample, odd_grid

GRIDS = {
    "demo": lambda: relax.load("demo"),
    "held power": lambda: odd_grid(0, ["dc_grid", "spur"]),
    "droops": lambda: odd_grid(2, ["dc_source", "lcc"]),
    "valves": lambda: odd_grid(3, ["valves", "dc_line"]),
    "unlimited units": lambda: odd_grid(5, ["dc_grid", "twins", "half_open"]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", GRIDS)
def test_no_rule_is_void_and_exact_states_lie_in_its_range(name):
    sample = Sample.of(GRIDS[name](), 0)
    solver = sample.evaluator.solver
    cutoff = 2 * sample.trials[-1].penalised_objective
    ranges = RelaxedScopf(solver.controls, solver.response, 0.0, cutoff)
    guard = sample.guard
    compared = 0
    for k in range(len(sample.evaluator.outages)):
        ranges.join(k)
        rules = ranges.outages[k].rules
        assert np.isfinite([rules.error.lower, rules.error.upper]).all(), k
        for point in guard.points([k]):
            errors = rules.on_state @ point.outages[k].x - rules.on_base @ point.intact.x
            errors -= rules.offset
            assert np.all(errors >= rules.error.lower - 1e-6), k
            assert np.all(errors <= rules.error.upper + 1e-6), k
            compared += len(errors)
    assert compared


def test_a_converter_in_power_mode_can_stray_only_by_its_losses(demo):
    solver = Sample.of(demo, 0).evaluator.solver
    ranges = RelaxedScopf(solver.controls, solver.response, 12_000.0, 16_000.0)
    ranges.join(0)
    rules = ranges.outages[0].rules
    held = np.isin(rules.entry, ranges.base.circuit.layout.converter_p)
    held &= rules.family == "held set points"
    assert held.any()
    assert rules.error.upper[held].max() * demo.base_mva < 5


def test_under_go_rules_a_relaxed_state_holds_each_voltage_that_they_tolerate(demo):
    circuit = Sample.of(demo, 0).evaluator.intact
    pricing = Pricing(1.0, is_go=True)
    hard = circuit.nodes
    wide = widened(circuit, pricing, budget=1.0).nodes
    assert wide.vm_max == pytest.approx(hard.vm_max + HARD_TOLERANCE, abs=1e-9)
    assert wide.vm_min == pytest.approx((hard.vm_min - HARD_TOLERANCE).clip(0), abs=1e-9)
