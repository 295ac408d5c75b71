"""What a violation costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.defaults import GO_BASE_WEIGHT, GO_BLOCKS, MISMATCH_WEIGHT, PENALTY
from relax.network.model import Network


def has_go_objective(network: Network, penalty: float | None) -> bool:
    """Say whether GO Challenge 1's objective applies. It knows no dc grid, tap or interface."""
    extras = len(network.dc_buses) + len(network.dc_lines) + len(network.taps)
    extras += len(network.interfaces)
    return network.go_rules and penalty is None and not extras


def cheap_penalty_notes(penalty: float | None, marginal_cost: float) -> list[str]:
    """Return a note if a violation, in $/h per MVA, is cheaper than a typical MWh."""
    penalty = PENALTY if penalty is None else penalty
    note = (
        f"The penalty of {penalty:g} for each MVA of violation is below a typical marginal cost, "
        f"which is {marginal_cost:.6g}. Leaving an outage insecure may then be the optimum. If "
        "that is not meant, raise the penalty."
    )
    return [note] if penalty < marginal_cost else []


@dataclass(frozen=True)
class Pricing:
    """A convex, piecewise-linear charge on each violation of an outage state.

    A charge is counted in per unit at ``price``, so that under a flat price it is the violation.

    Attributes:
        price: In $/h per unit.
        starts, slopes: Where each block starts, in per unit, and its multiple of ``price``.
        is_go: This is the objective of GO Challenge 1. Bus mismatch is then charged like an
            overload, and is a choice. Voltage limits are hard, and the search charges them at the
            last slope.
        base_weight: How many times dearer a violation of the intact state is. Infinite if hard.
    """

    price: float
    starts: tuple[float, ...] = (0.0,)
    slopes: tuple[float, ...] = (1.0,)
    is_go: bool = False
    base_weight: float = np.inf

    @classmethod
    def of(cls, network: Network, penalty: float | None, outages: int) -> Pricing:
        """Return a flat ``penalty``, in $/h per MVA, or else the case's own objective."""
        mva = network.base_mva
        if not has_go_objective(network, penalty):
            return cls((PENALTY if penalty is None else penalty) * mva)
        weight = (1 - GO_BASE_WEIGHT) / max(outages, 1)
        usual = GO_BLOCKS[1][1]
        return cls(
            price=weight * usual * mva,
            starts=tuple(start / mva for start, _ in GO_BLOCKS),
            slopes=tuple(price / usual for _, price in GO_BLOCKS),
            is_go=True,
            base_weight=GO_BASE_WEIGHT / weight,
        )

    @property
    def widths(self) -> Floats:
        """The width of each block. The last has no end."""
        return np.diff(self.starts, append=np.inf)

    @property
    def mismatch_weight(self) -> float:
        """How many times dearer the search makes bus mismatch than an overload."""
        return 1.0 if self.is_go else MISMATCH_WEIGHT

    def blocks(self, excess: Floats) -> Floats:
        """Split violations into blocks, along a new last axis."""
        return np.clip(np.asarray(excess)[..., None] - self.starts, 0.0, self.widths)

    def charge(self, excess: Floats) -> Floats:
        """Return the charge on each violation. Nothing is charged below zero."""
        return self.blocks(excess) @ np.array(self.slopes)

    def slope(self, excess: Floats) -> Floats:
        """Return the derivative of :meth:`charge` from the right, or the first slope below zero."""
        return np.array(self.slopes)[(np.searchsorted(self.starts, excess, "right") - 1).clip(0)]

    def largest_violation(self, charge: float) -> float:
        """Invert :meth:`charge`."""
        paid = self.charge(np.array(self.starts))
        block = max(int(np.searchsorted(paid, charge, "right")) - 1, 0)
        return float(self.starts[block] + max(charge - paid[block], 0.0) / self.slopes[block])
