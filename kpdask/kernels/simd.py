"""A vector of eight float64 values for use inside kernels.

Ranks are short and known only at run time, where LLVM's loop vectoriser does badly. With explicit vectors one
compiled kernel is fast at every rank, and LLVM still maps them to whatever the processor offers.
Positions are flat offsets into C-contiguous float64 arrays, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, overload, register_model

LANES = 8

_IR_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_IR_INDEX = ir.IntType(32)

# Its declared type counts the typing context among the arguments of a call.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba_intrinsic


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_VECTOR = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR_VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    position = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [position]), _IR_VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_IR_INDEX, LANES), order))


@intrinsic
def load(_typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _VECTOR(array, position), emit


@intrinsic
def store(_typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, position, vector), emit


@intrinsic
def splat(_typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.cast(builder, args[0], signature.args[0], types.float64)
        first = builder.insert_element(ir.Constant(_IR_VECTOR, ir.Undefined), value, _IR_INDEX(0))
        return _shuffle(builder, first, [0] * LANES)

    return _VECTOR(number), emit


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        partial = args[0]
        for step in (4, 2, 1):
            partial = builder.fadd(partial, _shuffle(builder, partial, [i ^ step for i in range(LANES)]))
        return builder.extract_element(partial, _IR_INDEX(0))

    return types.float64(vector), emit


@intrinsic
def root_above(_typing: Any, vector: Any, floor: Any) -> Any:
    """sqrt(max(vector, floor)), lane by lane."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        larger = builder.select(builder.fcmp_ordered(">", *args), *args)
        signature = ir.FunctionType(_IR_VECTOR, [_IR_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, [larger])

    return _VECTOR(vector, floor), emit


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _VECTOR(left, right), emit

    @overload(function, strict=False)
    def _on_vectors(left: Any, right: Any) -> Any:
        if left == _VECTOR and right == _VECTOR:
            return lambda left, right: apply(left, right)
        return None


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_function, _instruction)
