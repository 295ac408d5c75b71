"""Every exact point obeys every inequality, on grids that are legal but odd.

The second half puts faults into the relaxation, to show that the first half would find them.
"""

import re
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import relax
from relax.convex import flow_ranges
from relax.convex.builder import Model
from relax.convex.guard import STRICT, UnsoundError
from relax.convex.relaxations.registry import as_relaxation
from relax.convex.security import rules
from tests.grids import bus, case, gen, line
from tests.odd_grids import ODDITIES, Sample, examine, odd_grid

CONVEX = Path(relax.__file__).parent / "convex"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 5, 8, 9])
def test_no_step_of_a_proof_excludes_an_exact_point(seed):
    assert examine(seed) >= 3


def triangle(*extra_gens, spur=(0.95, 1.05), q_load=25):
    """A cheap unit whose two lines must be able to stand in for each other, and one on a spur."""
    return case(
        [bus(1, kind=3), bus(2, 90, q_load), bus(3, 140, 25), bus(4, vm=spur)],
        [gen(1, p_range=(0, 350)), gen(4, p_range=(0, 130), q_range=(-80, 80)), *extra_gens],
        [line(1, 2, rating=85), line(1, 3, rating=85), line(2, 3, rating=160), line(4, 3, x=0.05)],
    )


def dark_bus():
    return triangle(gen(2, p_range=(0, 220)), spur=(1.03, 1.07))


def unlimited_twins():
    return triangle(*[gen(2, p_range=(0, 110), q_range=(-np.inf, np.inf))] * 2, q_load=130)


@pytest.mark.slow
@pytest.mark.parametrize("make", [dark_bus, unlimited_twins])
def test_no_method_proves_a_bound_above_a_secure_dispatch(make):
    network = make()
    reference = relax.scopf(network, contingencies="branches", method="direct", bound=None)
    assert reference.secure
    assert relax.check(network, reference)
    default, kept, tight = (
        relax.scopf(network, contingencies="branches", **options)
        for options in ({}, {"cuts": "keep"}, {"target_gap": 1})
    )
    assert default.secure
    assert default.objective == pytest.approx(reference.objective, rel=1e-3)
    assert max(own.lower_bound for own in (default, kept, tight)) <= reference.objective
    assert tight.gap_percent <= 1


def test_a_unit_split_into_halves_without_reactive_limits_costs_no_more(demo, demo_scopf):
    units = demo.generators
    share = np.where(units.id == 3, 0.5, 1.0)
    units = units.replace(
        p_min=units.p_min * share,
        p_max=units.p_max * share,
        participation=units.participation * share,
        q_min=np.where(share < 1, -np.inf, units.q_min),
        q_max=np.where(share < 1, np.inf, units.q_max),
        p_cost=[c.halved() if k == 2 else c for k, c in enumerate(units.p_cost)],
    )
    twin = {name: values[2:3] for name, values in units.columns().items() if name != "id"}
    result = relax.scopf(replace(demo, generators=units.append(1, **twin)), bound=None)
    assert (result.status, result.secure) == ("solved", True)
    assert result.objective <= demo_scopf.objective * (1 + 1e-6)


def limits_of_dark_nodes(monkeypatch):
    """Give a de-energised node the voltage limits of its bus, and not the 1 pu that it is at."""
    start = flow_ranges.FlowRanges.__init__

    def faulty(self, circuit):
        start(self, circuit)
        self.interval.lower[self.w] = circuit.nodes.vm_min**2
        self.interval.upper[self.w] = circuit.nodes.vm_max**2

    monkeypatch.setattr(flow_ranges.FlowRanges, "__init__", faulty)


def rules_on_pooled_units(monkeypatch):
    """Let the rule by which units share a voltage read the entries that hold their sum."""
    monkeypatch.setattr(rules, "pooled_reactive_power", lambda circuit: ([], []))


FAULTS = [(limits_of_dark_nodes, dark_bus), (rules_on_pooled_units, unlimited_twins)]


@pytest.mark.parametrize(("fault", "make"), FAULTS)
def test_a_fault_that_is_put_back_is_found(monkeypatch, fault, make):
    network = make()
    dispatch = relax.scopf(network, contingencies="branches", bound=None)
    sample = Sample.of(network, 3, penalty=5000.0, results=[dispatch])
    # Dearer points would widen every voltage range until it held 1 pu.
    sample = replace(sample, trials=sample.trials[:1])
    outages = [len(network.branches) - 1]
    assert sample.prove(outages, "soc", 1.1, 0.0, 0)[1]
    fault(monkeypatch)
    with pytest.raises(UnsoundError):
        sample.prove(outages, "soc", 1.1, 0.0, 0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("fault", "make"), FAULTS)
def test_outside_the_tests_the_guard_drops_the_step_and_says_so(monkeypatch, fault, make):
    secure = relax.scopf(make(), contingencies="branches", bound=None)
    monkeypatch.delenv(STRICT)
    fault(monkeypatch)
    result = relax.scopf(make(), contingencies="branches", cuts="keep")
    assert any("was dropped, because" in note for note in result.notes)
    assert relax.opf(make()).lower_bound <= result.lower_bound <= secure.objective


def test_an_intact_relaxation_that_excludes_the_dispatch_gives_no_bound(monkeypatch, demo):
    monkeypatch.delenv(STRICT)

    state = Model.at_most

    def too_tight(self, family, expression, limit=0.0):
        state(
            self, family, expression, np.multiply(limit, 0.5) if family == "dc ratings" else limit
        )

    monkeypatch.setattr(Model, "at_most", too_tight)
    result = relax.opf(demo)
    assert result.ac_feasible
    assert (result.lower_bound, result.gap_percent) == (None, None)
    assert any("'dc ratings'" in note for note in result.notes)


def enclose_dc_currents(known, states):
    entries = known.circuit.layout.dc_current
    reach = np.abs(np.array(states)[:, entries]).max(axis=0) * 1.2 + 0.05
    known.x.lower[entries] = -reach
    known.x.upper[entries] = reach


@pytest.fixture(scope="module")
def narrowed(demo):
    """Proofs that between them have every family of inequalities.

    Their ranges are set here, as what a narrowing reaches in a given time depends on the machine.
    """
    everything = odd_grid(1, set(ODDITIES) - {"half_open", "twins", "island"})
    plain = odd_grid(4, ["fixed_units"], ["sloped_limits"])
    plain = plain.add_interface_limit({1: 1, 2: -1}, max_mw=90, min_mw=-90)
    proofs = []
    for network, options in (
        (everything, {"corrective": "converters=10"}),
        (plain, {"objective": "voltage"}),
        (demo, {}),
    ):
        sample = Sample.of(network, 1, **options)
        proof, _ = sample.prove([0], "soc", 1.1, 1e-9, 0)
        proof.relaxation = replace(as_relaxation("sdp"), node_currents=True)
        known = proof.ranges.outages[0]
        points = proof.prover.guard.points([0])
        known.least_charge = min(p.outages[0].charge for p in points) / 2 / known.pricing.price
        known.flows.probed[:] = True
        enclose_dc_currents(known, [point.outages[0].x for point in points])
        proofs.append(proof)
    return proofs


def inequalities(proof):
    model = proof.ranges.build(proof.relaxation).model
    kept = [own for own in model.constraints if not isinstance(own, cp.constraints.Equality)]
    return {model.label_of(own).family for own in kept}


def families_in(modules):
    """The names under which the source of some convex modules states its inequalities."""
    paths = [path for path in CONVEX.rglob("*.py") if path.stem in modules]
    stated = r"model\.(?:at_most|cone|product_cone|add)\(\s*\"([^\"]+)\""
    return {name for path in paths for name in re.findall(stated, path.read_text())}


def flip(monkeypatch, flipped):
    """Turn one family's ``a ≤ b`` into ``a ≥ b``, and change the sign of its cones."""
    add = Model.add

    def faulty(self, family, constraint):
        if family == flipped and isinstance(constraint, cp.constraints.Inequality):
            constraint = constraint.args[1] <= constraint.args[0]
        elif family == flipped and isinstance(constraint, cp.SOC | cp.PSD):
            constraint = constraint.copy([-constraint.args[0], *constraint.args[1:]])
        add(self, family, constraint)

    monkeypatch.setattr(Model, "add", faulty)


@pytest.mark.slow
def test_flipping_the_sign_of_any_family_of_inequalities_is_found(narrowed):
    def lift(proof):
        built = proof.ranges.build(proof.relaxation)
        for point in proof.prover.guard.points([0]):
            proof.prover.guard.require_inside(
                built.model, built.objective * built.scale, point, [0]
            )

    home = {family: proof for proof in narrowed for family in inequalities(proof)}
    for proof in narrowed:
        lift(proof)
    unseen = []
    for family, proof in home.items():
        with pytest.MonkeyPatch.context() as patch:
            flip(patch, family)
            try:
                lift(proof)
                unseen.append(family)
            except UnsoundError as error:
                assert f"'{family}'" in str(error)
    assert not unseen

    modules = {path.stem for path in CONVEX.rglob("*.py")}
    assert families_in(modules - {"linear", "qc", "textbook"}) <= set(home)


@pytest.mark.slow
def test_a_flipped_sign_is_found_in_the_relaxations_of_the_intact_grid_too(demo):
    home = {
        family: form
        for form in ("qc", "qc-textbook", "tight-and-cheap")
        for family in relax.formulate(demo, form).families
    }
    for family in sorted(families_in({"qc", "textbook"})):
        with pytest.MonkeyPatch.context() as patch:
            flip(patch, family)
            assert not relax.check_relaxation(demo, home[family]), family


@pytest.mark.slow
def test_branching_on_the_signal_raises_the_bound_and_keeps_it_below_the_dispatch():
    network = dark_bus()
    dispatch = relax.scopf(network, contingencies="branches", bound=None)
    sample = Sample.of(network, 0, penalty=5000.0, results=[dispatch])
    proof, (root, branched) = sample.prove([0, 1], "soc", 0.0, 0.0, 6)
    assert proof.splits
    assert root < branched <= dispatch.objective
