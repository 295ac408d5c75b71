"""Check a schedule against its study: its hours and its cost, and then the proof of its bound."""

from __future__ import annotations

import os

from threadpoolctl import threadpool_limits

import relax
from relax import Check, Result
from relax.extension import Verdicts, check_no_dispatch, refusing_misfits
from ucommit.claims import check_schedule
from ucommit.io.studies import Source, as_posed_for
from ucommit.outages import Outages, under_rules
from ucommit.schedule import set_aside_in


def check(study: Source, result: Result | str | os.PathLike[str]) -> Check:
    """Recompute a schedule's feasibility and every term of its objective from the study alone.

    The risk settings that the result records are applied first. The bound is proved again from the
    result's certificate, with no solver, and so is the status ``infeasible``.
    """
    with refusing_misfits("The result" if isinstance(result, Result) else result):
        return _check(study, result if isinstance(result, Result) else relax.load_result(result))


def _check(study: Source, result: Result) -> Check:
    options = result.provenance.get("options", {})
    study = as_posed_for(result, study).with_risk(**options.get("risk", {}))
    study = under_rules(study, options)
    is_infeasible = result.status == "infeasible" and not result.states
    checked = check_no_dispatch(result) if is_infeasible else check_schedule(study, result)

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
