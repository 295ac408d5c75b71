"""What a conic solver's two vectors amount to."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.convex.certificate import Dual
from relax.convex.conic import Conic


@dataclass(frozen=True)
class Answer:
    """What a solve gave. Convergence and proof are separate facts.

    Attributes:
        status: ``infeasible`` only with a proof. Otherwise how the solver ended.
        objective: The value at the solver's point. It may lie on either side of the optimum.
        proved: A lower bound on the optimum, whatever the status. It is inf if no point is
            feasible, and -inf if nothing is proved.
        dual: What proves that, or None.
        claims_infeasible: The solver says that there is no point, with or without a proof.
    """

    status: str
    message: str
    objective: float
    proved: float
    dual: Dual | None
    x: Floats
    z: Floats
    claims_infeasible: bool = False
    attempts: int = 1

    @property
    def bound(self) -> float | None:
        """The lower bound if it is a number."""
        return self.proved if np.isfinite(self.proved) else None


def judge(conic: Conic, status: str, message: str, x: Floats, z: Floats) -> Answer:
    """Return what some vectors prove. ``status`` is how the solver says that it ended."""
    claims_infeasible = status == "infeasible"
    if claims_infeasible:
        ray = Dual.of(conic, np.zeros(len(x)), z, is_ray=True)
        if ray.proves(conic) == np.inf:
            return Answer(status, message, np.nan, np.inf, ray, x, z, True)
        status = "failed"
    dual = Dual.of(conic, x, z)
    proved = dual.proves(conic)
    with np.errstate(all="ignore"):
        objective = float(x @ (conic.P @ x) / 2 + conic.c @ x + conic.offset)
    kept = dual if np.isfinite(proved) else None
    return Answer(status, message, objective, proved, kept, x, z, claims_infeasible)


def no_answer(conic: Conic, status: str, message: str) -> Answer:
    """Return the answer of a solver that left no vectors."""
    return judge(
        conic, status, message, np.full(len(conic.c), np.nan), np.full(len(conic.b), np.nan)
    )
