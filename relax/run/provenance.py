"""Make a result that records where it came from."""

import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

from relax.network.data import Origin
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, USUAL_SIZE, Bound, Certificate
from relax.results.stops import Stop
from relax.run.clock import Clock
from relax.run.settings import recorded
from relax.version import __version__

_LIBRARIES = ("numpy", "scipy", "casadi", "cvxpy", "clarabel")


def provenance_of(origin: Origin, options: Mapping[str, Any], settings: Any) -> dict[str, Any]:
    """Return a result's ``provenance``: its case, options and settings, and the versions."""
    versions = {"acdc-relax": __version__, "python": platform.python_version()}
    return {
        "case": origin.source,
        "sha256": origin.sha256,
        "edits": list(origin.edits),
        "edit_calls": list(origin.calls),
        "is_built": origin.is_built,
        "case_options": dict(origin.case_options),
        "options": dict(options),
        "settings": recorded(settings),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
    }


def recorded_result(
    problem: str,
    status: str,
    *,
    clock: Clock,
    notes: Iterable[str],
    provenance: Mapping[str, Any],
    lower_bound: Bound = NO_BOUND,
    proofs: Mapping[str, Any] | None = None,
    stop: Stop | None = None,
    **fields: Any,
) -> Result:
    """Return a result with a run's times and notes, and with the certificate of what it proved.

    Args:
        proofs: Those of its claims other than the lower bound.
        stop: Why the run ended, where the status does not say it all.
    """
    if status == "time_limit" and clock.interrupted:
        status = "interrupted"
        stop = None
    notes = list(notes)
    provenance = dict(provenance)
    proofs = {claim: proof for claim, proof in (proofs or {}).items() if proof}
    if lower_bound.number is not None and lower_bound.proof is not None:
        proofs["lower_bound"] = lower_bound.proof
    certificate = Certificate(proofs) if proofs else None
    if certificate is not None:
        provenance["certificate"] = {"sha256": certificate.digest, "bytes": certificate.size}
        if certificate.size > USUAL_SIZE:
            notes.append(
                f"The certificate takes {certificate.size / 2**20:,.0f} MB, so it is saved only on "
                "request: with --save-certificate, or with save(folder, certificate=True)."
            )
    return Result(
        problem=problem,
        status=status,
        stop_reason=(stop or Stop.of(status)).reason,
        lower_bound=lower_bound.number,
        seconds=clock.seconds(),
        notes=tuple(dict.fromkeys(notes)),
        provenance=provenance,
        certificate=certificate,
        **fields,
    )
