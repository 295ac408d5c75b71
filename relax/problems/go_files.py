"""Write a result as GO Challenge 1 solution files, and score such files."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from relax.checker.claims import Check
from relax.checker.findings import TOLERANCE, Grade
from relax.checker.go_objective import HARD_TOLERANCE, go_state, score_state
from relax.checker.physics import examine, generation_cost
from relax.circuit.expansion import expand
from relax.circuit.pricing import has_go_objective
from relax.circuit.states import point_of
from relax.defaults import GO_BASE_WEIGHT, SECURE_TOLERANCE
from relax.errors import InputError
from relax.io.cases import Case, as_network
from relax.io.go.solution import read_base, read_outages, state_text
from relax.io.text import read_text
from relax.network.model import Network
from relax.report.result import Result
from relax.results.folder import Content, make_folder, save_set
from relax.verify.evidence import Evidence


def save_go_solution(network: Case, result: Result, folder: str | os.PathLike[str]) -> None:
    """Write ``solution1.txt``, and ``solution2.txt`` if the result covers outages.

    Args:
        network: The GO Challenge 1 case that the result is for.
    """
    grid = as_network(network)
    files = solution_files(grid, result)
    save_set(make_folder(folder), files, grid.origin.files, ("solution1.txt", "solution2.txt"))


def solution_files(network: Network, result: Result) -> dict[str, Content]:
    """Return the content of those files by name. The second is made as it is written."""
    evidence = Evidence(_go_case(network), result)
    grid = evidence.network
    before = go_state(grid, evidence.base)
    files: dict[str, Content] = {"solution1.txt": [state_text(grid, before)]}
    if evidence.outages is not None:
        files["solution2.txt"] = (
            state_text(grid, go_state(grid, evidence.state(o), (o, before)), o.name)
            for o in evidence.outages
        )
    return files


def score_files(network: Network, first: Path) -> Check:
    """Score a solution. The second file is named like the first, with its last 1 a 2."""
    stem, one, rest = first.name.rpartition("1")
    second = first.with_name(f"{stem}2{rest}")
    notes = []
    base = read_base(read_text(first), str(first), _go_case(network))
    scores = [score_state(network, base)]
    outages = {o.name: o for o in network.outages or ()}
    if one and second.exists():
        states = read_outages(read_text(second), str(second), network)
        scores += [score_state(network, state, (outages[name], base)) for name, state in states]
    else:
        notes.append(f"There is no {second.name}, so only the intact state is scored.")
    circuit = expand(network)
    point = replace(point_of(circuit, circuit.idle), generator_p=base.p, generator_q=base.q)
    cost = generation_cost(network, examine(network, point))
    mean = float(np.mean([score.penalty for score in scores[1:]] or [0.0]))
    penalty = GO_BASE_WEIGHT * scores[0].penalty + (1 - GO_BASE_WEIGHT) * mean
    hard = [s.findings.violations(Grade.RULE, above=HARD_TOLERANCE) for s in scores]
    soft = [s.findings.violations(*Grade, above=SECURE_TOLERANCE) for s in scores[1:]]
    worst = max(score.findings.worst(Grade.RULE) for score in scores)
    notes.append(
        f"Scored by the rules of GO Challenge 1. The worst hard violation is {worst:.2g} pu."
    )
    return Check(
        passed=not any(hard),
        ac_feasible=scores[0].findings.largest <= TOLERANCE,
        max_violation_pu=scores[0].findings.largest,
        secure=not any(soft) if soft else None,
        cost=cost,
        penalty=penalty,
        objective=cost + penalty,
        contingencies=len(soft),
        outages=tuple(score.findings.state for score in scores[1:]),
        violations=tuple(violation for own in hard for violation in own),
        insecure=tuple(violation for own in soft for violation in own),
        notes=tuple(notes),
    )


def _go_case(network: Network) -> Network:
    if not has_go_objective(network, None):
        raise InputError(
            f"{network.origin.source}: solution files are only for a GO Challenge 1 case, with no "
            "dc grid or variable tap added."
        )
    return network
