"""The types that the records of a certificate are made of, and the parser that enforces them.

A certificate is untrusted input. Nothing is evaluated until it has been parsed into typed records,
in which every number is finite and small enough that no product of two overflows.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from pydantic import Discriminator, Field, PlainValidator, Tag, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from relax.arrays import Flags, Floats, Ints
from relax.results.certificate import RefutedError

_LARGEST_NUMBER = 1e18
_LARGEST_ENTRY = 1e100
_LARGEST_INDEX = 2**31 - 1

_Split = TypeVar("_Split")
_Leaf = TypeVar("_Leaf")


def _vector(given: Any) -> Floats:
    if not isinstance(given, np.ndarray) or given.dtype.kind not in "biuf":
        raise ValueError("a vector is expected")
    values = given.astype(float, copy=False).ravel()
    if not np.all(np.abs(values) <= _LARGEST_ENTRY):
        raise ValueError("finite numbers are expected")
    return values


def _indices(given: Any) -> Ints:
    values = _vector(given)
    if not np.all((values >= 0) & (values <= _LARGEST_INDEX) & (values == values.round())):
        raise ValueError("whole numbers from 0 are expected")
    return values.astype(int)


def _bits(given: Any) -> Flags:
    values = _vector(given)
    if not np.isin(values, (0, 1)).all():
        raise ValueError("zeros and ones are expected")
    return values.astype(bool)


Number = Annotated[float, Field(ge=-_LARGEST_NUMBER, le=_LARGEST_NUMBER, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Index = Annotated[int, Field(ge=0, le=_LARGEST_INDEX)]
Vector = Annotated[Floats, PlainValidator(_vector)]
Indices = Annotated[Ints, PlainValidator(_indices)]
Bits = Annotated[Flags, PlainValidator(_bits)]


class RelaxationRecord(TypedDict):
    """One of the package's relaxations. Its options choose among models that are all valid."""

    name: str
    options: dict[str, bool | Index | Annotated[float, Field(ge=0)] | list[Index] | None]


class DualRecord(TypedDict):
    """The vectors of a conic solve. With ``is_ray``, ``z`` is to prove that there is no point."""

    x: Vector
    z: Vector
    is_ray: bool


class SplitNode(TypedDict, Generic[_Split]):
    """A region that is split in two. Its halves are derived from the split."""

    split: _Split


class LeafNode(TypedDict, Generic[_Leaf]):
    """A region with a proof of its own."""

    proof: _Leaf


def _kind_of_node(node: Any) -> str:
    return "split" if isinstance(node, Mapping) and "split" in node else "leaf"


#: The regions of a search by branching, depth first. It is no base class, as pydantic would leave
#: the fields that a record inherits from a generic one unchecked.
Nodes = list[
    Annotated[
        Annotated[SplitNode[_Split], Tag("split")] | Annotated[LeafNode[_Leaf], Tag("leaf")],
        Discriminator(_kind_of_node),
    ]
]


def parse_proof(kind: Any, data: Any) -> Any:
    """Return a part of a certificate as a record of some type, without the keys that it lacks.

    Raises:
        RefutedError: A field is missing or has another type, or a number is not finite.
    """
    try:
        return _adapter(kind).validate_python(_as_stored(data), strict=True)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = ".".join(map(str, first["loc"])) or "its top"
        raise RefutedError(f"it is malformed at {place[:120]} ({first['msg']})") from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _as_stored(node: Any) -> Any:
    """Give a proof that is still in memory the types that it would have if read from a file."""
    if isinstance(node, Mapping):
        return {key: _as_stored(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_as_stored(value) for value in node]
    return node.item() if isinstance(node, np.generic) else node
