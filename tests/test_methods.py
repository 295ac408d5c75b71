"""The methods of the papers: distribution factors, compression, kept cuts, and resuming."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from pypower.makeLODF import makeLODF
from pypower.makePTDF import makePTDF

import relax
from relax.circuit.compression import compress
from relax.circuit.equivalent import rei_equivalent
from relax.circuit.expansion import expand
from relax.circuit.response import respond
from relax.circuit.states import state_of
from relax.io.contingencies import select_outages
from relax.network.outages import Outage
from relax.network.topology import components
from relax.nonlinear.program import Program
from relax.powerflow.equations import Equations
from relax.powerflow.factors import Factors
from relax.powerflow.newton import System
from relax.results.points import base_point
from relax.secure.cuts.protocol import CutRequest
from relax.secure.published.kept_cuts import KeptCuts
from tests.grids import DEMO_TEXT, as_ppc, evaluator_for, read
from tests.repeating import assert_same_run


def solved(name):
    network = relax.load(name)
    circuit = expand(network)
    return network, circuit, state_of(circuit, base_point(network, relax.opf(network, bound=None)))


def test_ptdf_and_lodf_equal_pypowers():
    ppc = as_ppc(DEMO_TEXT)
    buses = ppc["bus"][:8].copy()
    branches = ppc["branch"].copy()
    buses[:, 0] -= 1
    branches[:, :2] -= 1
    theirs = makePTDF(100, buses, branches, 0)
    factors = Factors(expand(read(DEMO_TEXT)))
    lines = np.arange(11)
    assert factors.ptdf(lines)[:, :8] == pytest.approx(np.asarray(theirs), abs=1e-9)
    others = np.delete(lines, 3)
    expected = np.asarray(makeLODF(branches, theirs))[others, 3]
    assert factors.lodf(others, np.array([3])).ravel() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "lost",
    [
        [("branch", 4)],
        [("generator", 3)],
        [("converter", 2)],
        [("dc_branch", 1)],
        [("branch", 7), ("branch", 1)],
    ],
)
def test_factors_predict_the_power_flow_after_an_outage(lost):
    network = relax.load("demo").scale_load(0.7).vary_taps([5], ratio=None)
    evaluator = evaluator_for(network, [Outage("lost", tuple(lost))])
    solver = evaluator.solver
    intact = evaluator.intact
    at = evaluator.intact.layout
    # A dispatch with every unit inside its limits, as the factors know nothing of those.
    base = state_of(intact, base_point(network, relax.power_flow(network)))
    response = solver.response(0)
    equations = solver.equations

    def flows(x):
        state = solver.flow(0, x).x
        power = np.hstack(
            [equations.flows(response.circuit, state).real, equations.dc_flows(state)]
        )
        return (power[0] - power[1]) / 2

    now = flows(base)
    none = sp.csr_array((0, at.size))
    lines = np.flatnonzero(
        np.r_[response.circuit.branches.in_service, response.circuit.dc_branches.in_service]
    )
    slopes, _ = Factors(intact).gradients(response, now, lines, none)
    units = network.generators
    stations = network.converters
    shift = network.branches.shift.copy()
    shift[4] = 0.0005
    other = replace(
        network,
        generators=units.replace(p=units.p + np.array([0, -0.01, 0.01, 0, 0])),
        converters=stations.replace(p_droop_set=stations.p_droop_set - np.array([0, 0.005, 0])),
        branches=network.branches.replace(shift=shift),
    )
    change = state_of(intact, base_point(network, relax.power_flow(other))) - base
    true = (flows(base + change) - now)[lines]
    # The factors leave out how droop answers the other voltage drops after a dc branch is lost.
    share = 0.2 if lost[0][0] == "dc_branch" else 0.08
    assert slopes @ change == pytest.approx(true, abs=share * np.abs(true).max())


def test_a_rei_equivalent_draws_the_same_currents():
    _, circuit, x = solved("pglib:case118_ieee")
    branches = circuit.branches
    at = circuit.layout
    outside = np.arange(118) >= 40
    label = components(
        118,
        branches.from_bus,
        branches.to_bus,
        outside[branches.from_bus] & outside[branches.to_bus],
    )
    part = outside & (label == label[79])
    equivalent = rei_equivalent(circuit, x, part)

    voltage = np.r_[(x[at.vm] * np.exp(1j * x[at.va]))[equivalent.boundary], equivalent.voltage]
    drawn = voltage * (equivalent.admittance @ voltage).conj()
    flows = Equations(circuit).flows(circuit, x)
    into_part = np.zeros(118, complex)
    for end, near, far in (
        (0, branches.from_bus, branches.to_bus),
        (1, branches.to_bus, branches.from_bus),
    ):
        np.add.at(into_part, near[part[far] & ~part[near]], flows[end, part[far] & ~part[near]])
    assert len(voltage) < part.sum() / 5
    assert drawn == pytest.approx(np.r_[into_part[equivalent.boundary], equivalent.power], abs=1e-8)


@pytest.mark.parametrize("name", ["pglib:case118_ieee", "pglib:case300_ieee", "pglib:case67"])
def test_a_compressed_state_reproduces_its_operating_point(name):
    network, intact, base = solved(name)
    state = intact.after(Outage.of("branch", 3 if "300" not in name else 60))
    x = System(Equations(intact), respond(state), base).solve().x
    small = compress(state, x, base, np.arange(len(network.buses)) < 12)
    assert len(small.circuit.nodes) < 0.8 * len(intact.nodes)

    rules = respond(small.circuit.after(Outage("none", ())))
    again = System(Equations(small.circuit), rules, small.on_base @ base + small.offset).solve(
        small.x
    )
    at = small.circuit.layout
    kept = small.source >= 0
    compared = np.intersect1d(np.flatnonzero(kept), np.r_[at.vm, at.p, at.q])
    assert again.x[compared] == pytest.approx(x[small.source[compared]], abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"method": "compressed"}, 0.001),
        ({"method": "compressed", "compress": False}, 0.001),
        ({"method": "ptdf"}, 0.01),
        ({"cuts": "keep"}, 0.1),
        ({"cuts": "keep", "filter": "top", "top_fraction": 0.5}, 0.1),
    ],
)
def test_every_method_secures_the_demo(demo, demo_scopf, options, within):
    result = relax.scopf(demo, bound=None, **options)
    assert result.secure
    assert relax.check(demo, result)
    assert result.objective == pytest.approx(demo_scopf.objective, rel=within)


def test_the_ptdf_method_as_published_removes_every_overload_and_leaves_voltages(demo, demo_scopf):
    settings = relax.Settings(search=relax.SearchSettings(safeguard_passes=0))
    result = relax.scopf(demo, method="ptdf", bound=None, settings=settings)
    verdict = relax.check(demo, result)
    assert verdict and not result.secure
    assert all("voltage" in violation.what for violation in verdict.insecure)
    assert result.cost == pytest.approx(demo_scopf.cost, rel=5e-3)


def test_a_kept_cut_that_a_point_refutes_is_lowered_only_in_a_trust_region(demo, demo_opf):
    evaluator = evaluator_for(demo)
    base = state_of(evaluator.intact, base_point(demo, demo_opf))
    point = evaluator.evaluate(base)
    # As if a second point with the same set points had turned out to violate only half as much.
    milder = replace(point, violation=point.violation / 2)
    set_points = base[evaluator.intact.set_points]
    for radius, claimed in ((1.0, point), (0.1, milder)):
        generator = KeptCuts(evaluator)
        generator.cuts(CutRequest(evaluator, point, 1.0))
        cuts = generator.cuts(CutRequest(evaluator, milder, radius))
        assert cuts.violation(set_points) == pytest.approx(claimed.violation.sum(), abs=1e-4)


@pytest.mark.slow
def test_compression_keeps_a_part_of_the_grid():
    network = relax.load("pglib:case118_ieee").scale_ratings(1.4)
    outages = [Outage.of("branch", k) for k in (8, 51, 104, 107, 129)]
    options = {"contingencies": outages, "limits": "flows", "bound": None}
    result = relax.scopf(network, method="compressed", **options)
    reference = relax.scopf(network, **options)
    assert 0 < result.contingencies["active_buses"].dropna().map(len).min() < 118
    assert result.iterations["written_nodes"].max() > 0
    assert result.objective == pytest.approx(reference.objective, rel=0.01)


@pytest.mark.slow
def test_a_master_of_ones_own_guides_the_first_rounds(demo, demo_scopf):
    block = relax.formulate(demo, "soc")
    result = relax.scopf(demo, master=block.add(block.generator_p[0] <= 1.5), bound=None)
    first = result.iterations.iloc[0]
    assert first["cost"] > demo_scopf.iterations["cost"].iloc[0] + 100
    assert result.objective == pytest.approx(demo_scopf.objective, rel=1e-3)
    with pytest.raises(relax.InputError, match="same network"):
        relax.scopf(demo, master=relax.formulate("pglib:case5_pjm"))


@pytest.mark.slow
def test_a_warm_start_takes_fewer_rounds_and_follows_a_change_of_load(demo, demo_scopf):
    again = relax.scopf(demo, warm_start=demo_scopf, bound=None)
    assert len(again.iterations) < len(demo_scopf.iterations)
    assert again.objective == pytest.approx(demo_scopf.objective, rel=1e-5)
    assert again.buses["price"].notna().all()
    lighter = demo.scale_load(0.95)
    warm, cold = (
        relax.scopf(lighter, warm_start=start, bound=None) for start in (demo_scopf, None)
    )
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_answer(tmp_path, demo_scopf, monkeypatch):
    # The run stops for good once it has saved its sixth round, so the kill cannot come too late.
    script = (
        "import sys, time, relax\n"
        "from relax.run.progress import Progress\n"
        "def stall(self, row):\n"
        "    if row['round'] == 6:\n"
        "        open(sys.argv[1] + '/stalled', 'w').close()\n"
        "        time.sleep(600)\n"
        "Progress.round = stall\n"
        "relax.scopf(checkpoint=sys.argv[1])\n"
    )
    with subprocess.Popen([sys.executable, "-c", script, str(tmp_path)]) as process:
        while not (tmp_path / "stalled").exists() and process.poll() is None:
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    [saved] = tmp_path.glob("checkpoint-*.jsonl")

    other = relax.scopf(penalty=4000, checkpoint=tmp_path, bound=None)
    assert not any("Resumed" in note for note in other.notes)
    text = saved.read_text()
    saved.write_text(text.replace("answer", "rewsna", 1))
    with pytest.raises(relax.InputError, match=r"line \d+: this checkpoint is damaged"):
        relax.scopf(checkpoint=tmp_path)
    saved.write_text(text + '["a line that the kill cut sh')

    solves = []
    solve = Program.solve
    monkeypatch.setattr(Program, "solve", lambda *a, **k: solves.append(a) or solve(*a, **k))
    resumed = relax.scopf(checkpoint=tmp_path)
    assert "Resumed from a checkpoint, after round 6." in resumed.notes
    assert_same_run(resumed, demo_scopf)
    assert not saved.exists()
    taken = len(solves)
    relax.scopf(bound=None)
    assert taken < len(solves) - taken


def test_the_compressed_method_stays_secure_while_it_rounds(demo):
    network = demo.add_switched_shunt(5, min_mvar=-20, max_mvar=20, step_mvar=7)
    outages = [relax.Outage.of("branch", 4), relax.Outage.of("branch", 5)]
    options = {"contingencies": outages, "bound": None}
    result = relax.scopf(network, method="compressed", **options)
    assert result.secure
    assert result.cost == pytest.approx(relax.scopf(network, method="direct", **options).cost, 2e-3)


@pytest.mark.slow
def test_the_direct_method_secures_the_outages_that_setting_aside_keeps():
    network = relax.load("pglib:case39_epri")
    benders = relax.scopf(network, unsecurable="set-aside", bound=None)
    aside = set(benders.contingencies.query("set_aside")["name"])
    kept = [outage for outage in select_outages(network, "all")[0] if outage.name not in aside]
    direct = relax.scopf(network, contingencies=kept, method="direct", bound=None)
    assert direct.secure
    assert direct.cost == pytest.approx(benders.cost, rel=1e-3)
