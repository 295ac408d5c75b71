"""No change to a certificate makes it prove what is false."""

import copy

import numpy as np
import pytest

from tests import changed_certificates as claims
from tests.changed_certificates import KINDS, paths, try_changes, with_change


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_change_to_a_field_verifies_a_false_claim(kind):
    assert try_changes(kind(), seed=0) > 25


def proof_of(claim):
    return copy.deepcopy(claim.result.certificate.proofs[claim.part])


def test_a_cutoff_that_is_no_number_does_not_let_a_large_dual_through():
    claim = claims.explicit_states()
    proof = proof_of(claim)
    proof["states"]["cutoff"] = np.nan
    for seed in range(5):
        assert not claim.is_verified(claims.with_large_duals(proof, np.random.default_rng(seed)))


def test_a_split_of_several_groups_at_once_is_refused():
    claim = claims.explicit_states()
    proof = proof_of(claim)
    leaf = proof["states"]["nodes"][-1]
    proof["states"]["nodes"] = [{"split": {"outage": 0, "group": [0, 0], "at": 0.0}}, leaf, leaf]
    with pytest.raises(claims.RefutedError, match=r"malformed.*group"):
        claims.parse_proof(claims.RECORDS["lower_bound"], proof)


def test_a_schedule_is_split_on_one_unit_and_its_penalties_stay_soft():
    claim = claims.secure_schedule()
    proof = proof_of(claim)
    leaf = proof["nodes"][-1]
    with pytest.raises(claims.RefutedError, match=r"malformed.*split"):
        claims.verify_bound(
            claim.case, None, (), 0.0, proof | {"nodes": [{"split": []}, leaf, leaf]}
        )
    for path in [path for path in paths(proof) if path[-1:] == ("proof",)]:
        proof = with_change(proof, path, claims.at(proof, path) | {"terms": 0})
    assert not claim.is_verified(proof)
