import numpy as np
import pytest

import relax
from benchmarks.support import pglib_baseline
from tests.grids import random_grid
from tests.odd_grids import Sample, odd_grid
from tests.test_valid_relaxations import flip


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["case3_lmbd", "case14_ieee__sad", "case24_ieee_rts__sad", "case30_as__api"]
)
def test_the_gap_is_no_wider_than_the_published_one(name):
    result = relax.opf(f"pglib:{name}", bound="qc")
    assert 0 <= result.gap_percent <= pglib_baseline(30, "qc")[name][1] + 0.05
    assert relax.check(f"pglib:{name}", result).bound_verified


@pytest.mark.parametrize("seed", range(4))
def test_it_lies_between_the_soc_bound_and_the_cost(seed):
    network = random_grid(seed)
    exact = relax.opf(network)
    bound = relax.opf(network, form="qc").lower_bound
    assert exact.lower_bound * (1 - 1e-6) <= bound <= exact.objective


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(6))
def test_it_contains_the_exact_points_of_odd_grids(seed):
    assert relax.check_relaxation(odd_grid(seed), "qc", 3, seed=seed)


@pytest.mark.slow
def test_it_contains_the_states_after_outages(demo):
    assert Sample.of(demo, 0, penalty=5000.0).prove([0, 3, 12], "qc", 1.1, 1.0, 0)[1]


def test_it_holds_angles_of_one_sign_and_a_flipped_envelope_is_found(demo, demo_opf):
    angles = np.radians(demo_opf.buses.va_deg.to_numpy())
    branches = demo.branches
    across = angles[branches.from_bus] - angles[branches.to_bus]
    limited = branches.replace(angle_min=across - 0.01, angle_max=across + 0.03)
    network = relax.Network(**vars(demo) | {"branches": limited})
    assert relax.check_relaxation(network, "qc", 4)
    own = set(relax.formulate(network, "qc").families) - set(relax.formulate(network).families)
    assert len(own) == 6
    for family in own:
        with pytest.MonkeyPatch.context() as patch:
            flip(patch, family)
            found = relax.check_relaxation(network, "qc", [demo_opf])
        assert {breach.family for breach in found.breaches} == {family}
