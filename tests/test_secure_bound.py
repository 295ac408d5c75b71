"""The bound on a secure dispatch, against hand calculation."""

import pytest

import relax
from tests.grids import bus, case, gen, line


def corridor():
    """Two 60 MW lines to a load of 100 MW, with a dear unit at the load."""
    return case(
        [bus(1, kind=3), bus(2, 100, 0)],
        [gen(1), gen(2)],
        [line(1, 2, r=0.001, x=0.02, rating=60)] * 2,
    )


def test_the_bound_includes_the_cost_of_security():
    result = relax.scopf(corridor(), contingencies="branches", target_gap=1)
    assert relax.opf(corridor()).objective < 1010 < 1380 < result.lower_bound <= result.objective
    assert result.gap_percent <= 1


@pytest.mark.slow
def test_the_bound_holds_with_corrective_generators():
    options = {"contingencies": "branches", "corrective": {"generators": 25}, "target_gap": 1}
    result = relax.scopf(corridor(), **options)
    # 25 MW can be moved after the outage, so the cheap unit may send about 85 MW.
    assert result.objective == pytest.approx(85 * 10 + 15 * 20, rel=0.01)
    assert 0.98 * result.objective <= result.lower_bound <= result.objective


@pytest.mark.slow
def test_a_conditional_bound_is_kept_apart_and_states_its_condition(demo):
    result = relax.scopf(demo, delta_range=(-1, 1))
    assert result.lower_bound < result.conditional_bound["value"] <= result.objective
    assert "-1 to 1 MW" in result.conditional_bound["condition"]


@pytest.mark.parametrize(
    "options",
    [
        {"target_gap": 0},
        {"delta_range": (1, 2)},
        {"delta_range": 3},
        {"bound": None, "target_gap": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(relax.InputError):
        relax.scopf(**options)


def test_the_default_proves_the_demo_within_two_percent(demo_scopf):
    assert 0.1 < demo_scopf.gap_percent <= 2
