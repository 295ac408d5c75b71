"""The records of a schedule's certificate. What can be derived from the study is not in them."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import Discriminator, Field, Tag
from typing_extensions import TypedDict

from relax.extension import (
    Bits,
    DualRecord,
    Index,
    Indices,
    Nodes,
    Positive,
    RelaxationRecord,
    Vector,
)


class HourSolve(TypedDict):
    """One solve of an hour's network, with the figures that it was given."""

    form: RelaxationRecord
    part: NotRequired[Index]
    fixed: Vector
    u: Vector
    p: Vector
    low: Vector
    high: Vector
    offers: NotRequired[Vector]
    certificate: DualRecord


class Balance(TypedDict):
    """One of the four inequalities that make up the balances of a single bus."""

    balance: Annotated[Index, Field(lt=4)]


def _kind_of_cut(cut: Any) -> str:
    return "balance" if isinstance(cut, dict) and "balance" in cut else "hour"


NetworkCut = Annotated[
    Annotated[HourSolve, Tag("hour")] | Annotated[Balance, Tag("balance")],
    Discriminator(_kind_of_cut),
]


class Rounding(TypedDict):
    """How a cut on the network is rounded into one on the commitment."""

    hour: Index
    cut: Index
    with_reserve: bool
    flipped: Bits
    divisor: Positive


class OutageSolve(TypedDict):
    """One solve of the relaxed state after an outage, at an hour's point."""

    outage: str
    form: RelaxationRecord
    point: Vector
    secure: Vector
    certificate: DualRecord


class PartLeft(TypedDict):
    """The part of the grid that holds some place after an outage, and must supply itself."""

    outage: str
    place: Index


class OutageRounding(TypedDict):
    """How an earlier cut on an outage is rounded into one on the commitment."""

    hour: Index
    cut: Index
    flipped: Bits
    divisor: Positive


def _kind_of_outage_cut(cut: Any) -> str:
    keys = cut if isinstance(cut, dict) else ()
    return "part" if "place" in keys else "rounding" if "divisor" in keys else "state"


OutageCut = Annotated[
    Annotated[OutageSolve, Tag("state")]
    | Annotated[PartLeft, Tag("part")]
    | Annotated[OutageRounding, Tag("rounding")],
    Discriminator(_kind_of_outage_cut),
]


class Samples(TypedDict):
    """The samples and the kinks of the risk that a master holds, as packed bits."""

    held: Indices
    kinked: Indices
    is_short: Indices


class Multipliers(TypedDict):
    """Those of some rows of a master."""

    rows: Indices
    z: Vector
    is_ray: bool


class MasterSolve(TypedDict):
    """One solve of the master, with the numbers of the cuts that it states."""

    risk: Samples
    hour: Indices
    cut: Indices
    rounded: Indices
    penalties: Indices
    penalty_hours: NotRequired[Indices]
    flows: NotRequired[Indices]
    certificate: Multipliers


#: The hour and the unit whose commitment a region is split on.
Split = Annotated[list[Index], Field(min_length=2, max_length=2)]


class Regions(TypedDict):
    """A tree of regions of the commitment."""

    nodes: Nodes[Split, MasterSolve]


class ScheduleBound(Regions):
    """A bound on every schedule. With cuts from outages it also has a budget and a floor."""

    kind: Literal["schedule"]
    cuts: dict[str, NetworkCut]
    rounded: dict[str, Rounding]
    penalties: NotRequired[dict[str, OutageCut]]
    budget: NotRequired[Positive]
    floor: NotRequired[Regions]


class NoState(TypedDict):
    """A ray which proves that the network has no state in an hour."""

    kind: Literal["no state"]
    hour: Index
    solve: HourSolve


class ExcludedHour(TypedDict):
    """A cut that no injection of an hour can meet."""

    kind: Literal["excluded hour"]
    hour: Index
    cut: NetworkCut


Infeasibility = Annotated[ScheduleBound | NoState | ExcludedHour, Field(discriminator="kind")]
