"""What one round of a search did, as a callback sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import nan
from typing import Any

import pandas as pd

from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.limit_table import limit_table
from relax.results.data import ResultData
from relax.run.tables import state_tables
from relax.secure.cuts.planes import Cuts
from relax.secure.problem import Trial


@dataclass(frozen=True, eq=False)
class Round:
    """One row of a result's ``iterations``, with the point behind it.

    Attributes:
        master: The name of the master that proposed the point.
        accepted: The point is better than the one that the master set out from.
        explicit_outages: The number of outages whose states the master held.
        radius: The trust region, as a fraction of each set point's range.
        number: From 1.
        predicted_gain, actual_gain: How far the master expected the objective to fall from the
            point that it set out from, and how far it fell, in $/h. NaN if there was no such point.
    """

    master: str
    trial: Trial = field(repr=False)
    evaluator: ContingencyEvaluator = field(repr=False)
    accepted: bool = True
    explicit_outages: int = 0
    radius: float = 1.0
    number: int = 0
    predicted_gain: float = nan
    actual_gain: float = nan

    @property
    def objective(self) -> float:
        """The cost plus the penalty of the outages that are being worked on, in $/h."""
        return self.trial.penalised_objective

    @property
    def cost(self) -> float:
        """The cost of generation, in $/h."""
        return self.trial.proposal.cost

    @property
    def penalty(self) -> float:
        """The rest of the objective."""
        return self.objective - self.cost

    @property
    def is_exact(self) -> bool:
        """Whether the checker has passed the intact state."""
        return self.trial.proposal.is_exact

    @property
    def state(self) -> dict[str, Any]:
        """The intact state, in the form of :attr:`Result.state`."""
        tables: dict[str, Any] = state_tables(
            self.evaluator.intact, self.trial.proposal.x, None, None
        )
        return ResultData(problem="scopf", status="interrupted", **tables).state

    @property
    def violations(self) -> pd.DataFrame:
        """The ``contingency``, ``element``, ``side`` and ``excess_pu`` of each violated limit."""
        table = limit_table(self.evaluator, self.trial.evaluation)
        return table[table["excess_pu"] > 0].reset_index(drop=True)

    @property
    def unsolved(self) -> list[str]:
        """The names of the outages that have no power flow at the point."""
        return [self.evaluator.outages[k].name for k in self.trial.evaluation.unsolved]

    @property
    def cuts(self) -> Cuts:
        """The cuts that the master was given."""
        return self.trial.proposal.cuts

    @property
    def tightness(self) -> dict[str, float] | None:
        """A relaxed master's summary of its residuals."""
        return self.trial.proposal.tightness
