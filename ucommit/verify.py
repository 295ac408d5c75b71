"""Check a schedule against its study: its hours and its cost, and then the proof of its bound."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import relax
from relax import Check, InputError, Result
from relax.extension import Verdicts, check_no_dispatch, refusing_misfits
from ucommit.claims import check_schedule
from ucommit.constraints import Constraints
from ucommit.io.commitments import read_commitment, with_commitment
from ucommit.io.studies import Source, as_posed_for
from ucommit.outages import Outages, under_rules
from ucommit.recourse.claims import check_scenarios
from ucommit.schedule import set_aside_in
from ucommit.study import PAPER, Study


def check(study: Source, result: Result | str | os.PathLike[str]) -> Check:
    """Recompute a schedule's feasibility and every term of its objective from the study alone.

    The risk settings that the result records are applied first. The bound is proved again from the
    result's certificate, with no solver, and so is the status ``infeasible``.
    """
    with refusing_misfits("The result" if isinstance(result, Result) else result):
        return _check(study, result if isinstance(result, Result) else relax.load_result(result))


def _check(study: Source, result: Result) -> Check:
    options = result.provenance.get("options", {})
    study = _as_solved(as_posed_for(result, study), result)
    is_infeasible = result.status == "infeasible" and not result.states
    examine = check_scenarios if study.has_recourse else check_schedule
    checked = check_no_dispatch(result) if is_infeasible else examine(study, result)
    checked = replace(checked, notes=checked.notes + _scope(options))

    verdicts = Verdicts(result)
    if verdicts.can_verify:
        from ucommit.proof import verify_bound, verify_infeasible

        assert result.certificate is not None
        proofs = result.certificate.proofs
        bound = result.lower_bound or 0.0
        outages = Outages.recorded(study, options)
        by_hour = enumerate(set_aside_in(study, result))
        set_aside = [(hour, name) for hour, names in by_hour for name in names]
        with threadpool_limits(1):
            verdicts.judge("infeasible", lambda: verify_infeasible(study, proofs.get("infeasible")))
            verdicts.judge(
                "lower_bound",
                lambda: verify_bound(study, outages, set_aside, bound, proofs.get("lower_bound")),
            )
    return verdicts.added_to(checked)


def _as_solved(study: Study, result: Result) -> Study:
    """Apply the risk, the rules, the constraints and the fixed commitment that a result records."""
    options = result.provenance.get("options", {})
    study = under_rules(study.with_risk(**{"model": PAPER} | options.get("risk", {})), options)
    recorded = options.get("constraints")
    if study.constraints is not None and study.constraints.to_data() != recorded:
        raise InputError(f"The result was not solved with the constraints of {study.source}.")
    if recorded is not None:
        study = replace(study, constraints=Constraints.from_data(recorded))
    if hours := options.get("commitment"):
        study = with_commitment(
            study, read_commitment(study, np.array([[*map(int, own)] for own in hours]))
        )
    return study


def _scope(options: Mapping[str, Any]) -> tuple[str, ...]:
    """Say so if a result's bound is for less than the whole study."""
    notes = {
        "constraints": "The result has constraints of its own, under which it is checked.",
        "commitment": "The result's commitment was fixed, so its bound holds only for that one.",
    }
    return tuple(note for name, note in notes.items() if options.get(name))
