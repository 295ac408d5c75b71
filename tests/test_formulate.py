from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import relax


def test_an_untouched_block_is_the_relaxation(demo, demo_opf):
    assert relax.formulate(demo).solve().lower_bound == pytest.approx(demo_opf.lower_bound)


def test_an_added_constraint_acts_like_a_limit_and_makes_the_bound_conditional(demo):
    block = relax.formulate(demo, "sdp")
    result = block.solve(constraints=[block.generator_p[0] <= 2])
    limited = replace(
        demo, generators=demo.generators.replace(p_max=np.r_[2, demo.generators.p_max[1:]])
    )
    assert result.lower_bound is None
    assert result.conditional_bound["value"] == pytest.approx(
        relax.opf(limited, form="sdp").lower_bound, rel=1e-5
    )
    assert len(result.tightness["cliques"])


def test_another_objective_gives_no_bound(demo):
    block = relax.formulate(demo)
    cheapest = block.solve()
    result = block.solve(block.loss)
    assert (result.lower_bound, result.conditional_bound) == (None, None)
    assert result.generators.p_mw.sum() == pytest.approx(580 + 100 * block.loss.value)
    assert result.generators.p_mw.sum() < cheapest.generators.p_mw.sum()


def test_a_problem_of_ones_own_is_reported(demo):
    block = relax.formulate(demo, "sdp")
    with pytest.raises(relax.InputError, match="no values"):
        block.report()
    cp.Problem(cp.Minimize(block.cost / 1000 + cp.sum(cp.exp(block.w))), block.constraints).solve(
        cp.CLARABEL
    )
    result = block.report()
    voltage = (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))).to_numpy()
    product = voltage[demo.branches.from_bus] * voltage[demo.branches.to_bus].conj()
    np.testing.assert_allclose(
        block.product_real.value + 1j * block.product_imaginary.value, product, atol=1e-3
    )
    np.testing.assert_allclose(100 * block.converter_p.value, result.converters.p_mw)


def test_a_nonconvex_change_is_refused(demo):
    block = relax.formulate(demo)
    with pytest.raises(relax.InputError, match="convex"):
        block.solve(-cp.sum_squares(block.w))
