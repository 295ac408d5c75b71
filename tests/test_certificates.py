"""A saved bound is proved again without a solver, and an edited one is caught."""

import copy
import shutil
from dataclasses import replace

import numpy as np
import pytest

import relax
from relax.convex.solvers import with_clarabel
from relax.results import certificate, files
from relax.run import provenance
from tests.grids import bus, case, gen, line
from tests.test_secure_bound import corridor
from tests.test_unsecurable import feeder


def no_solver(monkeypatch):
    monkeypatch.setattr(with_clarabel, "solve", lambda *_: pytest.fail("a solver was called"))


def with_bound(result, bound):
    gap = 100 * (result.objective - bound) / abs(result.objective)
    return replace(result, lower_bound=bound, gap_percent=gap)


def reasons(verdict):
    return " ".join(map(str, verdict.violations))


@pytest.fixture(scope="module")
def branched():
    """A bound that needs relaxed outages, narrowed ranges and a conditional bound."""
    options = {"contingencies": "branches", "target_gap": 1, "delta_range": (-5, 5)}
    return relax.scopf(corridor(), **options)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("demo", {}),
        ("demo", {"bound": "sdp", "max_clique": 3}),
        ("demo", {"objective": "losses"}),
        ("pglib:case3_lmbd__api", {"target_gap": 0.5}),
    ],
)
def test_the_bound_of_an_opf_is_proved_again_and_a_higher_one_is_not(
    monkeypatch, tmp_path, name, options
):
    relax.opf(name, **options).save(tmp_path)
    no_solver(monkeypatch)
    result = relax.load_result(tmp_path)
    verdict = relax.check(name, result)
    assert (verdict.passed, verdict.bound_verified, verdict.unverified) == (True, True, ())
    raised = relax.check(name, with_bound(result, result.lower_bound * 1.0001))
    assert (raised.passed, raised.bound_verified) == (False, False)


@pytest.mark.slow
def test_the_bound_of_a_secure_dispatch_is_proved_again(monkeypatch, tmp_path, demo, demo_scopf):
    demo_scopf.save(tmp_path)
    no_solver(monkeypatch)
    assert relax.check(demo, tmp_path).bound_verified is True
    for bound in (demo_scopf.lower_bound * 1.001, demo_scopf.objective):
        verdict = relax.check(demo, with_bound(demo_scopf, bound))
        assert (verdict.passed, verdict.bound_verified) == (False, False)


@pytest.mark.slow
def test_narrowed_ranges_and_a_conditional_bound_are_proved_again(monkeypatch, tmp_path, branched):
    branched.save(tmp_path)
    no_solver(monkeypatch)
    verdict = relax.check(corridor(), tmp_path)
    assert verdict.passed and verdict.bound_verified and verdict.conditional_bound_verified
    for value in (1e9, branched.objective):
        claim = branched.conditional_bound | {"value": value}
        verdict = relax.check(corridor(), replace(branched, conditional_bound=claim))
        assert (verdict.passed, verdict.conditional_bound_verified) == (False, False)


def edited(result, edit):
    proofs = copy.deepcopy(result.certificate.proofs)
    edit(proofs["lower_bound"])
    return replace(result, certificate=certificate.Certificate(proofs))


def narrow_an_edge(proof):
    edges = [edge for step in proof["states"]["steps"] for edge in step["edges"]]
    edges[0]["least"] += 0.01


def split_and_prove_one_half(proof):
    outage = proof["states"]["steps"][1]["outage"]
    proof["states"]["nodes"].insert(0, {"split": {"outage": outage, "group": 0, "at": 0.0}})


@pytest.mark.parametrize(
    "edit",
    [
        narrow_an_edge,
        split_and_prove_one_half,
        lambda proof: proof["floor"].update(value=1390.0),
        lambda proof: proof["floor"]["proof"]["dual"].update(z=np.zeros(3)),
        lambda proof: proof["states"].update(steps=[]),
        lambda proof: proof["states"]["steps"][1].update(least_charge=500.0),
        lambda proof: proof["states"]["steps"][1].update(outage=7),
        lambda proof: proof["floor"]["proof"]["relaxation"].update(name="dc"),
        lambda proof: proof.clear(),
    ],
)
def test_nothing_in_a_certificate_is_trusted(branched, edit):
    assert relax.check(corridor(), edited(branched, edit)).bound_verified is False


def test_a_certificate_proves_nothing_about_a_cheaper_case(demo, demo_opf):
    verdict = relax.check(demo.set_prices({1: 1.0}), demo_opf)
    assert verdict.bound_verified is False


def test_without_a_certificate_the_bound_is_said_to_be_not_verified(tmp_path, demo, demo_scopf):
    demo_scopf.save(tmp_path, certificate=False)
    verdict = relax.check(demo, tmp_path)
    assert (verdict.passed, verdict.bound_verified) == (True, None)
    assert "not verified" in repr(verdict)
    assert any("lower_bound, secure_cost_bound: not verified" in note for note in verdict.notes)
    older = replace(demo_scopf.certificate, version=0)
    assert relax.check(demo, replace(demo_scopf, certificate=older)).bound_verified is None


def test_a_huge_certificate_is_saved_only_on_request(monkeypatch, tmp_path, demo):
    for module in (files, provenance):
        monkeypatch.setattr(module, "USUAL_SIZE", 100)
    result = relax.opf(demo)
    assert any("--save-certificate" in note for note in result.notes)
    result.save(tmp_path)
    assert relax.check(demo, tmp_path).bound_verified is None
    result.save(tmp_path, certificate=True)
    assert relax.check(demo, tmp_path).bound_verified is True


def test_a_certificate_is_read_without_pickle_and_only_by_its_own_result(tmp_path, demo, demo_opf):
    demo_opf.save(tmp_path)
    shutil.copy(tmp_path / "result.json", tmp_path / "copy.json")
    assert relax.load_result(tmp_path / "copy.json").certificate is not None
    relax.opf(demo.scale_load(0.9)).save(tmp_path)
    assert relax.load_result(tmp_path / "copy.json").certificate is None
    np.savez(tmp_path / "certificate.npz", tree=np.array([{}], object), numbers=np.zeros(1))
    with pytest.raises(relax.InputError, match=r"certificate.npz: this certificate is damaged"):
        relax.load_result(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("has_certificate", [True, False])
def test_a_secure_outage_cannot_be_called_unsecurable(demo, demo_scopf, has_certificate):
    table = demo_scopf.contingencies
    result = replace(demo_scopf, certificate=demo_scopf.certificate if has_certificate else None)
    for column, value in (("unsecurable", True), ("least_penalty", 1e6)):
        wrong = table.assign(**{column: np.where(table.index == 0, value, table[column])})
        assert column in reasons(relax.check(demo, replace(result, contingencies=wrong)))


def test_claims_about_an_insecure_outage_need_their_proofs():
    outages = [relax.Outage.of("branch", 1)]
    dear = relax.scopf(feeder(41), contingencies=outages, penalty=0.01)
    claimed = replace(dear, contingencies=dear.contingencies.assign(unsecurable=True))
    assert relax.check(feeder(41), claimed).unsecurable_verified is False
    hopeless = relax.scopf(feeder(10), contingencies=outages)
    table = hopeless.contingencies.assign(least_penalty=hopeless.contingencies["penalty"])
    verdict = relax.check(feeder(10), replace(hopeless, contingencies=table))
    assert (verdict.unsecurable_verified, verdict.least_penalty_verified) == (True, False)


def test_the_check_names_the_outages_that_it_covered_and_those_that_it_did_not(demo):
    result = relax.screen(demo, contingencies="generators", at=relax.opf(demo))
    verdict = relax.check(demo, result)
    assert verdict.outages == tuple(f"generator {k}" for k in range(1, 6))
    assert any("17 of the case's 22 usual outages: branch 1" in note for note in verdict.notes)


def test_the_check_applies_the_recorded_case_options(tmp_path, demo):
    relax.opf(demo.scale_load(1.02).vary_taps(ratio_step=0.025).split_poles()).save(tmp_path)
    verdict = relax.check("demo", tmp_path)
    assert verdict.passed and verdict.bound_verified
    assert not any("other edits" in note for note in verdict.notes)
    result = relax.load_result(tmp_path)
    result.provenance["edit_calls"][1]["arguments"]["ratio_step"] = 0.0337
    assert "off its steps" in reasons(relax.check("demo", result))
    # Earlier releases recorded the options alone.
    del result.provenance["edit_calls"]
    assert relax.check("demo", result).passed
    result.provenance["case_options"]["vary_taps"][0]["ratio_step"] = 0.0337
    assert "off its steps" in reasons(relax.check("demo", result))


def test_infeasible_is_said_only_with_a_proof():
    def ring(load):
        """The SOC model lets power take any path, but two thirds of it take the weak line."""
        lines = [
            line(1, 3, r=0, x=0.01, rating=50),
            line(1, 2, r=0, x=0.01),
            line(2, 3, r=0, x=0.01),
        ]
        return case([bus(1, kind=3), bus(2), bus(3, load)], [gen(1)], lines)

    assert relax.opf(ring(100), form="soc").status == "solved"
    proved = relax.opf(ring(100))
    assert proved.status == "infeasible"
    assert "SDP relaxation proves" in proved.message
    for solve in (relax.opf, relax.scopf):
        unproved = solve(ring(100), bound=None)
        assert unproved.status == "failed"
        assert "not proved" in unproved.message and "Ipopt was tried" in unproved.message
