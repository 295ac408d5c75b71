"""Check a result against its case."""

import os
from dataclasses import replace
from pathlib import Path

from relax.checker.claims import Check, check_claims
from relax.io.cases import Case, as_network
from relax.network.response import Policy
from relax.problems.evidence import Evidence
from relax.problems.go_files import score_files
from relax.results.files import load_result
from relax.results.result import Result


def check(network: Case, result: Result | str | os.PathLike[str]) -> Check:
    """Recompute a result's balances, limits, responses and cost from the network data alone.

    The scales and settings that the result records are applied first. An outage state that the
    result does not hold is solved for, then examined like the others.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        result: A result, or the path of its file or folder. For a GO Challenge 1 case, also a
            ``solution1.txt`` from any source, which is scored with the ``solution2.txt`` beside it.
    """
    if not isinstance(result, Result):
        path = Path(result).expanduser()
        if (path / "solution1.txt").exists() and not (path / "result.json").exists():
            path /= "solution1.txt"
        if path.suffix.lower() == ".txt":
            return score_files(as_network(network), path)
        result = load_result(result)
    evidence = Evidence(as_network(network), result)
    penalty, textbook = evidence.options["penalty"], evidence.policy != Policy()
    verdict = check_claims(
        evidence.network, result, evidence.outages, evidence.state, penalty, textbook
    )
    return replace(verdict, notes=tuple(evidence.notes))
