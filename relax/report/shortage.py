"""How often and by how much a schedule is short of supply on its own samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from relax.results.data import ResultData

#: A smaller shortage, in MW, is the solver's rounding.
_NOTICEABLE_MW = 0.01


@dataclass(frozen=True)
class Shortage:
    """A schedule's shortage, with each sample weighted by its probability.

    Attributes:
        share: Of the sample-hours that are short.
        mean_mwh: Over the whole horizon.
    """

    share: float
    mean_mwh: float
    worst_mw: float
    worst_hour: int

    @classmethod
    def of(cls, result: ResultData) -> Shortage | None:
        """Return it, or None for a result with no samples, or no price to tell it from."""
        options = result.provenance.get("options", {})
        price = options.get("risk", {}).get("price")
        step = options.get("step_hours", 1.0)
        if not len(result.shortages) or not price:
            return None
        table = result.shortages[result.shortages["probability"] > 0]
        short_mw = table["cost"] / (price * step)
        weight = table["probability"]
        return cls(
            share=float(weight[short_mw > _NOTICEABLE_MW].sum() / weight.sum()),
            mean_mwh=float(weight @ short_mw) * step,
            worst_mw=float(short_mw.max()),
            worst_hour=int(table["hour"][short_mw.idxmax()]),
        )

    @property
    def is_usual(self) -> bool:
        """Whether the schedule is short more often than not."""
        return self.share > 0.5

    def __str__(self) -> str:
        if not self.share:
            return "none in any sample"
        return (
            f"in {100 * self.share:.3g} % of the sample-hours; {self.mean_mwh:,.1f} MWh on average "
            f"over all hours, and at worst {self.worst_mw:,.1f} MW in hour {self.worst_hour}"
        )
