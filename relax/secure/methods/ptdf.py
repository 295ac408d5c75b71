"""The method of Mohy-ud-din et al.: cutting planes from distribution factors."""

from dataclasses import dataclass

from relax.contingency.evaluation import ContingencyEvaluator
from relax.secure.accumulation import accumulate
from relax.secure.cuts.factors import FactorCuts
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.loop import Loop
from relax.secure.trial import Trial


@dataclass(frozen=True)
class Ptdf:
    """Add planes to the exact master, each solve starting from the last, until they settle.

    Attributes:
        new_outages: Each round takes this many outages that have no plane yet.
        limits_per_outage: It takes this many limits of each outage.
    """

    new_outages: int = 30
    limits_per_outage: int = 10
    name = "ptdf"

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return one with no planes yet."""
        return FactorCuts(evaluator, self.new_outages, self.limits_per_outage)

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Return the best point, and why the search ended."""
        return accumulate(loop, [loop.masters.exact], start)
