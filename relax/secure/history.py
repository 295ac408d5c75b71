"""Hear of each round: record it, show it, and call the user's callback."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax.report.result import Result
from relax.results.kept import kept_outages
from relax.results.schema import BOUND, iteration_row
from relax.run.callback import Callback
from relax.run.checkpoint import Checkpoint
from relax.run.context import Run
from relax.secure.released import as_released_round
from relax.secure.rounds import Round


@dataclass(eq=False)
class History:
    """The rounds of a run.

    Attributes:
        intact_bound: The proven bound without outages, in $/h.
        rows: Those of the result's ``iterations``.
    """

    run: Run
    intact_bound: float | None
    checkpoint: Checkpoint
    callback: Callback
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(self, step: Round) -> None:
        """Take a round of the search."""
        number = len(self.rows) + 1
        proposal = step.trial.proposal
        self.checkpoint.reached(number)
        self._add(
            master=step.master,
            objective=step.objective,
            cost=step.cost,
            bound=self.intact_bound,
            master_objective=proposal.objective,
            violations=len(step.trial.insecure),
            cuts=len(proposal.cuts),
            written_out=step.explicit_outages,
            written_nodes=proposal.explicit_nodes,
            accepted=step.accepted,
            trust_radius=step.radius if step.radius < 1 else np.nan,
            predicted_gain=step.predicted_gain,
            actual_gain=step.actual_gain,
            tightness=proposal.tightness,
        )
        self.callback(as_released_round(replace(step, number=number)), number)

    def add_bound(self, checked: Result, bound: float, cuts: int, states: int) -> None:
        """Take a step of the proof about a checked dispatch, with its cuts or explicit states."""
        self._add(
            master=BOUND,
            objective=checked.objective,
            cost=checked.cost,
            bound=bound,
            master_objective=bound,
            violations=int((kept_outages(checked.contingencies)["status"] != "secure").sum()),
            cuts=cuts,
            written_out=states,
            written_nodes=states * len(self.run.circuit.nodes),
        )

    def _add(self, **known: Any) -> None:
        penalty = known["objective"] - known["cost"]
        seconds = self.run.clock.elapsed
        row = iteration_row(round=len(self.rows) + 1, penalty=penalty, seconds=seconds, **known)
        self.rows.append(row)
        self.run.progress.round(row)
