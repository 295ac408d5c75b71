"""GO Challenge 1's soft intact state and its identifiers, on a scenario that is written here."""

from dataclasses import replace

import pytest

import relax


def scenario(folder, stranded_mw=0.0, rating=200.0, unit="1"):
    """Bus 1 feeds 50 MW to bus 2 over two lines, for 10 $/MWh. Nothing reaches bus 9."""
    buses = [f"{k},'B',100,{3 if k == 1 else 1},1,1,1,1.0,0.0,1.1,0.9,1.1,0.9" for k in (1, 2, 9)]
    loads = ["2,'1',1,1,1,50.0,0.0", f"9,'1',1,1,1,{stranded_mw},0.0"]
    units = [f"1,'{unit}',50,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,200,0"]
    lines = [f"1,2,'{name}',0.0,0.01,0.0,{rating},200,200,0,0,0,0,1" for name in "ab"]
    sections = [buses, loads, [], units, lines, *[[]] * 14]
    raw = ["0,100.0,33,0,0,60", "", "", *(row for rows in sections for row in [*rows, "0"]), "Q"]
    dispatch = [[], [], [], [], [], [f"1,'{unit}',1.0,1"], ["1,0,0,1.0,2,1,1"], [], [], []]
    dispatch += [["1,'LINEAR',2", "0.0,0.0", "200.0,2000.0"], [], []]
    files = {
        "raw": raw,
        "rop": [row for rows in dispatch for row in [*rows, "0"]],
        "inl": [f"1,{unit},4,200,0,1.0,0", "0"],
        "con": ["CONTINGENCY first", "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT a", "END", "END"],
    }
    folder.mkdir()
    for suffix, rows in files.items():
        (folder / f"case.{suffix}").write_text("\n".join(rows) + "\n")
    return relax.load(folder)


def solved(network, folder):
    result = relax.scopf(network)
    verdict = relax.check(network, result)
    assert verdict.passed and verdict.bound_verified
    relax.save_go_solution(network, result, folder)
    scored = relax.check(network, folder / "solution1.txt")
    assert scored.passed
    assert scored.objective == pytest.approx(result.objective, rel=1e-6)
    assert result.lower_bound <= result.objective
    return result


def test_load_that_nothing_reaches_is_priced_and_not_infeasible(tmp_path):
    result = solved(scenario(tmp_path / "case", stranded_mw=1.0), tmp_path / "out")
    # One MW at 1000 $/h, with a weight of a half in the intact state and in the outage.
    assert result.objective == pytest.approx(500 + 1000, rel=1e-4)
    assert result.ac_feasible is False
    assert any("bus 9: active power out of balance" in note for note in result.notes)


def test_an_overload_of_the_intact_state_is_priced(tmp_path):
    result = solved(scenario(tmp_path / "case", rating=22.0), tmp_path / "out")
    # At 1.1 pu the two lines carry 48.4 MW, and the rest costs 500 $/h for each MVA.
    assert result.objective == pytest.approx(500 + 1.6 * 500, rel=0.02)
    assert result.gap_percent < 5


def test_an_identifier_keeps_its_letter_case(tmp_path):
    network = scenario(tmp_path / "case", unit="g1")
    solved(network, tmp_path / "out")
    first = tmp_path / "out" / "solution1.txt"
    assert "'g1'" in first.read_text()
    first.write_text(first.read_text().replace("'g1'", "'G1'"))
    with pytest.raises(relax.InputError, match="unit G1 at bus 1 is not in the case"):
        relax.check(network, first)


def test_a_relaxation_that_burns_a_surplus_is_not_called_exact(tmp_path):
    network = scenario(tmp_path / "case")
    units, lines = network.generators.replace(p_min=0.6), network.branches.replace(r=0.05)
    result = relax.scopf(replace(network, generators=units, branches=lines))
    assert result.tightness["summary"]["fictitious_loss_mw"] > 1
    assert result.tightness["exact"] is False


def test_a_hard_limit_that_a_stopped_search_has_not_mended_is_unfinished(monkeypatch, tmp_path):
    network = scenario(tmp_path / "case")
    # With one line the load's bus sags, which dispatching at a higher voltage mends.
    network = replace(
        network,
        branches=network.branches.replace(x=0.5),
        buses=network.buses.replace(margin_below=[0.0, -0.165, 0.0]),
    )
    assert relax.scopf(network, bound=None).secure
    monkeypatch.setattr("relax.secure.search.Search.correct", lambda search, trial, *_: trial)
    stopped = relax.scopf(network, bound=None, master="ac", callback=lambda played: True)
    assert stopped.contingencies["status"].tolist() == ["unfinished"]
    assert relax.check(network, stopped)
