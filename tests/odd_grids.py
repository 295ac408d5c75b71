"""Small grids that are legal but odd, and the checks that a proof about one of them must pass.

``python -m tests.odd_grids START STOP [STEP]`` puts the grids of those seeds through them.
"""

import os
import sys
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import relax
from relax.bounds.bounding_loop import BoundingLoop
from relax.bounds.checked_points import secure_guard
from relax.bounds.delta_branching import DeltaBranching
from relax.bounds.states import StateProof
from relax.circuit.response import Policy
from relax.circuit.states import state_of
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.workers import outage_workers
from relax.convex.guard import STRICT
from relax.convex.relaxations.registry import as_relaxation
from relax.convex.relaxations.sdp import Sdp
from relax.convex.security.problem import RelaxedScopf
from relax.defaults import SECURE_TOLERANCE
from relax.io.contingencies import select_outages
from relax.network.curves import Curve
from relax.results.points import base_point
from relax.run.context import Run
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal
from tests.grids import bus, case, converter, dc_branch, dc_bus, dc_gen, dc_line, gen, line

INF = float("inf")
ODDITIES = (
    "spur",
    "twins",
    "half_open",
    "fixed_units",
    "negative_load",
    "island",
    "dc_grid",
    "dc_source",
    "lcc",
    "valves",
    "dc_line",
    "taps",
    "shunt",
    "circle",
    "current_ratings",
    "curves",
    "flexible_load",
)
#: Those that bear on which limits, loads and islands are in force.
ODD_STATES = (
    "bare_station",
    "dead_bus",
    "empty_island",
    "emergency_ranges",
    "tie",
    "sloped_limits",
)
CORRECTIVE = (None, None, "generators=15", "converters", "generators,converters=20", "taps,shunts")


def drawn_grid(seed):
    """A grid with a random third of the oddities, and half of the odd states."""
    rng = np.random.default_rng([seed, 1])
    return odd_grid(seed, states=[name for name in ODD_STATES if rng.random() < 0.5])


def odd_grid(seed, oddities=None, states=()):
    """A ring with parallel branches, and some oddities: by default a random third of them."""
    rng = np.random.default_rng(seed)
    has = set(oddities or (name for name in ODDITIES if rng.random() < 0.35))
    has |= set(states)
    count = int(rng.integers(3, 6))
    buses = [
        bus(
            k + 1, rng.uniform(15, 55), rng.uniform(-5, 20), 3 if k == 0 else 1, b=rng.uniform(0, 4)
        )
        for k in range(count)
    ]
    ends = [(k, k % count + 1) for k in range(1, count + 1)] + [(2, 1)]
    lines = [
        line(
            *pair,
            r=rng.uniform(0, 0.03),
            x=rng.uniform(0.05, 0.15),
            charging=rng.uniform(0, 0.05),
            rating=rng.choice([0, rng.uniform(45, 110)], p=[0.15, 0.85]),
            tap=rng.choice([0, 0, 0.98]),
            shift=rng.choice([0, 0, 0, 1.5]),
            angle=rng.choice([25, 360]),
        )
        for pair in ends
    ]
    gens = [
        gen(1, p_range=(0, rng.uniform(150, 280)), q_range=(-60, rng.uniform(30, 120))),
        gen(count, p_range=(rng.uniform(0, 10), rng.uniform(90, 200)), q_range=(-25, 40)),
    ]
    tables = {}
    if "spur" in has:
        # The loss of its line de-energises a bus whose voltage range excludes 1 pu.
        buses.append(bus(11, rng.choice([0, 8]), vm=[(1.02, 1.08), (0.92, 0.98)][rng.integers(2)]))
        lines.append(line(11, 2, x=0.3, rating=90))
        gens.append(gen(11, p_range=(0, rng.choice([0, 60])), q_range=(-50, 50)))
    if "twins" in has:
        gens += [gen(2, p_range=(0, 40), q_range=(-INF, INF))] * 2 + [gen(2, p_range=(0, 20))]
    if "half_open" in has:
        gens += [gen(3, p_range=(0, 30), q_range=(-INF, 20)), gen(1, p_range=(0, INF), apf=0)]
    if "fixed_units" in has:
        gens += [gen(3, p_range=(12, 12)), gen(2, p_range=(0, 25), q_range=(3, 3))]
    if "negative_load" in has:
        buses[1][2] = -rng.uniform(5, 30)
    if "flexible_load" in has:
        gens.append(gen(2, p_range=(-20, 0), q_range=(-8, 0)))
    if "island" in has:
        buses += [bus(21, kind=3, vm=(1.03, 1.03)), bus(22, 25, 8)]
        lines += [line(21, 22, rating=30), line(22, 21, x=0.2)]
        gens += [gen(21, p_range=(0, 50)), gen(22, p_range=(0, 30), q_range=(-5, 5))]
    _add_odd_buses(buses, gens, lines, rng, has)
    if has & {"dc_grid", "dc_source", "lcc", "valves", "bare_station"}:
        tables |= _dc_tables(rng, has, count)
    if "dc_line" in has:
        tables["dcline"] = [dc_line(1, 3, p_range=(rng.choice([0, -30]), 40))]
    network = with_random_costs(case(buses, gens, lines, **tables), rng, "curves" in has)
    return _edited(network, rng, has)


def _add_odd_buses(buses, gens, lines, rng, has):
    if "dead_bus" in has:
        buses.append(bus(31, rng.uniform(20, 200), 10, kind=4))
    if "empty_island" in has:
        buses += [bus(41, kind=3), bus(42, vm=(1.01, 1.1))]
        lines.append(line(41, 42, charging=rng.choice([0, 0.02])))
        gens.append(gen(41, p_range=(0, 30), q_range=(-20, 20)))
    if "tie" in has:
        buses.append(bus(51, rng.uniform(0, 15), 2))
        lines += [line(51, 2, r=0, x=rng.choice([1e-5, 1e-4])), line(3, 51, rating=60)]


def _dc_tables(rng, has, count):
    modes = [(2, 1, 1), (2, 3, 1), (3, 4, 1), (1, 1, 1), (2, 2, 4)][rng.integers(5)]
    stations = [
        converter(
            k + 1,
            at,
            type_dc=mode,
            type_ac=rng.integers(1, 3),
            acq_droop=rng.integers(2),
            kq_droop=2,
            transformer=rng.integers(2),
            reactor=1 if "valves" in has else rng.integers(2),
            filter=rng.integers(2),
            Imax=rng.uniform(0.5, 1.2),
            Pacmax=40,
            Pacmin=-40,
            Qacmax=25,
            Qacmin=-25,
        )
        for k, (at, mode) in enumerate(zip((1, 2, count), modes, strict=True))
    ]
    if "bare_station" in has:
        # With no transformer, reactor or filter, its voltage limits are limits on its bus.
        low = rng.uniform(0.95, 1.02)
        bare = {"transformer": 0, "reactor": 0, "filter": 0, "Vmmin": low, "Vmmax": low + 0.06}
        stations.append(converter(2, 3, Pacmax=30, Pacmin=-30, Qacmax=20, Qacmin=-20, **bare))
    if "lcc" in has:
        stations.append(converter(1, 2, islcc=1, Pacmax=10, Pacmin=-10, Qacmax=10, Qacmin=0))
    pairs = ((1, 2), (2, 3), (1, 3), (2, 1))
    tables = {
        "busdc": [dc_bus(1), dc_bus(2, rng.uniform(-5, 10)), dc_bus(3)],
        "convdc": stations,
        "branchdc": [dc_branch(*pair, rng.uniform(0.01, 0.06), 30) for pair in pairs],
    }
    if "dc_source" in has:
        tables["gendc"] = [dc_gen(3, p_max=25, control=rng.integers(1, 4))]
    return tables


def _edited(network, rng, has):
    if "taps" in has:
        network = network.vary_taps([2], shift_deg=(-4, 4))
    if "shunt" in has:
        network = network.add_switched_shunt(2, min_mvar=rng.choice([-10, 2]), max_mvar=15)
    if "circle" in has:
        network = network.limit_apparent_power("generator", {2: 90})
    if "sloped_limits" in has:
        is_first = network.generators.id == 1
        units = network.generators.replace(
            curve_q_max=np.where(is_first, 0.4, INF),
            curve_q_min=np.where(is_first, -0.3, -INF),
            curve_slope_above=-0.15,
            curve_slope_below=0.1,
        )
        network = replace(network, generators=units)
    if "current_ratings" in has:
        network = replace(network, branches=network.branches.replace(rates_current=True))
    if "valves" in has:
        stations = network.converters.replace(
            modulation_max=1.08, has_q_capability=network.converters.id <= 3
        )
        network = replace(network, converters=stations)
    return with_emergency_ranges(network, rng) if "emergency_ranges" in has else network


def with_emergency_ranges(network, rng):
    """Make the limits after an outage narrower than the normal ones here, and wider there."""
    buses, branches = network.buses, network.branches
    span = buses.vm_max - buses.vm_min
    lift, drop = span * rng.uniform(-0.2, 0.45, (2, len(buses)))
    # A station with no transformer must leave its bus some voltage.
    stations = network.converters
    at, bare = stations.bus[~stations.has_transformer], ~stations.has_transformer
    np.minimum.at(lift, at, stations.vm_max[bare] - buses.vm_min[at] - 0.005)
    np.minimum.at(drop, at, buses.vm_max[at] - stations.vm_min[bare] - 0.005)
    ratings = branches.rating * rng.uniform(0.8, 1.3, len(branches))
    return replace(
        network,
        buses=buses.replace(margin_below=-lift, margin_above=-drop),
        branches=branches.replace(emergency_rating=ratings),
    )


def with_random_costs(network, rng, kinked=False):
    """Give the units other costs, which leads the optimum to another corner of the feasible set."""

    def curve():
        price = rng.uniform(5, 60) * 100
        if kinked and rng.random() < 0.5:
            return Curve(points=((0.0, 0.0), (0.3, 0.3 * price), (3.0, 4 * price)))
        return Curve((0.0, price, rng.choice([0, rng.uniform(0, 400)])))

    costs = [curve() for _ in range(len(network.generators))]
    return replace(network, generators=network.generators.replace(p_cost=costs))


def corrective_choice(seed):
    return CORRECTIVE[seed % len(CORRECTIVE)]


@dataclass
class Sample:
    """Exact points of one problem, each with every outage evaluated, the best first."""

    run: Run
    evaluator: ContingencyEvaluator
    trials: list

    @classmethod
    def of(cls, network, seed, corrective=None, penalty=200.0, objective="cost", results=()):
        """Take the optima of random costs and some other results, each with random moves."""
        rng = np.random.default_rng(seed)
        settings = relax.Settings(
            penalty=penalty, objective=objective, corrective=corrective, engine="plain"
        )
        run = Run("scopf", network, settings, ["penalty"], workers=1)
        evaluator = ContingencyEvaluator(outage_workers(run, "all", Policy(), 1, None))
        others = [network, with_random_costs(network, rng), with_random_costs(network, rng)]
        optima = [relax.opf(own, bound=None) for own in others]
        trials = [
            _trial(run, evaluator, result, rng)
            for result in (*optima, *results)
            if result.ac_feasible
        ]
        return cls(run, evaluator, sorted(trials, key=lambda trial: trial.penalised_objective))

    @property
    def guard(self):
        return secure_guard(self.run, self.evaluator, self.trials)

    @cached_property
    def floor(self):
        floor = relax.opf(self.run.network, form="soc").lower_bound
        return -1e4 if floor is None else floor

    def states(self, form, cutoff):
        known = (self.guard, cutoff, self.floor, SECURE_TOLERANCE)
        return StateProof.of(self.run, self.evaluator, _relaxation(form), *known)

    def prove(self, outages, form, cutoff_share, work=INF, splits=2):
        """Take every kind of step. The guard raises if one of them excludes an exact point.

        The cutoff lies that share of the way from the cheapest point's objective to the dearest's.
        """
        guard = self.guard
        outages, cheapest, cutoff = _aim(guard, outages, cutoff_share)
        if cheapest is None:
            return None, []
        proof = self.states(form, cutoff)
        for k in outages:
            proof.add(k)
        bounds = [proof.solve().bound.value]
        # The budget cuts the narrowing short, which leaves every range as valid.
        with self.run.budget.within(work):
            proof.tighten_intact(1.0)
            proof.tighten()
        tree = DeltaBranching(proof, proof.solve())
        proof.splits = sum(tree.split() for _ in range(splits))
        bounds.append(tree.bound.value)
        assert proof.tolerant().solve().bound.value <= cheapest + guard.margin(cheapest)
        assert max(bounds) <= cheapest + guard.margin(cheapest)
        return proof, bounds

    def price(self, outages, form, cutoff_share, rounds, narrowed=0):
        """Return the bounds of the bounding Benders loop, with the first few outages narrowed."""
        guard = self.guard
        outages, cheapest, cutoff = _aim(guard, outages, cutoff_share)
        if cheapest is None:
            return []
        states = self.states(form, cutoff)
        for k in outages[:narrowed]:
            states.add(k, controls=True)
        if states.ranges.is_empty:
            assert cutoff <= cheapest + guard.margin(cheapest)
            return [cutoff]
        loop = BoundingLoop(states, self.evaluator.workers, self.run.settings.proof)
        for k in outages[narrowed:]:
            loop.add(k)
        bounds = [loop.value for _ in range(rounds) if loop.round()]
        assert max(bounds, default=-INF) <= cheapest + guard.margin(cheapest)
        return bounds


def _aim(guard, outages, cutoff_share):
    """Return the outages that have exact states, the cheapest point's objective, and a cutoff."""
    outages = [k for k in outages if guard.points([k])]
    objectives = [point.objective(outages) for point in guard.points(outages)]
    if not objectives:
        return outages, None, None
    cheapest = min(objectives)
    spread = max(objectives) - cheapest + 0.02 * abs(cheapest) + 50
    return outages, cheapest, cheapest + cutoff_share * spread


def _relaxation(form):
    return Sdp(node_currents=True) if form == "node currents" else as_relaxation(form)


def _trial(run, evaluator, result, rng):
    x = state_of(run.circuit, base_point(run.network, result))
    controls = evaluator.solver.controls
    size = np.minimum(controls.reach, 0.1 * controls.span.clip(max=1))
    unbalanced = np.zeros(len(controls.unbalanced))
    actions = {
        k: np.r_[size * rng.uniform(-1, 1, len(size)) * (rng.random(len(size)) < 0.4), unbalanced]
        for k in range(len(evaluator.outages) * (len(size) > 0))
    }
    evaluation = evaluator.evaluate(x, actions=actions)
    cost = relax.check(run.network, result.state).cost
    penalised_objective = cost + evaluator.solver.pricing.price * evaluation.violation.sum()
    return Trial(Proposal(x, cost, cost, None, None, None), evaluation, penalised_objective, None)


def compare_states(network):
    """Hold the model against the checker in the intact state and after every outage.

    The checker must find the violations that each engine states, and the relaxation must contain
    each state at the checker's price. Returns the number of outages.
    """
    dispatch = relax.opf(network)
    if not dispatch.ac_feasible:
        return 0
    # The second chooses the batched engine wherever that can model the grid.
    for size in (10**9, 0):
        limits = relax.OutageSettings(plain_up_to_nodes=size, plain_up_to_outages=0)
        settings = relax.Settings(outages=limits)
        screened = relax.screen(network, at=dispatch, settings=settings, workers=1)
        verdict = relax.check(network, screened)
        assert verdict.passed, verdict

    sample = Sample.of(network, 0, results=[dispatch])
    guard = sample.guard
    solver = sample.evaluator.solver
    outages = [k for k in range(len(sample.evaluator.outages)) if guard.points([k])]
    for k in outages:
        cutoff = _aim(guard, [k], 1.1)[2]
        relaxed = RelaxedScopf(solver.controls, solver.response, sample.floor, cutoff)
        relaxed.join(k)
        built = relaxed.build(as_relaxation("soc"))
        for point in guard.points([k])[:2]:
            guard.require_inside(built.model, built.objective * built.scale, point, [k])
    return len(outages)


def examine(seed, thorough=False):
    """Put one drawn grid through the whole test. Return how many bounds were compared."""
    network = drawn_grid(seed)
    rng = np.random.default_rng(seed)
    options = {"corrective": corrective_choice(seed), "penalty": [200.0, 5000.0][seed % 2]}
    methods = [{"master": "ac"}, {"cuts": "keep"}, {"method": "compressed"}, {"method": "ptdf"}]
    methods = [{}, methods[seed % 4]] if thorough else methods[seed % 4 :][:1]
    outages = select_outages(network, "all")[0]
    stations = [k for k, own in enumerate(outages) if own.name.startswith("converter")]
    rows = {len(network.branches) - 1, *rng.choice(len(outages), 3).tolist(), *stations[-1:]}
    rows = sorted(rows)
    results = [
        relax.scopf(network, contingencies=[outages[k] for k in rows], workers=1, **options, **own)
        for own in methods
    ]
    results = [result for result in results if result.ac_feasible]
    if not results:
        return 0
    cheapest = min(result.objective for result in results)
    for result in results:
        verdict = relax.check(network, result)
        assert verdict.bound_verified is (None if result.lower_bound is None else True), verdict
        assert (result.lower_bound or -INF) <= cheapest + 1e-5 * abs(cheapest) + 0.01
        assert verdict.secure_cost_bound_verified is not False, verdict
        for secure in (own for own in results if own.secure):
            assert (result.secure_cost_bound or -INF) <= secure.cost + 1e-5 * abs(
                secure.cost
            ) + 0.01
    sample = Sample.of(network, seed, results=results, **options)
    share = [1.1, 0.5, -0.1][seed % 3]
    form = ["sdp", "soc", "soc", "qc", "node currents"][seed % 5]
    _, bounds = sample.prove(rows[-2:], form, share, 1.0 if thorough else 0.5, splits=1)
    bounds += sample.price(rows[-2:], form, share, rounds=8 if thorough else 3, narrowed=seed % 2)
    return len(results) + len(bounds)


if __name__ == "__main__":
    os.environ[STRICT] = "1"
    for number in range(*map(int, sys.argv[1:])):
        states = compare_states(drawn_grid(number))
        print(f"grid {number}: {states} states and {examine(number)} bounds compared", flush=True)
