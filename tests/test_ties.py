"""A bound stays near the relaxation's value on a grid with ties and missing ratings."""

import re

import numpy as np
import pytest

import relax
from relax.circuit import kirchhoff
from relax.circuit.expansion import expand
from relax.circuit.kirchhoff import series_current_limit
from tests.grids import bus, case, gen, line, linear
from tests.odd_grids import with_random_costs


def with_breakers(x, parallel=1):
    """Two substations of two sections each, which are joined by breakers with no rating."""
    return case(
        [bus(1, kind=3), bus(2, 20, 5), bus(3, 90, 20), bus(4, 60, 15), bus(5, 30, 5)],
        [gen(1, p_range=(0, 150)), gen(5, p_range=(0, 150))],
        [
            *[line(1, 2, r=0, x=x)] * parallel,
            line(3, 4, r=0, x=x),
            line(2, 3, rating=120),
            line(4, 5, rating=120),
        ],
        [linear(12), linear(25)],
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("bound", ["soc", "qc", "sdp"])
@pytest.mark.parametrize(("x", "parallel"), [(1e-5, 1), (0, 1), (1e-5, 2)])
def test_the_bound_is_within_a_thousandth_of_the_optimum(x, parallel, bound):
    network = with_breakers(x, parallel)
    result = relax.opf(network, bound=bound)
    assert 0 <= result.gap_percent <= 0.1
    assert relax.check(network, result).bound_verified


def test_a_secure_bound_survives_them_too():
    network = with_breakers(1e-5, parallel=2)
    result = relax.scopf(network, contingencies=[relax.Outage.of("branch", 1)])
    assert result.secure
    assert np.isclose(result.lower_bound, result.objective, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_exact_currents_obey_the_limits_from_kirchhoffs_laws(seed):
    network = with_random_costs(with_breakers(1e-4, parallel=2), np.random.default_rng(seed))
    result = relax.opf(network, bound=None)
    table = result.branches
    vm = result.buses.set_index("id")["vm_pu"][table["from_bus"]].to_numpy()
    current = np.hypot(table["p_from_mw"], table["q_from_mvar"]) / 100 / vm
    circuit = expand(network)
    limit = series_current_limit(circuit, np.zeros(len(circuit.nodes)))
    assert np.all(current <= limit)
    assert limit.max() < 100 < circuit.current_limit.max()


def test_a_bound_that_stays_weak_names_its_cause(monkeypatch):
    monkeypatch.setattr(kirchhoff, "_WIDE", np.inf)
    result = relax.opf(with_breakers(0))
    assert result.gap_percent > 0.1
    assert any(re.search(r"main cause is branch [12]", note) for note in result.notes)
