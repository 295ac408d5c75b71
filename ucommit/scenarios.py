"""The scenarios of a study with recourse: each sample as a study with nothing uncertain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ucommit.study import SHEDDING, Floats, Ints, Resources, Risk, Study


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Under the paper's model there is just one, which is the study itself.

    Attributes:
        envelope: The study with the resources that the scenarios have, over all of their ranges.
        numbers: That of each one's sample, from 1. A sample with no probability is left out.
    """

    envelope: Study
    studies: list[Study]
    probability: Floats
    numbers: Ints

    @classmethod
    def of(cls, study: Study) -> Scenarios:
        """Return those that the study's model of risk has."""
        if not study.has_recourse:
            return cls(study, [study], np.ones(1), np.ones(1, int))
        rows = np.flatnonzero(study.resources.probability > 0)
        studies = [_with_shedding(_realised(study, row)) for row in rows.tolist()]
        studies = [replace(own, risk=Risk()) for own in studies]
        envelope = _with_shedding(study)
        return cls(envelope, studies, study.resources.probability[rows], rows + 1)

    def __len__(self) -> int:
        return len(self.studies)

    def risk_measure(self, costs: Floats) -> float:
        """Return ``(1 - λ)·E + λ·CVaR`` of a cost in each scenario."""
        return float(self.weights(costs) @ costs)

    def weights(self, costs: Floats) -> Floats:
        """Return each scenario's weight in that measure of some costs."""
        aversion = self.envelope.risk.aversion * self.envelope.has_recourse
        return (1 - aversion) * self.probability + aversion * self.tail(costs)

    def tail(self, costs: Floats) -> Floats:
        """Return each scenario's weight in the CVaR of some costs."""
        order = np.argsort(-costs, kind="stable")
        size = max(1 - self.envelope.risk.beta, 1e-12)
        weights = np.zeros(len(costs))
        weights[order] = np.diff(np.cumsum(self.probability[order]).clip(max=size), prepend=0.0)
        return weights / size


def _realised(study: Study, row: int) -> Study:
    """A load is then its sample, and a renewable may give up to that."""
    old = study.resources
    lower, upper = old.lower.copy(), old.upper.copy()
    upper[:, old.uncertain] = sample = old.samples[row]
    is_load = old.is_load[old.uncertain]
    lower[:, old.uncertain] = np.where(is_load, sample, np.minimum(lower[:, old.uncertain], sample))
    certain: dict[str, Any] = {"uncertain": old.uncertain[:0], "samples": old.samples[:1, :, :0]}
    resources = replace(old, lower=lower, upper=upper, probability=np.ones(1), **certain)
    return replace(study, resources=resources)


def _with_shedding(study: Study) -> Study:
    """Let each bus with a load shed its active power, unless the study has its own rule."""
    old = study.resources
    if old.is_shedding.any():
        return study
    network = study.network
    at_places = old.place[old.is_load, None] == np.arange(study.p_load.shape[1])
    load = (study.p_load - old.lower[:, old.is_load] @ at_places).clip(0)
    has_load = (study.p_load > 0).any(axis=0) | at_places.any(axis=0)
    place = np.flatnonzero(has_load & np.r_[network.buses.in_service, network.dc_buses.in_service])
    names = [f"bus {k}" for k in network.buses.id] + [f"dc bus {k}" for k in network.dc_buses.id]
    price = study.risk.lost_load_price * network.base_mva * study.step_hours
    most = load[:, place]
    resources = Resources(
        name=[*old.name, *(f"shedding at {names[k]}" for k in place)],
        kind=[*old.kind, *[SHEDDING] * len(place)],
        place=np.r_[old.place, place],
        lower=np.hstack([old.lower, 0 * most]),
        upper=np.hstack([old.upper, most]),
        uncertain=old.uncertain,
        samples=old.samples,
        probability=old.probability,
        price=np.hstack([np.broadcast_to(old.price, old.upper.shape), np.full(most.shape, price)]),
    )
    return replace(study, resources=resources)
