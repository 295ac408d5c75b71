"""A solution of the master."""

from __future__ import annotations

from dataclasses import dataclass

from relax.extension import Bound
from ucommit.study import Flags, Floats

#: A commitment this near to 0 or 1 counts as binary.
BINARY = 1e-4
#: A cut or a reserve that is missed by less than this, in per unit, is met.
_MET = 1e-6
#: The commitment that is forced, and that is allowed, by hour and unit.
Region = tuple[Flags, Flags]


@dataclass(frozen=True, eq=False)
class Plan:
    """Each array is by hour. With recourse, all but ``u`` have one scenario after the other.

    Attributes:
        reserve: What each unit holds back.
        value: Its objective in $, without any weights on the commitment.
        bound: A proven bound on the master's optimum in its region, which may be -inf.
        shed, overflow: With a dc network, at each of its buses and on each of its limited lines.
        penalty: What it pays for each outage that has a cut, in $.
        running_costs: With recourse, those of each scenario, in $.
        slack, unmet: By how much it breaks each hour's cuts, and falls short of its reserve.
        prices: Of each entry of an injection, in $/h per unit.
        excess: What the network and the left-out samples were found to add to its value, if asked.
    """

    u: Floats
    p: Floats
    q: Floats
    charge: Floats
    discharge: Floats
    resources: Floats
    reserve: Floats
    shed: Floats
    overflow: Floats
    penalty: Floats
    running_costs: Floats
    value: float
    bound: Bound
    slack: Floats
    unmet: Floats
    prices: Floats
    excess: float = 0.0

    @property
    def fractional(self) -> Flags:
        """Which commitments are not binary."""
        return (self.u > BINARY) & (self.u < 1 - BINARY)

    @property
    def on(self) -> Flags:
        """The commitment, rounded."""
        return self.u > 0.5

    @property
    def shortfall(self) -> Floats:
        """By how much it breaks its cuts and lacks reserve in each hour, in the worst scenario."""
        return (self.slack + self.unmet).reshape(-1, len(self.u)).max(axis=0)

    @property
    def fails(self) -> Flags:
        """The hours in which it breaks its cuts or lacks reserve."""
        return self.shortfall > _MET

    @property
    def estimate(self) -> float:
        """What it would cost on the relaxed network."""
        return self.value + self.excess
