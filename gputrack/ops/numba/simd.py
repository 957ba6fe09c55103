"""Short float32 vectors as Numba values.

LLVM does not keep a loop over 16 channels in one register by itself. This type says so
outright, and LLVM maps them to whatever the processor has: AVX-512, AVX2 or NEON. Offsets count
floats from the start of a contiguous array, or from a pointer into one, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from gputrack.ops.numba.runtime import helper, intrinsic

LANES = 16
FLAGS = ("contract", "arcp", "nsz", "afn", "reassoc")
Floats = Any
"""A pointer to float32, as `point` and `row_of` give."""


class Vector(types.Type):
    """`lanes` float32 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"float32x{lanes}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def element(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Emit the address of entry `offset` of an array or a pointer, whose Numba type is `kind`."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, array).data
    return builder.gep(array, [offset])


def pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Vector) -> Any:
    """Emit `element` as the address of a vector."""
    return builder.bitcast(element(context, builder, kind, array, offset), to.llvm.as_pointer())


@intrinsic
def point(context: Any, array: Any, offset: Any) -> Any:
    """Point at entry `offset`. The pointer does not keep its array alive: see `keep`.

    Unlike a slice it has no shape and no reference count, so it compiles and runs more quickly.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return element(context, builder, array, *values)

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def row_of(context: Any, array: Any, row: Any) -> Any:
    """Point at `array[row]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        offset = builder.mul(builder.extract_value(given.strides, 0), values[1])
        return cgutils.pointer_add(builder, given.data, offset)

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def keep(context: Any, array: Any) -> Any:
    """Keep an array alive up to here. Numba frees one where its name is last used."""
    return types.void(array), lambda *_: None


def _splat(context: Any, builder: Any, value: Any, kind: Any, to: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(to.llvm(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), to.lanes)(None))


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    """Read the vector at `offset`."""
    vector = Vector(LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(pointer(context, builder, array, values[0], values[1], vector), align=4)

    return vector(array, types.int64), generate


@intrinsic
def fill(context: Any, value: Any) -> Any:
    """Put a number in every lane."""
    vector = Vector(LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(context, builder, values[0], value, vector)

    return vector(value), generate


@intrinsic
def lane_numbers(context: Any) -> Any:
    """Count from 0 to 15."""
    vector = Vector(LANES)
    return vector(), lambda *_: vector.llvm([float(i) for i in range(LANES)])


@intrinsic
def store(context: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = pointer(context, builder, array, values[0], values[1], vector)
        builder.store(values[2], place, align=4)

    return types.void(array, types.int64, vector), generate


@intrinsic
def if_above(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b, else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return a(a, a, a, a), generate


@intrinsic
def lanes_above(context: Any, a: Any, b: Any) -> Any:
    """A whole number with a bit set for each lane where a > b."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), generate


@intrinsic
def root(context: Any, vector: Any) -> Any:
    """Each lane's square root."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(vector.llvm, [vector.llvm]), f"llvm.sqrt.v{vector.lanes}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return vector(vector), generate


@intrinsic
def lane_sum(context: Any, vector: Any) -> Any:
    """Add a vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), vector.llvm])
        name = f"llvm.vector.reduce.fadd.v{vector.lanes}f32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [ir.FloatType()(0), values[0]], fastmath=FLAGS)

    return types.float32(vector), generate


@intrinsic
def lane_max(context: Any, vector: Any) -> Any:
    """The largest of a vector's lanes, none of which may be NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest, order = values[0], ir.VectorType(ir.IntType(32), LANES)
        for shift in (8, 4, 2, 1):
            other = builder.shuffle_vector(rest, rest, order([i ^ shift for i in range(LANES)]))
            rest = builder.select(builder.fcmp_ordered(">", rest, other), rest, other)
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float32(vector), generate


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Start bringing an address into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, word = builder.inttoptr(values[0], cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, word(0), word(2), word(1)])

    return types.void(types.int64), generate


def _lane_wise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Make the code generator of a function of two vectors, or of a vector and a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(
            builder, *(_splat(context, builder, *o, signature.return_type) for o in operands)
        )

    return generate


def _choice(comparison: str) -> Any:
    generate = _lane_wise(lambda to, a, b: to.select(to.fcmp_ordered(comparison, a, b), a, b))
    return intrinsic(lambda context, a, b: ((a if isinstance(a, Vector) else b)(a, b), generate))


larger, smaller = _choice(">"), _choice("<")


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    generate = _lane_wise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FLAGS))
    for symbol in symbols:
        type_callable(symbol)(
            lambda _: lambda a, b: next((x for x in (a, b) if isinstance(x, Vector)), None)
        )
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *kinds)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


@helper
def scratch(size: int) -> np.ndarray:
    """Return float32 [size], uninitialised, in which no vector straddles two cache lines."""
    block = np.empty(size + LANES, np.float32)
    skip = -np.int64(block.ctypes.data) % (4 * LANES) // 4
    return block[skip : skip + size]


@intrinsic
def clear(context: Any, values: Any, count: Any) -> Any:
    """Set `count` entries to zero, from a pointer on."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        size = builder.mul(given[1], given[1].type(values.dtype.bitwidth // 8))
        cgutils.memset(builder, given[0], size, 0)

    return types.void(values, types.int64), generate


@intrinsic
def copy(context: Any, values: Any, count: Any, out: Any) -> Any:
    """Copy `count` floats from one pointer to another."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        cgutils.raw_memcpy(builder, given[2], given[0], given[1], 4)

    return types.void(values, types.int64, out), generate


@helper
def dot(a: Floats, b: Floats, count: int) -> Any:
    """The inner product of `count` floats, a multiple of the lanes."""
    total = fill(0)
    for at in range(0, count, LANES):
        total += load(a, at) * load(b, at)
    return lane_sum(total)
