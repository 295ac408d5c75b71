"""Setting outages aside as on a large grid, on small ones whose answers follow by hand."""

import pytest

import relax
from relax import OutageSettings, SetAsideSettings, Settings
from tests.grids import bus, case, gen, line, linear, read
from tests.repeating import assert_same_run
from tests.test_set_aside import OPTIONS, RIVALS, by_name

AS_IF_LARGE = Settings(
    set_aside=SetAsideSettings(alone_up_to_nodes=0, linear_above_nodes=0),
    outages=OutageSettings(subproblem_up_to_nodes=0),
)


def shed(network, **options):
    return relax.scopf(network, settings=AS_IF_LARGE, bound=None, **OPTIONS | options)


def aside(result):
    return by_name(result).query("set_aside").index.tolist()


@pytest.fixture(scope="module")
def result():
    return shed(read(RIVALS))


def test_the_hopeless_and_one_of_two_rivals_are_shed(result):
    assert "shedding" in set(result.iterations["master"])
    rival, *hopeless = aside(result)
    assert hopeless == ["branch 5", "branch 6"]
    cheap_mw = {"branch 1": 80, "branch 3": 40}[rival]
    assert result.cost == pytest.approx(cheap_mw * 10 + (100 - cheap_mw) * 20, rel=3e-3)
    assert result.buses["price"][:2].tolist() == pytest.approx([10, 20], rel=0.01)
    assert relax.check(read(RIVALS), result).passed


def test_an_outage_that_always_collapses_does_not_bend_the_dispatch():
    """One line carries 100 MW at most, so the dear unit's 20 MW cannot save a load of 150."""
    network = case(
        [bus(1, kind=3, vm=(1, 1)), bus(2, 150, vm=(0.1, 1.1))],
        [gen(1, q_range=(-900, 900)), gen(2, p_range=(0, 20), q_range=(0, 0), apf=0)],
        [line(1, 2, r=0, x=0.5)] * 2,
        [linear(10), linear(30)],
    )
    result = shed(network)
    assert aside(result) == ["branch 1", "branch 2"]
    assert result.cost == pytest.approx(150 * 10, rel=3e-3)


def test_corrective_moves_secure_both_rivals():
    """Each rival holds its unit to 40 MW of the 100, and 15 MW may move after either."""
    network = read(RIVALS)
    result = shed(network, corrective={"generators": 15})
    assert aside(result) == ["branch 5", "branch 6"]
    assert relax.check(network, result).passed


def test_a_run_that_is_stopped_while_shedding_is_true_and_resumes_to_the_same_end(result, tmp_path):
    network = read(RIVALS)
    stopped = shed(network, checkpoint=tmp_path, callback=lambda played: played.number >= 3)
    assert stopped.status == "interrupted"
    assert relax.check(network, stopped).passed
    resumed = shed(network, checkpoint=tmp_path)
    assert any("Resumed" in note for note in resumed.notes)
    assert_same_run(resumed, result)
