"""Join the checker's audits of the scenarios into that of the whole schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ucommit.checker import Audit, value_at_risk
from ucommit.scenarios import Scenarios


def joined(scenarios: Scenarios, audits: Sequence[Audit]) -> Audit:
    """Return the means, with ``λ·(CVaR - mean)`` of the scenarios' costs as the term ``risk``.

    The cost of starts and stops is the same in all, so it moves the CVaR as it does the mean.
    """
    probability = scenarios.probability
    risk = scenarios.envelope.risk
    costs = np.array([own.objective for own in audits])
    cvar = value_at_risk(costs[:, None], probability, risk.beta)[1][0]
    names = dict.fromkeys(name for own in audits for name in own.breakdown)
    breakdown = {
        name: float(probability @ [own.breakdown.get(name, 0.0) for own in audits])
        for name in names
    }
    return Audit(
        violations=[
            replace(violation, state=f"{violation.state} of scenario {number}")
            for number, own in zip(scenarios.numbers, audits, strict=True)
            for violation in own.violations
        ],
        largest=max(own.largest for own in audits),
        breakdown=breakdown | {"risk": risk.aversion * float(cvar - probability @ costs)},
        hours={name: probability @ [own.hours[name] for own in audits] for name in audits[0].hours},
        energy=np.tensordot(probability, [own.energy for own in audits], 1),
        reserve_short=np.max([own.reserve_short for own in audits], axis=0),
        scenarios=list(audits),
    )
