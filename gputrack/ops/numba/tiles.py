"""Tiles of 16 x 16 floats: their transposes and sums, and tiles made from a frame's bytes."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types

from gputrack.ops.numba.runtime import helper, intrinsic
from gputrack.ops.numba.simd import FLAGS, LANES, Floats, Vector, point, pointer

TILE = LANES * LANES
RUN = 4 * LANES
"""The bytes that `weigh_rows` takes from each row."""

_FLOATS = Vector(LANES)
_INT, _LONG = ir.IntType(32), ir.IntType(64)
_INTS, _WORDS = ir.VectorType(_INT, LANES), ir.VectorType(ir.IntType(16), 2 * LANES)


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def _rows(context: Any, builder: Any, kind: Any, tile: Any, pitch: Any) -> list[Any]:
    offsets = (builder.mul(pitch, _LONG(i)) for i in range(LANES))
    places = (pointer(context, builder, kind, tile, offset, _FLOATS) for offset in offsets)
    return [builder.load(place, align=4) for place in places]


def _zip_within(builder: Any, a: Any, b: Any, size: int) -> list[Any]:
    """Interleave runs of `size` lanes within each four, which needs no table of lanes."""
    orders = ((0, 16, 1, 17), (2, 18, 3, 19)) if size == 1 else ((0, 1, 16, 17), (2, 3, 18, 19))
    return [
        _shuffle(builder, a, b, (q + i for q in range(0, LANES, 4) for i in order))
        for order in orders
    ]


def _unzip_fours(builder: Any, a: Any, b: Any) -> list[Any]:
    return [
        _shuffle(builder, a, b, (q + i for q in range(first, 2 * LANES, 8) for i in range(4)))
        for first in (0, 4)
    ]


def _transposing(place: Callable[[int], int]) -> Any:
    """Make `(tile, pitch, out, out_pitch)`, which writes column i to row `place(i)` of `out`."""

    @intrinsic
    def turn(context: Any, tile: Any, pitch: Any, out: Any, out_pitch: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            rows, blocks = _rows(context, builder, tile, *values[:2]), []
            # First each block of 4 x 4 is transposed, and then the blocks change places.
            for i in range(0, LANES, 4):
                upper, lower = (_zip_within(builder, rows[j], rows[j + 1], 1) for j in (i, i + 2))
                pairs = zip(upper, lower, strict=True)
                blocks.append([row for a, b in pairs for row in _zip_within(builder, a, b, 2)])
            for i, (a, b, c, d) in enumerate(zip(*blocks, strict=True)):
                halves = zip(_unzip_fours(builder, a, b), _unzip_fours(builder, c, d), strict=True)
                for j, half in enumerate(halves):
                    for k, column in enumerate(_unzip_fours(builder, *half)):
                        offset = builder.mul(values[3], _LONG(place(i + 4 * j + 8 * k)))
                        to = pointer(context, builder, out, values[2], offset, _FLOATS)
                        builder.store(column, to, align=4)

        return types.void(tile, types.int64, out, types.int64), generate

    return turn


_transpose = _transposing(lambda i: i)
_transpose_bytes = _transposing(lambda i: i // 4 * 16 + i % 4 * 2)


@helper
def transpose(tile: Floats, pitch: int, out: Floats, out_pitch: int) -> None:
    """Swap the rows and columns of a tile. A pitch counts the floats from one row to the next."""
    _transpose(tile, pitch, out, out_pitch)


@intrinsic
def _row_sums(context: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _rows(context, builder, tile, values[0], _LONG(LANES))
        for size in (1, 2, 4, 8):
            rows = [
                builder.fadd(
                    *(
                        _zip_within(builder, a, b, size)
                        if size < 4
                        else _unzip_fours(builder, a, b)
                    ),
                    flags=FLAGS,
                )
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return _FLOATS(tile), generate


@helper
def row_sums(tile: Floats) -> Any:
    """The sums of a contiguous tile's rows, as one vector: far cheaper than 16 of `lane_sum`."""
    return _row_sums(tile)


# Two rows of bytes are weighed at once, by 16-bit weights into 32-bit sums: one instruction on x86.
# Vectors carry those whole numbers as bits, until `store_sums` converts them.


@intrinsic
def pack_weights(context: Any, first: Any, second: Any) -> Any:
    """Pack two vectors of whole numbers under 2^15 into one, for `weigh_rows`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (builder.fptosi(value, _INTS) for value in values)
        packed = builder.or_(low, builder.shl(high, _INTS([16] * LANES)))
        return builder.bitcast(packed, _FLOATS.llvm)

    return first(first, first), generate


@intrinsic
def weigh_rows(context: Any, sums: Any, first: Any, second: Any, weights: Any) -> Any:
    """Add the `RUN` bytes at two addresses to four vectors of `sums`, by packed `weights`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = (builder.inttoptr(address, _WORDS.as_pointer()) for address in values[1:3])
        a, b = (builder.load(place, align=1) for place in places)
        wide = ir.VectorType(_INT, 2 * LANES)
        results: list[Any] = []
        factors = builder.sext(builder.bitcast(values[3], _WORDS), wide)
        for half in (0, 4):
            order = (q + half + i // 2 + i % 2 * 32 for q in range(0, 32, 8) for i in range(8))
            words = _shuffle(builder, a, b, order)
            even, odd = (
                builder.and_(words, _WORDS([255] * 32)),
                builder.lshr(words, _WORDS([8] * 32)),
            )
            for part in (even, odd):
                both = builder.mul(builder.sext(part, wide), factors)
                pair = builder.add(
                    *(_shuffle(builder, both, both, range(i, 32, 2)) for i in (0, 1))
                )
                old = builder.bitcast(builder.extract_value(values[0], len(results)), _INTS)
                results.append(builder.bitcast(builder.add(old, pair), _FLOATS.llvm))
        return context.make_tuple(builder, sums, results)

    return sums(sums, types.int64, types.int64, weights), generate


@intrinsic
def store_sums(context: Any, tiles: Any, row: Any, sums: Any) -> Any:
    """Write the result of `weigh_rows` as floats to one row of each of four tiles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i in range(4):
            whole = builder.bitcast(builder.extract_value(values[2], i), _INTS)
            offset = builder.add(builder.mul(values[1], _LONG(LANES)), _LONG(i * TILE))
            to = pointer(context, builder, tiles, values[0], offset, _FLOATS)
            builder.store(builder.sitofp(whole, _FLOATS.llvm), to, align=4)

    return types.void(tiles, types.int64, sums), generate


@helper
def transpose_sums(tiles: Floats, out: Floats) -> None:
    """The four tiles of `store_sums` -> `RUN` vectors, in the order of the bytes in a row."""
    for i in range(4):
        first = (i // 2 * 8 + i % 2) * LANES
        _transpose_bytes(point(tiles, i * TILE), LANES, point(out, first), LANES)
