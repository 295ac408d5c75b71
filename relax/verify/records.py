"""The records of a dispatch's certificate. Whatever can be derived from the case is not in them."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import Discriminator, Field, Tag
from typing_extensions import TypedDict

from relax.results.proof_types import (
    DualRecord,
    Index,
    Nodes,
    Number,
    Positive,
    RelaxationRecord,
    Vector,
)


class Solve(TypedDict):
    """One solve of a whole model, less the ``omitted`` families. Empty ranges need no dual."""

    relaxation: RelaxationRecord
    dual: DualRecord | None
    omitted: NotRequired[list[str]]


class Edge(TypedDict):
    """One side of a range. ``least`` is infinite if the dual shows that the range is empty."""

    entry: Index
    sign: Literal[1, -1]
    least: Number | Annotated[float, Field(ge=float("inf"))]
    dual: DualRecord


class Step(TypedDict):
    """One narrowing of some ranges. A ``cutoff`` lowers that of all that follows."""

    kind: Literal[
        "branches", "supply", "set points", "join", "join with controls", "controls", "errors"
    ]
    relaxation: RelaxationRecord
    outage: Index | None
    branches: list[Index]
    least_charge: Number
    cutoff: NotRequired[Number]
    edges: list[Edge]


class Narrowing(TypedDict):
    """Steps that hold for the solutions below a cutoff, in $/h, with a tolerance in per unit."""

    cutoff: Number
    tolerance: NotRequired[Positive]
    steps: list[Step]


class IntactBound(TypedDict):
    """A bound from one solve of the intact grid."""

    kind: Literal["intact"]
    relaxation: RelaxationRecord
    dual: DualRecord
    omitted: NotRequired[list[str]]


class TightenedBound(Narrowing, Solve):
    """A bound on the intact grid after bound tightening."""

    kind: Literal["tightening"]


class SoftBound(TypedDict):
    """A bound on the intact grid under GO's objective."""

    kind: Literal["soft"]
    cutoff: Number
    proof: Solve


class Floor(TypedDict):
    """A bound without outages, which limits what they can be charged below a cutoff."""

    value: Number
    proof: Annotated[IntactBound | TightenedBound | SoftBound, Field(discriminator="kind")]


class DeltaSplit(TypedDict):
    """Splits the range of one group's Δ after one outage."""

    outage: Index
    group: Index
    at: Number


class SetPointSplit(TypedDict):
    """Splits the range of one entry of the intact state."""

    entry: Index
    at: Number


class ExplicitStates(Narrowing):
    """A bound from relaxed outage states, with a solve for each region of Δ."""

    nodes: Nodes[DeltaSplit, Solve]


class Joined(TypedDict):
    """An outage of the bounding loop, with what it is proved to be charged, in $/h."""

    outage: Index
    least_charge: Number


class Cut(TypedDict):
    """A cut of the bounding loop. Its constant is derived from the dual vector."""

    slope: Vector
    dual: DualRecord
    outage: Index | None
    relaxation: RelaxationRecord


class MasterSolve(TypedDict):
    """A solve of the bounding master, with its first few outages and some of the cuts."""

    outages: Index
    cuts: list[Index]
    dual: DualRecord


def _kind_of_split(split: Any) -> str:
    return "set point" if isinstance(split, dict) and "entry" in split else "delta"


_AnySplit = Annotated[
    Annotated[DeltaSplit, Tag("delta")] | Annotated[SetPointSplit, Tag("set point")],
    Discriminator(_kind_of_split),
]


class BoundingCuts(TypedDict):
    """A bound from the bounding Benders loop, on the ranges that some steps have narrowed."""

    cutoff: Number
    tolerance: NotRequired[Positive]
    steps: NotRequired[list[Step]]
    joined: list[Joined]
    cuts: list[Cut]
    nodes: Nodes[_AnySplit, MasterSolve | None]


class SecureBound(TypedDict):
    """A bound on cost plus penalty: from cuts, from states, or else the floor."""

    kind: Literal["secure"]
    floor: Floor
    states: NotRequired[ExplicitStates | None]
    cuts: NotRequired[BoundingCuts]


class SolvedStates(Narrowing):
    """Relaxed outage states that are solved once."""

    proof: Solve


class BlockBound(TypedDict):
    """The bound of a block with outages."""

    kind: Literal["block"]
    floor: Floor
    states: SolvedStates


class AssumedRange(TypedDict):
    """The range of each group's Δ after one outage, in per unit."""

    outage: Index
    low: Vector
    high: Vector


class AssumedStates(SolvedStates):
    """Relaxed outage states that are solved with some ranges of Δ taken for granted."""

    assumed: list[AssumedRange]


class ConditionalBound(TypedDict):
    """The bound under those ranges."""

    floor: Floor
    states: AssumedStates


LowerBound = Annotated[
    IntactBound | TightenedBound | SoftBound | SecureBound | BlockBound, Field(discriminator="kind")
]


class SubnetworkSolve(TypedDict):
    """A solve of the part of the grid round an outage, over the states with at most ``most``."""

    relaxation: RelaxationRecord
    most: Positive
    dual: DualRecord


class Unsecurable(TypedDict):
    """What is proved about one outage at any dispatch."""

    name: str
    nodes: Index
    mismatch: SubnetworkSolve
    violation: SubnetworkSolve | None


class Witness(TypedDict):
    """An intact state that secures an outage, with the corrective actions of some outages."""

    name: str
    x: Vector
    actions: dict[str, Vector]


class EmptyModel(TypedDict):
    """A ray which proves that a convex model of the intact grid has no point."""

    kind: Literal["ray"]
    relaxation: RelaxationRecord
    dual: DualRecord
    omitted: NotRequired[list[str]]


class LackOfCapacity(TypedDict):
    """Some part of the grid has more load than capacity, which the case itself shows."""

    kind: Literal["capacity"]


Infeasibility = Annotated[EmptyModel | LackOfCapacity, Field(discriminator="kind")]
