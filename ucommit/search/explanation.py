"""Say which outage keeps each unit on, and what security costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from relax.extension import SECURE_TOLERANCE, make_table
from ucommit.model.violation_cuts import ViolationCuts
from ucommit.search.driver import Candidate
from ucommit.study import Floats


@dataclass(frozen=True, eq=False)
class Explanation:
    """A secure schedule beside the best one that was found without outages.

    Attributes:
        kept_on: A result's table of that name.
        security_cost: By hour, in $: how much more it costs, penalties aside.
    """

    kept_on: pd.DataFrame
    security_cost: Floats


def explained(cuts: ViolationCuts, plain: Candidate, best: Candidate) -> Explanation:
    """For each unit that only the secure schedule runs, read off the cuts what stopping it does."""
    assert plain.audit is not None and best.audit is not None
    injections = cuts.injections
    count = len(injections.fleet)
    points = best.dispatch.points(injections)
    now = cuts.heights(points)
    rows = []
    for hour, unit in np.argwhere(best.dispatch.on & ~plain.dispatch.on).tolist():
        entries = [unit, count + unit]
        stopped = now[hour] - cuts.slopes[:, entries] @ points[hour, entries]
        added = np.r_[stopped - now[hour].clip(0), 0.0]
        worst = int(added.argmax())
        is_needed = added[worst] > SECURE_TOLERANCE
        rows.append(
            {
                "hour": hour + 1,
                "generator": injections.study.network.generators.id[unit],
                "outage": cuts.cuts[worst].outage if is_needed else None,
                "violation_pu": added[worst] if is_needed else np.nan,
            }
        )
    return Explanation(
        make_table("kept_on", rows), best.audit.cost_by_hour - plain.audit.cost_by_hour
    )
