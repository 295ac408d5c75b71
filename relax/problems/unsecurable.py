"""Name the outages that no dispatch secures, and bound what they must cost."""

import numpy as np
import pandas as pd

from relax.convex.model import Choices
from relax.convex.secure.pocket import Pocket
from relax.problems.convex_opf import choices_of
from relax.problems.run import Run
from relax.security.assessment import Assessor
from relax.security.solver import OutageSolver

#: A proof is tried for so many of the outages that are not secure, the dearest first.
_MOST_TRIED = 100


def with_proofs(run: Run, assessor: Assessor, table: pd.DataFrame) -> pd.DataFrame:
    """Add ``unsecurable`` and ``least_penalty`` to a checked table of contingencies.

    GO's objective makes a violation a choice, and there nothing is tried.
    """
    pricing, violation = assessor.solver.pricing, table["total_violation_pu"].to_numpy()
    insecure = np.flatnonzero((table["status"] != "secure") & (not pricing.official))
    tried = insecure[np.argsort(-violation[insecure], kind="stable")][:_MOST_TRIED]
    unsecurable, least = np.zeros(len(table), bool), np.zeros(len(table))
    if tried.size and not run.clock.interrupted:
        run.progress.stage("proving which outages no dispatch secures")
        choices = choices_of(run)
        is_thorough = run.options["bound"] == "sdp" or run.options["target_gap"]
        for sdp in (False, True) if is_thorough else (False,):
            tasks = [(k, violation[k], choices, sdp) for k in tried.tolist()]
            proofs = assessor.workers.map(_prove, tasks, stoppable=sdp)
            for k, (is_proved, bound) in zip(tried, proofs, strict=False):
                unsecurable[k], least[k] = unsecurable[k] or is_proved, max(least[k], bound)
                if run.clock.interrupted:
                    break
        if len(insecure) > len(tried):
            run.notes.append(
                f"Only the {len(tried)} dearest outages were tested for being unsecurable."
            )
    return table.assign(unsecurable=unsecurable, least_penalty=least * pricing.price)


def _prove(
    solver: OutageSolver, k: int, violation: float, choices: Choices, sdp: bool
) -> tuple[bool, float]:
    pocket = Pocket.around(solver.intact, solver.outages[k])
    if not pocket.is_unsecurable(choices, sdp):
        return False, 0.0
    return True, pocket.least_violation(violation, choices, sdp)
