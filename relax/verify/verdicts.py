"""The verdicts on those claims of a result that only its certificate can support."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relax.checker.claims import Check
from relax.checker.findings import Violation
from relax.defaults import CONFLICT
from relax.errors import MISFITS, listing
from relax.report.result import Result
from relax.results.certificate import MODEL_VERSION, SIMILAR_VERSIONS, RefutedError

#: The field of a :class:`Check` that holds the verdict on each claim.
_FIELDS = {
    "infeasible": "infeasible_verified",
    "lower_bound": "bound_verified",
    "secure_cost_bound": "secure_cost_bound_verified",
    "conditional_bound": "conditional_bound_verified",
    "unsecurable": "unsecurable_verified",
    "least_penalty": "least_penalty_verified",
    "conflict": "conflict_verified",
}
_OTHER_VERSION = "its certificate is for another version of the relaxations"


class Verdicts:
    """Collects the verdicts on one result. A claim that gets none is reported as not verified.

    Attributes:
        claims: Those that the result makes.
        obstacle: Why its certificate cannot be evaluated, or None if it can.
    """

    def __init__(self, result: Result) -> None:
        table = result.contingencies
        made = {
            "infeasible": result.status == "infeasible",
            "lower_bound": result.lower_bound is not None,
            "secure_cost_bound": result.secure_cost_bound is not None,
            "conditional_bound": result.conditional_bound is not None,
            "unsecurable": "unsecurable" in table and table["unsecurable"].any(),
            "least_penalty": "least_penalty" in table and (table["least_penalty"] != 0).any(),
            "conflict": "reason" in table and (table["reason"] == CONFLICT).any(),
        }
        self.claims = [claim for claim, is_made in made.items() if is_made]
        self.obstacle = _obstacle(result)
        self._is_older = (
            result.certificate is not None and result.certificate.version != MODEL_VERSION
        )
        self._verified: dict[str, bool] = {}
        self._violations: list[Violation] = []

    @property
    def can_verify(self) -> bool:
        """Whether the result makes a claim and has a certificate to evaluate."""
        return bool(self.claims) and self.obstacle is None

    def judge(self, claim: str, verify: Callable[[], None]) -> None:
        """If the result makes a claim, record whether ``verify`` ends without refuting it."""
        if claim not in self.claims or self.obstacle is not None:
            return
        try:
            with np.errstate(all="ignore"):
                verify()
        except RefutedError as error:
            self._refute(claim, str(error))
        except MISFITS as error:
            self._refute(claim, f"it does not fit the case ({type(error).__name__}: {error})")
        else:
            self._verified[claim] = True

    def added_to(self, check: Check) -> Check:
        """Return a check with these verdicts. One that is false makes it fail."""
        unverified = [claim for claim in self.claims if claim not in self._verified]
        notes = check.notes
        if unverified:
            uncovered = "no certificate covers a user's relaxation or constraints"
            cause = self.obstacle or (_OTHER_VERSION if self._is_older else uncovered)
            notes += (f"{listing(unverified)}: not verified, as {cause}.",)
        if check.not_recomputed:
            parts = ", ".join(check.not_recomputed)
            notes += (f"These are not verified, as they cannot be recomputed: {parts}.",)
        return replace(
            check,
            passed=check.passed and not self._violations,
            violations=(*check.violations, *self._violations),
            notes=notes,
            unverified=tuple(unverified),
            **{_FIELDS[claim]: verdict for claim, verdict in self._verified.items()},  # type: ignore[arg-type]
        )

    def _refute(self, claim: str, cause: str) -> None:
        if self._is_older:
            return
        self._verified[claim] = False
        what = f"is not proved by the certificate: {cause}"
        self._violations.append(Violation("result", claim, what, np.nan, ""))


def _obstacle(result: Result) -> str | None:
    if result.certificate is not None:
        is_known = result.certificate.version in (MODEL_VERSION, *SIMILAR_VERSIONS)
        return None if is_known else _OTHER_VERSION
    if "certificate" in result.provenance:
        return "its certificate is not beside it. A large one is saved only with --save-certificate"
    return "the result has no certificate"
