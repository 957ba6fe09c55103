"""Whole numbers in `simd`'s vectors: from coordinates to addresses, and from colours to bins.

Numba widens integer arithmetic to 64 bits, which keeps such loops from vectorising. Small whole
numbers are exact in float32, so they are worked on as floats, and converted here.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from gputrack.ops.numba.runtime import byte_at, helper, intrinsic
from gputrack.ops.numba.simd import FLAGS, LANES, Vector, element

_FLOATS = Vector(LANES)
_INTS, _LONGS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 64))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    return builder.bitcast(element(context, builder, kind, array, offset), to.as_pointer())


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _floor(builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(_FLOATS.llvm, [_FLOATS.llvm])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.floor.v{LANES}f32")
    return builder.call(function, [vector])


@intrinsic
def floor(context: Any, vector: Any) -> Any:
    """Round each lane down."""
    return vector(vector), lambda context, builder, signature, values: _floor(builder, values[0])


@intrinsic
def divide(context: Any, a: Any, b: Any) -> Any:
    """Divide two vectors, lane by lane."""
    return a(a, b), lambda context, builder, signature, values: builder.fdiv(*values, flags=FLAGS)


@intrinsic
def pixel_index(context: Any, start: Any, stride: Any, along: Any) -> Any:
    """floor(start + stride * along), which in an `exact` helper rounds as torch does."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _floor(builder, builder.fadd(values[0], builder.fmul(values[1], values[2])))

    return along(start, stride, along), generate


@intrinsic
def store_addresses(context: Any, at: Any, offset: Any, x: Any, y: Any, layout: Any) -> Any:
    """Write the addresses of pixels x, y to int64 `at`; return 1 for each in the frame, else 0.

    `layout` is a `Picture.layout` array. A point outside, or a NaN, gets the first pixel's address.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(layout)(context, builder, values[4]).data
        fields = [builder.load(builder.gep(data, [ir.IntType(32)(i)])) for i in range(5)]
        start, height, width, row, column = fields
        zero, inside = _FLOATS.llvm(None), []
        for index, limit in ((values[2], width), (values[3], height)):
            end = _splat(builder, builder.sitofp(limit, ir.FloatType()))
            low, high = (
                builder.fcmp_ordered(">=", index, zero),
                builder.fcmp_ordered("<", index, end),
            )
            inside.append(builder.and_(low, high))
        both, address = builder.and_(*inside), _splat(builder, start)
        for index, stride in ((values[2], column), (values[3], row)):
            whole = builder.zext(builder.fptosi(builder.select(both, index, zero), _INTS), _LONGS)
            address = builder.add(address, builder.mul(whole, _splat(builder, stride)))
        builder.store(
            address, _address(context, builder, at, values[0], values[1], _LONGS), align=8
        )
        return builder.uitofp(both, _FLOATS.llvm)

    return x(at, types.int64, x, y, layout), generate


@intrinsic
def load_channel(context: Any, colors: Any, offset: Any, channel: Any) -> Any:
    """Read one channel, 0 to 3, of the packed 32-bit `colors` at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.load(
            _address(context, builder, colors, values[0], values[1], _INTS), align=4
        )
        shift = _splat(builder, builder.mul(values[2], ir.IntType(32)(8)))
        byte = builder.and_(builder.lshr(packed, shift), _INTS([255] * LANES))
        return builder.sitofp(byte, _FLOATS.llvm)

    return _FLOATS(colors, types.int64, types.int32), generate


@intrinsic
def store_whole(context: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector of whole numbers to a 32-bit integer array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, array, values[0], values[1], _INTS)
        builder.store(builder.fptosi(values[2], _INTS), place, align=4)

    return types.void(array, types.int64, vector), generate


@intrinsic
def address_of(context: Any, pointer: Any) -> Any:
    """A pointer as a whole number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], ir.IntType(64))

    return types.int64(pointer), generate


@intrinsic
def copy_byte(context: Any, source: Any, target: Any) -> Any:
    """Copy one byte from one address to another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        read, write = (builder.inttoptr(value, cgutils.voidptr_t) for value in values)
        builder.store(builder.load(read), write)

    return types.void(types.int64, types.int64), generate


@helper
def color_at(address: int, channel: int) -> int:
    """Read a pixel, packed as red + 256 green + 65536 blue."""
    return byte_at(address) | byte_at(address + channel) << 8 | byte_at(address + 2 * channel) << 16


@helper
def read_colors(at: np.ndarray, channel: int, colors: np.ndarray) -> None:
    """Fill 32-bit `colors` [P] with the packed pixels at the addresses `at` [P]."""
    # The first loop is so short that the processor waits for many rows' pixels at once.
    for p in range(len(at)):
        colors[p] = byte_at(at[p])
    for p in range(len(at)):
        colors[p] |= byte_at(at[p] + channel) << 8 | byte_at(at[p] + 2 * channel) << 16


def whole_vectors(count: int) -> int:
    """Round a length up to a multiple of the lanes."""
    return -(-count // LANES) * LANES
