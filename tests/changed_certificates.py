"""A false claim of each kind, with a true certificate beside it, and every change to its fields.

``python -m tests.changed_certificates SEED`` tries more changes, and each also with a large dual.
"""

import copy
import sys
from dataclasses import dataclass, replace

import numpy as np

import relax
import ucommit
from relax.results.certificate import Certificate, RefutedError
from relax.results.proof_types import parse_proof
from relax.verify import records
from relax.verify.evidence import Evidence
from relax.verify.proofs import verify_proofs
from relax.verify.verdicts import Verdicts
from tests.grids import bus, case, gen, line, read
from tests.test_bounding_loop import solve_by_cuts
from tests.test_commitment import quadratic, tiny, two_buses
from tests.test_secure_bound import corridor
from tests.test_secure_cost import barely_secure
from tests.test_set_aside import OPTIONS, RIVALS
from tests.test_unsecurable import feeder
from tests.two_stage import drawn, study_of
from ucommit import proof_records
from ucommit.proof import verify_bound, verify_infeasible

DROPPED = object()
RECORDS = {
    "lower_bound": records.LowerBound,
    "secure_cost_bound": records.SecureBound,
    "conditional_bound": records.ConditionalBound,
    "outages": list[records.Unsecurable],
    "conflicts": list[records.Witness],
    "infeasible": records.Infeasibility,
}


@dataclass
class FalseClaim:
    """A result that claims what is false for a case. ``part`` of its certificate is about that."""

    case: object
    result: relax.Result
    claim: str = "lower_bound"
    part: str = "lower_bound"

    def is_verified(self, proof):
        """Judge the certificate alone, as the check does after it has examined the dispatch."""
        result = replace(self.result, certificate=Certificate({self.part: proof}))
        verdicts = Verdicts(result)
        verdicts.claims = [self.claim]
        if not isinstance(self.case, ucommit.Study):
            verify_proofs(Evidence(self.case, result), verdicts)
        elif self.claim == "infeasible":
            verdicts.judge(self.claim, lambda: verify_infeasible(self.case, proof))
        else:
            stated = (result.provenance["options"].get("security"), result.lower_bound)
            verdicts.judge(self.claim, lambda: verify_bound(self.case, *stated, proof))
        return verdicts._verified[self.claim]

    def lets_through_nan(self, proof):
        is_schedule = isinstance(self.case, ucommit.Study)
        try:
            parsed = parse_proof(
                proof_records.Infeasibility if is_schedule else RECORDS[self.part], proof
            )
        except RefutedError:
            return False
        leaves = (at(parsed, path) for path in paths(parsed))
        return any(np.isnan(own).any() for own in leaves if isinstance(own, float | np.ndarray))


def above_the_optimum(problem, result):
    assert result.ac_feasible
    return FalseClaim(problem, replace(result, lower_bound=result.objective * 1.001))


def intact():
    return above_the_optimum(corridor(), relax.opf(corridor()))


def tightened():
    network = relax.load("pglib:case3_lmbd__api")
    result = relax.opf(network, target_gap=0.5)
    assert result.certificate.proofs["lower_bound"]["kind"] == "tightening"
    return above_the_optimum(network, result)


def explicit_states():
    result = relax.scopf(corridor(), contingencies=[relax.Outage.of("branch", 1)], target_gap=1)
    assert result.certificate.proofs["lower_bound"]["states"]
    return above_the_optimum(corridor(), result)


def bounding_cuts():
    result = solve_by_cuts(target_gap=1)
    assert result.certificate.proofs["lower_bound"]["cuts"]
    return above_the_optimum(corridor(), result)


def secure_cost():
    """Its dispatch is secure by the tolerance alone, so its cost is below its lower bound."""
    result = relax.scopf(barely_secure(), contingencies=[relax.Outage.of("branch", 1)], bound="soc")
    assert result.secure
    false = replace(result, secure_cost_bound=result.cost * 1.001)
    return FalseClaim(barely_secure(), false, "secure_cost_bound", "secure_cost_bound")


def conditional():
    outages = [relax.Outage.of("branch", 1)]
    result = relax.scopf(corridor(), contingencies=outages, delta_range=(-5, 5))
    claim = result.conditional_bound | {"value": result.objective * 1.001}
    false = replace(result, conditional_bound=claim)
    return FalseClaim(corridor(), false, "conditional_bound", "conditional_bound")


def unsecurable():
    outages = [relax.Outage.of("branch", 1)]
    hopeless = relax.scopf(feeder(10), contingencies=outages)
    cheap = relax.scopf(feeder(41), contingencies=outages, penalty=0.01)
    table = cheap.contingencies.assign(unsecurable=True)
    false = replace(cheap, contingencies=table, certificate=hopeless.certificate)
    return FalseClaim(feeder(41), false, "unsecurable", "outages")


def conflict():
    result = relax.scopf(read(RIVALS), **OPTIONS)
    return FalseClaim(read(RIVALS).scale_ratings(0.8), result, "conflict", "conflicts")


def infeasible():
    def weak_line(rating):
        return case([bus(1, kind=3), bus(2, 100)], [gen(1)], [line(1, 2, rating=rating)])

    result = relax.opf(weak_line(90))
    assert relax.check(weak_line(90), result).infeasible_verified
    return FalseClaim(weak_line(110), result, "infeasible", "infeasible")


def schedule():
    study = tiny(2)
    result = ucommit.solve(study, target_gap=0.001, workers=1)
    assert any("split" in node for node in result.certificate.proofs["lower_bound"]["nodes"])
    return above_the_optimum(study, result)


def with_recourse():
    study = study_of(drawn(0, scenarios=2), has_network=True)
    result = ucommit.solve(study, workers=1)
    assert all("offers" in cut for cut in result.certificate.proofs["lower_bound"]["cuts"].values())
    return above_the_optimum(study, result)


def secure_schedule():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100))]
    network = two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], rating=70)
    study = ucommit.load(network, load=[1.0])
    result = ucommit.solve(study, n_1=True, contingencies="branches", workers=1)
    assert result.certificate.proofs["lower_bound"]["penalties"]
    return above_the_optimum(study, result)


def no_schedule():
    def study(rating):
        network = two_buses([gen(1)], [quadratic(0, 10, 0)], rating=rating)
        return ucommit.load(network, load=[0.5, 1.0])

    result = ucommit.solve(study(45), workers=1)
    assert ucommit.check(study(45), result).infeasible_verified
    return FalseClaim(study(55), result, "infeasible", "infeasible")


KINDS = (
    *(intact, tightened, explicit_states, bounding_cuts, conditional, unsecurable, conflict),
    *(secure_cost, infeasible, schedule, with_recourse, secure_schedule, no_schedule),
)


def paths(node, path=()):
    """Yield the path to every part of a tree."""
    yield path
    if isinstance(node, dict | list | tuple):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from paths(node[key], (*path, key))


def one_path_to_each_field(tree, rng):
    """Draw one of the places at which each field of each record occurs."""
    places = {}
    for path in paths(tree):
        field = tuple("*" if str(key).isdigit() else key for key in path)
        places.setdefault(field, []).append(path)
    return [own[rng.integers(len(own))] for own in places.values()]


def changes(value, rng, is_thorough):
    """Return what a field might be changed to."""
    changed = [np.nan, np.inf, [], [value], DROPPED]
    changed += [-np.inf, {}, None, 0, [value, value]] * is_thorough
    if isinstance(value, np.ndarray):
        is_hit = np.arange(value.size) == rng.integers(max(value.size, 1))
        entries = [np.nan, np.inf] + [1e90] * is_thorough
        changed += [np.where(is_hit, entry, value.ravel().astype(float)) for entry in entries]
        changed += [value[:0], 2 * value] + [np.r_[value, value]] * is_thorough
    elif isinstance(value, bool | np.bool_):
        changed += [not value]
    elif not isinstance(value, dict | None):
        changed += [value * 2]
    return changed


def with_change(tree, path, value):
    """Return a tree that differs at one place, and shares all else."""
    if not path:
        return value
    changed = list(tree) if isinstance(tree, tuple) else copy.copy(tree)
    if value is DROPPED and len(path) == 1:
        del changed[path[0]]
    else:
        changed[path[0]] = with_change(tree[path[0]], path[1:], value)
    return changed


def at(tree, path):
    return at(tree[path[0]], path[1:]) if path else tree


def with_large_duals(proofs, rng):
    for path in [path for path in paths(proofs) if path[-1:] == ("z",) and at(proofs, path).size]:
        z = at(proofs, path).copy()
        z[rng.integers(len(z))] = 1e9
        proofs = with_change(proofs, path, z)
    return proofs


def try_changes(claim, seed, has_large_duals=False, is_thorough=False):
    """Require that no change verifies a false claim. Return how many were tried."""
    rng = np.random.default_rng(seed)
    proof = claim.result.certificate.proofs[claim.part]
    proof = with_large_duals(proof, rng) if has_large_duals else proof
    assert not claim.is_verified(proof)
    count = 0
    for path in one_path_to_each_field(proof, rng):
        for value in changes(at(proof, path), rng, is_thorough):
            changed = with_change(proof, path, value)
            assert not claim.is_verified(changed), (path, value)
            assert not claim.lets_through_nan(changed), (path, value)
            count += 1
    return count


if __name__ == "__main__":
    for kind in KINDS:
        made = kind()
        tried = sum(try_changes(made, int(sys.argv[1]), large, True) for large in (False, True))
        print(f"{kind.__name__}: {tried} changes, and none verified", flush=True)
