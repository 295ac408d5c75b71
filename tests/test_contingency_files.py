"""PSS/E's contingency and subsystem files."""

import pytest
from typer.testing import CliRunner

import relax
from relax import ContingencyFile, InputError
from relax.cli.main import app
from relax.io.contingencies import select_outages
from tests.psse import LINES, raw, written

SUBSYSTEMS = """COM by area, and by voltage within an area
SUBSYSTEM 'Low side'
  AREA 2
END
SUBSYSTEM HIGH
  JOIN 'G'
    AREAS 1 2
    KVRANGE 100 400
  END
  SKIP BUS 7
END
END
"""


@pytest.fixture
def grid(tmp_path):
    return relax.load(written(tmp_path, raw()))


def lost(outages):
    return [sorted(k if kind == "branch" else -k for kind, k in own.elements) for own in outages]


def con(folder, *events):
    blocks = [f"CONTINGENCY 'C{k}'\n {own}\nEND\n" for k, own in enumerate(events, start=1)]
    return written(folder, "".join(blocks) + "END\n", "study.con")


def test_a_three_winding_transformer_is_one_outage(grid):
    assert lost(select_outages(grid, "branches")[0])[-2:] == [[7], [8, 9, 10]]
    table = relax.screen(grid, contingencies="branches").contingencies
    without = grid.switch_off("branch", 8).switch_off("branch", 9).switch_off("branch", 10)
    lowest = relax.power_flow(without).buses["vm_pu"].min()
    assert table["vm_min_pu"].iloc[-1] == pytest.approx(lowest, abs=1e-4)


@pytest.mark.parametrize(
    ("event", "elements"),
    [
        ("open branch from bus 5 to bus 2 to bus 4 ckt 1", [8, 9, 10]),
        ("TRIP THREEWINDING AT BUS 4 TO BUS 2 TO BUS 5", [9]),
        ("DISCONNECT LINE FROM BUS 3 TO BUS 1 CIRCUIT '&1' / both sections", [2, 3]),
        ("OPEN LINE FROM BUS\t3 TO BUS 2 CKT '2 '", [5]),
        ("DISCONNECT BUS 2", [-2, 1, 4, 5, 8]),
        ("REMOVE MACHINE 1 FROM BUS 2", [-2]),
    ],
)
def test_each_event_removes_its_elements(grid, tmp_path, event, elements):
    assert lost(select_outages(grid, con(tmp_path, event))[0]) == [elements]


@pytest.mark.parametrize(
    ("text", "outages"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'low side'", [[6]]),
        ("SINGLE TIE FROM SUBSYSTEM 'Low side'", [[7], [8, 9, 10]]),
        ("SINGLE LINE IN SUBSYSTEM HIGH\nSKIP\n 3 TO 2 CKT 1\nEND", [[1], [5]]),
        ("PARALLEL BRANCH IN AREA 1", [[4, 5]]),
        ("DOUBLE BRANCH IN SUBSYSTEM HIGH", [[1, 4], [1, 5], [4, 5]]),
        ("SINGLE UNIT IN KV 220\nSINGLE MACHINE IN SUBSYSTEM HIGH", [[-1], [-2]]),
        ("SINGLE BUS IN AREA 2", [[6, 7, 9], [6, 10]]),
    ],
)
def test_a_subsystem_statement_stands_for_its_outages(grid, tmp_path, text, outages):
    written(tmp_path, SUBSYSTEMS, "study.sub")
    assert (
        lost(select_outages(grid, written(tmp_path, f"{text}\nEND\n", "study.con"))[0]) == outages
    )


def test_an_unknown_subsystem_or_selector_is_refused(grid, tmp_path):
    path = written(tmp_path, "SINGLE BRANCH IN SUBSYSTEM HIHG\nEND", "study.con")
    with pytest.raises(InputError, match=r"line 1: .* needs its \.sub file"):
        select_outages(grid, path)
    other = written(tmp_path, SUBSYSTEMS, "areas.txt")
    with pytest.raises(InputError, match="Did you mean 'HIGH'"):
        select_outages(grid, ContingencyFile(path, subsystems=other))
    other.write_text(SUBSYSTEMS.replace("AREA 2", "COUNTY 2"))
    with pytest.raises(InputError, match=r"areas\.txt, line 3: cannot read `COUNTY 2`"):
        select_outages(grid, ContingencyFile(path, subsystems=other))


@pytest.mark.parametrize("engine", ["plain", "batched"])
def test_a_change_of_load_is_the_power_flow_with_that_load(grid, tmp_path, engine):
    both = "INCREASE BUS 3 LOAD BY 20 PERCENT\nOPEN LINE FROM BUS 1 TO BUS 2"
    path = con(tmp_path, "SET BUS 4 LOAD TO 15 MW", both, "TRIP LINE FROM BUS 4 TO BUS 5")
    result = relax.screen(grid, contingencies=path, engine=engine, single_slack=True)
    changed = {
        "C1": grid.add_load(4, p_mw=-15, q_mvar=-4),
        "C2": grid.add_load(3, p_mw=18, q_mvar=5).switch_off("branch", 1),
        "C3": grid.switch_off("branch", 6),
    }
    for name, network in changed.items():
        voltages = relax.power_flow(network).buses["vm_pu"].to_numpy()
        assert result.states[name]["vm_pu"] == pytest.approx(voltages, abs=1e-7)
    assert result.contingencies["kind"].tolist() == ["load", "branch", "branch"]
    relax.screen(grid, contingencies=path, engine=engine).save(tmp_path / "out")
    assert relax.check(grid, tmp_path / "out")
    with pytest.raises(InputError, match=r"line 2: a change of load is modelled by screen"):
        relax.formulate(grid, contingencies=path)


def test_what_cannot_be_used_is_named_and_can_be_left_out(grid, tmp_path):
    moved = "DECREASE BUS 2 GENERATION BY 5 MW DISPATCH\n BUS 1 1.0\nEND"
    path = con(tmp_path, moved, "OPEN LINE FROM BUS 1 TO BUS 2", "TRIP LINE FROM BUS 1 TO BUS 5")
    with pytest.raises(InputError, match=r"(?s)line 2: cannot read.*line 10: .*--skip-unusable"):
        relax.screen(grid, contingencies=path)
    words = ["screen", grid.origin.source, "--contingencies", str(path), "--skip-unusable"]
    CliRunner().invoke(app, [*words, "--out", str(tmp_path / "out")])
    result = relax.load_result(tmp_path / "out")
    assert result.contingencies["name"].tolist() == ["C2"]
    assert sum(note.startswith("Left out on request") for note in result.notes) == 2


@pytest.mark.parametrize("ends", [(1, 2), (2, 1)])
def test_an_ambiguous_circuit_is_refused_even_when_skipping(tmp_path, ends):
    twice = written(tmp_path, raw(lines=[*LINES, (*ends, "1", 0.01, 0.2, 0, 100)]))
    path = con(tmp_path, "OPEN LINE FROM BUS 1 TO BUS 2")
    with pytest.raises(InputError, match=r"line 2: .* ambiguous, as it fits the branches 1, 7"):
        relax.screen(twice, contingencies=ContingencyFile(path, skip_unusable=True))
