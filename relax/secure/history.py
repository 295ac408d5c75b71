"""Hear of each round: record it, show it, save a checkpoint, and call the user's callback."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax.defaults import SECURE_TOLERANCE
from relax.report.result import Result
from relax.results.kept import kept_outages
from relax.results.schema import BOUND
from relax.run.callback import Callback
from relax.run.checkpoint import Checkpoint, Saved
from relax.run.context import Run
from relax.secure.rounds import Round
from relax.secure.trial import Trial


@dataclass(eq=False)
class History:
    """The rounds of a run.

    Attributes:
        floor: The proven bound without outages, in $/h.
        rows: Those of the result's ``iterations``.
        first: The first exact point that was evaluated.
    """

    run: Run
    floor: float | None
    checkpoint: Checkpoint | None
    callback: Callback
    rows: list[dict[str, Any]] = field(default_factory=list)
    first: Trial | None = None

    def add(self, played: Round, best: Trial | None) -> None:
        """Take a round, with the best exact point so far."""
        played = replace(played, number=len(self.rows) + 1)
        proposal = played.trial.proposal
        row = {
            "round": played.number,
            "master": played.master,
            "objective": played.objective,
            "cost": played.cost,
            "penalty": played.penalty,
            "bound": self.floor,
            "master_objective": proposal.objective,
            "violations": len(played.trial.evaluation.beyond(SECURE_TOLERANCE)),
            "cuts": len(proposal.cuts),
            "written_out": played.explicit_outages,
            "written_nodes": proposal.explicit_nodes,
            "fractional": 0,
            "accepted": played.accepted,
            "trust_radius": played.radius if played.radius < 1 else np.nan,
            "tightness": proposal.tightness,
            "seconds": self.run.clock.elapsed,
        }
        self.rows.append(row)
        self.first = self.first or best
        if self.checkpoint and best:
            self.checkpoint.write(Saved(best.proposal.x, best.evaluation.actions, self.rows))
        self.run.progress.round(row)
        self.callback(played, played.number)

    def add_bound(self, checked: Result, bound: float, cuts: int, states: int) -> None:
        """Take a step of the proof about a checked dispatch, with its cuts or explicit states."""
        assert checked.objective is not None
        assert checked.cost is not None
        row = {
            "round": len(self.rows) + 1,
            "master": BOUND,
            "objective": checked.objective,
            "cost": checked.cost,
            "penalty": checked.objective - checked.cost,
            "bound": bound,
            "master_objective": bound,
            "violations": int((kept_outages(checked.contingencies)["status"] != "secure").sum()),
            "cuts": cuts,
            "written_out": states,
            "written_nodes": states * len(self.run.circuit.nodes),
            "fractional": 0,
            "accepted": False,
            "trust_radius": np.nan,
            "tightness": None,
            "seconds": self.run.clock.elapsed,
        }
        self.rows.append(row)
        self.run.progress.round(row)
