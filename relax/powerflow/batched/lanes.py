"""A SIMD vector type for numba: one number per outage in a batch.

Numba's own vectoriser gives up on sparse loops, as it cannot rule out aliasing. With this type the
kernels read as scalar code, and LLVM emits whatever vector instructions the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = cgutils.create_struct_proxy(kind)(context, builder, value=array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    zero = ir.Constant(ir.IntType(32), 0)
    blank = ir.Constant(_VECTOR, ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, types.float64), zero)
    return builder.shuffle_vector(
        first, blank, ir.Constant(ir.VectorType(zero.type, LANES), [0] * LANES)
    )


def _load(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES(array, types.intp), emit


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _address(context, builder, array, *arguments[:2])
        builder.store(_spread(context, builder, arguments[2], value), place, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


def _any_above(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = zip(arguments, (left, right), strict=True)
        first, second = (_spread(context, builder, *own) for own in both)
        mask = builder.bitcast(builder.fcmp_ordered(">", first, second), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, ir.Constant(mask.type, 0))

    return types.boolean(left, right), emit


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = zip(arguments, (left, right), strict=True)
            return instruction(builder, *(_spread(context, builder, *side) for side in both))

        return _LANES(left, right), emit

    return intrinsic(typed)


def _define(symbol: Any, name: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))
    overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if _LANES in (a, b) else None)


for _symbol, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _name)

#: ``load(array, row)`` and ``store(array, row, value)`` act on a C-ordered array of shape
#: (rows, LANES). A scalar in place of a vector is repeated across the lanes.
load = intrinsic(_load)
store = intrinsic(_store)
#: Whether the first vector is above the second in any lane.
any_above = intrinsic(_any_above)
#: The larger of two vectors, lane by lane.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
