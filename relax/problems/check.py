"""Check a result against its case."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from relax.checker.claims import Check, check_claims, check_no_dispatch, check_state
from relax.circuit.response import Policy
from relax.errors import InputError, refusing_misfits
from relax.io.cases import Case, as_network
from relax.problems.go_files import score_files
from relax.report.result import Result, as_result, load_result
from relax.results.points import State, state_point
from relax.results.schema import RELAXED_SCOPF
from relax.verify.evidence import Evidence
from relax.verify.set_aside import false_remedies
from relax.verify.verdicts import Verdicts


def check(
    network: Case | Result, result: Result | State | str | os.PathLike[str] | None = None
) -> Check:
    """Recompute a result's balances, limits, responses and cost from the network data alone.

    The scales and settings that the result records are applied first. An outage state that the
    result does not hold is solved for, then examined like the others. The bounds are proved again
    from the result's certificate, with no solver, and so is the status ``infeasible``. What cannot
    be recomputed, such as the prices, is named as not verified.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts. The result's edits are
            made to it. Or, with no second argument, the result, which is then checked against the
            network that it holds or names.
        result: A result, or the path of its file or folder. For a GO Challenge 1 case, also a
            ``solution1.txt`` from any source, which is scored with the ``solution2.txt`` beside it.
            Or one entry of a result's ``states``, which is examined as a state of the intact grid.
    """
    if result is None or isinstance(network, Result):
        return _check_alone(network, result)
    if isinstance(result, Mapping):
        grid = as_network(network)
        return check_state(grid, state_point(grid, "given", result))
    place = "The result" if isinstance(result, Result) else result
    if not isinstance(result, Result):
        path = Path(result).expanduser()
        if (path / "solution1.txt").exists() and not (path / "result.json").exists():
            path /= "solution1.txt"
        if path.suffix.lower() == ".txt":
            return score_files(as_network(network), path)
        result = load_result(result)
    if result.problem == "commitment":
        raise InputError("This is a commitment schedule. Check it against its study, with ucommit.")
    grid = as_network(network)
    with refusing_misfits(place):
        return _check_result(Evidence(grid, result))


def _check_alone(given: Any, other: object) -> Check:
    if other is not None or not isinstance(given, Result | str | os.PathLike):
        raise InputError("Give a case and then a result, or a result alone.")
    result = as_result(given)
    case = result.network or str(result.provenance.get("case"))
    verdict = check(case, result)
    source = "the network that the result holds" if result.network else case
    return replace(verdict, notes=(f"It was checked against {source}.", *verdict.notes))


def _check_result(evidence: Evidence) -> Check:
    result = evidence.result
    is_infeasible = result.status == "infeasible" and not len(result.buses)
    verdict = check_no_dispatch(result) if is_infeasible else _check_dispatch(evidence)

    verdicts = Verdicts(result)
    if verdicts.can_verify:
        from relax.verify.proofs import verify_proofs

        with threadpool_limits(1):
            verify_proofs(evidence, verdicts)
    coverage = [] if is_infeasible else evidence.coverage()
    return verdicts.added_to(replace(verdict, notes=(*evidence.notes, *coverage)))


def _check_dispatch(evidence: Evidence) -> Check:
    result = evidence.result
    penalty = evidence.options["penalty"]
    outages = evidence.outages
    if result.problem == RELAXED_SCOPF:
        # Its outages belong to the bound alone.
        outages = None
        penalty = 0.0

    textbook = evidence.policy != Policy()
    verdict = check_claims(evidence.network, result, outages, evidence.state, penalty, textbook)
    false = false_remedies(evidence)
    return replace(
        verdict, passed=verdict.passed and not false, violations=(*verdict.violations, *false)
    )
