"""Vectors of eight float64 or sixteen float32 values for use inside kernels.

Ranks are short and known only at run time, where LLVM's loop vectoriser does badly. With explicit vectors one
compiled kernel is fast at every rank, and LLVM still maps them to whatever the processor offers.
Positions are flat offsets into C-contiguous arrays, and are not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, overload, register_model

LANES = 8
SINGLE_LANES = 16

_IR_INDEX = ir.IntType(32)
# The arguments of llvm.prefetch: for reading, to be kept fairly near, and of data as against code.
_PREFETCH_HINTS = (_IR_INDEX(0), _IR_INDEX(2), _IR_INDEX(1))

# Its declared type counts the typing context among the arguments of a call.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba_intrinsic


class VectorType(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Vector({scalar})")


def _in_ir(vector: VectorType) -> Any:
    if vector.scalar == types.float64:
        return ir.VectorType(ir.DoubleType(), LANES)
    return ir.VectorType(ir.FloatType(), SINGLE_LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _in_ir(numba_type))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    position = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [position]), _in_ir(VectorType(signature.args[0].dtype)).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_IR_INDEX, len(order)), list(order)))


@intrinsic
def load(_typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return VectorType(array.dtype)(array, position), emit


@intrinsic
def store(_typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, position, vector), emit


@intrinsic
def prefetch(_typing: Any, array: Any, position: Any) -> Any:
    """Ask for a cache line that will be needed soon. Any position is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_IR_INDEX] * 3])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, *_PREFETCH_HINTS])

    return types.void(array, position), emit


def _splatting(scalar: Any) -> Callable[..., Any]:
    @intrinsic
    def fill(_typing: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = context.cast(builder, args[0], number, scalar)
            kind = _in_ir(signature.return_type)
            first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _IR_INDEX(0))
            return _shuffle(builder, first, first, [0] * kind.count)

        return VectorType(scalar)(number), emit

    return fill


splat = _splatting(types.float64)
splat_single = _splatting(types.float32)


def _mixing(order: Sequence[int]) -> Callable[..., Any]:
    """Picks lanes from two float32 vectors, whose lanes are numbered on from the first into the second."""

    @intrinsic
    def mix(_typing: Any, first: Any, second: Any) -> Any:
        return first(first, second), lambda _context, builder, _types, args: _shuffle(builder, args[0], args[1], order)

    return mix


def _woven(start: int) -> list[int]:
    """Half the lanes of each of two vectors, from `start` on, in turn."""
    lanes = range(start, start + SINGLE_LANES // 2)
    return [lane + vector for lane in lanes for vector in (0, SINGLE_LANES)]


left_of = _mixing(range(SINGLE_LANES - 1, 2 * SINGLE_LANES - 1))
"""Each lane's left neighbour, from the vector before and this one."""
right_of = _mixing(range(1, SINGLE_LANES + 1))
"""Each lane's right neighbour, from this vector and the one after."""
evens = _mixing(range(0, 2 * SINGLE_LANES, 2))
odds = _mixing(range(1, 2 * SINGLE_LANES, 2))
woven_low = _mixing(_woven(0))
woven_high = _mixing(_woven(SINGLE_LANES // 2))


def _exchange(builder: Any, vectors: list[Any], number: int, bit: int) -> Any:
    """One vector of a transposition's round, in which `bit` of a vector's number trades places with that of a lane."""
    order = []
    for lane in range(LANES):
        source = LANES if lane & bit else 0
        order.append(source + (lane & ~bit | number & bit))
    return _shuffle(builder, vectors[number & ~bit], vectors[number | bit], order)


@intrinsic
def transpose(_typing: Any, source: Any, first: Any, stride: Any, target: Any, start: Any, step: Any) -> Any:
    """Eight float64 vectors that lie `stride` apart, turned into eight that lie `step` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def addresses(array: int) -> list[Any]:
            base = context.cast(builder, args[array + 1], signature.args[array + 1], types.int64)
            apart = context.cast(builder, args[array + 2], signature.args[array + 2], types.int64)
            own = types.void(signature.args[array], types.int64)
            places = (builder.add(base, builder.mul(apart, apart.type(n))) for n in range(LANES))
            return [_address(context, builder, own, (args[array], place)) for place in places]

        vectors = [builder.load(address, align=8) for address in addresses(0)]
        for bit in (1, 2, 4):
            vectors = [_exchange(builder, vectors, number, bit) for number in range(LANES)]
        for vector, address in zip(vectors, addresses(3), strict=True):
            builder.store(vector, address, align=8)

    return types.void(source, first, stride, target, start, step), emit


@intrinsic
def lowest_bit(_typing: Any, word: Any) -> Any:
    """Its position, in a word that is not zero."""
    return types.int64(word), lambda _context, builder, _types, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_bits(_typing: Any, word: Any) -> Any:
    return types.int64(word), lambda _context, builder, _types, args: builder.ctpop(args[0])


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        partial = args[0]
        lanes = args[0].type.count
        for step in (step for step in (8, 4, 2, 1) if step < lanes):
            partial = builder.fadd(partial, _shuffle(builder, partial, partial, [i ^ step for i in range(lanes)]))
        return builder.extract_element(partial, _IR_INDEX(0))

    return vector.scalar(vector), emit


@intrinsic
def store_totals(_typing: Any, array: Any, position: Any, vectors: Any) -> Any:
    """The totals of eight float32 vectors, side by side. Summing them together takes a third of the steps."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def in_pairs(first: Any, second: Any, lanes: int) -> Any:
            even, odd = (_shuffle(builder, first, second, range(start, 2 * lanes, 2)) for start in (0, 1))
            return builder.fadd(even, odd)

        sums = cgutils.unpack_tuple(builder, args[2])
        while len(sums) > 1:
            sums = [in_pairs(sums[at], sums[at + 1], SINGLE_LANES) for at in range(0, len(sums), 2)]
        totals = in_pairs(sums[0], sums[0], SINGLE_LANES // 2)
        address = builder.bitcast(_address(context, builder, signature, args), totals.type.as_pointer())
        builder.store(totals, address, align=4)

    return types.void(array, position, vectors), emit


@intrinsic
def root_above(_typing: Any, vector: Any, floor: Any) -> Any:
    """sqrt(max(vector, floor)), lane by lane, in float64."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        larger = builder.select(builder.fcmp_ordered(">", *args), *args)
        signature = ir.FunctionType(larger.type, [larger.type])
        root = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, [larger])

    return vector(vector, floor), emit


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return left(left, right), emit

    @overload(function, strict=False)
    def _on_vectors(left: Any, right: Any) -> Any:
        if isinstance(left, VectorType) and left == right:
            return lambda left, right: apply(left, right)
        return None


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_function, _instruction)
