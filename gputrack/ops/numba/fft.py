"""Two-dimensional real FFTs of 16 channels at once, one channel to a vector lane.

A map is [x, y, 16], with `COLUMN` floats from one column to the next. Its spectrum is made a row
at a time, for the n/2 + 1 non-negative vertical frequencies: n real parts, and n imaginary ones
`COLUMN` floats later. Staying inside a kernel keeps a target's data in cache, which library calls
between ops cannot.
"""

import cmath
from typing import Any

import numpy as np
from numba.core import types

from gputrack.ops.numba.lanes import floor
from gputrack.ops.numba.runtime import helper
from gputrack.ops.numba.simd import (
    FLAGS,
    LANES,
    Floats,
    Vector,
    clear,
    fill,
    intrinsic,
    lane_numbers,
    load,
    point,
    pointer,
    store,
)
from gputrack.ops.numba.tiles import transpose

LONGEST = 32
# One vector more than the longest side: with a power of two, a row would share one set of a cache.
COLUMN = (LONGEST + 1) * LANES
ROW = 2 * COLUMN
PLANE = LONGEST * LONGEST
"""One channel's real or imaginary parts, as `inverse_one` takes them."""

_VECTOR = Vector(LANES)
Complex = tuple[Any, Any]


def _emit(builder: Any, values: list[Complex]) -> list[Complex]:
    """Emit straight-line Cooley-Tukey code for the transform of `values`."""

    def combine(instruction: Any, a: Complex, b: Complex) -> Complex:
        return instruction(a[0], b[0], flags=FLAGS), instruction(a[1], b[1], flags=FLAGS)

    def times(value: Any, factor: float) -> Any:
        return builder.fmul(value, _VECTOR.llvm([float(np.float32(factor))] * LANES), flags=FLAGS)

    def turned(z: Complex, k: int) -> Complex:
        if k % n == 0:
            return z
        if 4 * k == n:
            return z[1], builder.fneg(z[0])
        w = cmath.exp(-2j * cmath.pi * k / n)
        straight = times(z[0], w.real), times(z[1], w.real)
        return combine(builder.fadd, straight, (times(z[1], -w.imag), times(z[0], w.imag)))

    n = len(values)
    if n % 2:
        sums = [values[0]] * n
        for j in range(1, n):
            sums = [combine(builder.fadd, z, turned(values[j], j * k)) for k, z in enumerate(sums)]
        return sums
    even = _emit(builder, values[::2])
    odd = [turned(z, k) for k, z in enumerate(_emit(builder, values[1::2]))]
    pairs = list(zip(even, odd, strict=True))
    return [combine(sign, *pair) for sign in (builder.fadd, builder.fsub) for pair in pairs]


def _transform(n: int) -> Any:
    @intrinsic
    def transform(context: Any, array: Any, real: Any, imaginary: Any, stride: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            def place(start: Any, i: int) -> Any:
                offset = builder.add(start, builder.mul(values[3], values[3].type(i)))
                return pointer(context, builder, array, values[0], offset, _VECTOR)

            places = [(place(values[1], i), place(values[2], i)) for i in range(n)]
            inputs = [(builder.load(a, align=4), builder.load(b, align=4)) for a, b in places]
            for result, (a, b) in zip(_emit(builder, inputs), places, strict=True):
                builder.store(result[0], a, align=4)
                builder.store(result[1], b, align=4)

        return types.void(array, types.int64, types.int64, types.int64), generate

    return transform


_of_16, _of_24, _of_32 = map(_transform, (16, 24, 32))


@helper
def _line(n: int, data: Floats, real: int, imaginary: int, stride: int) -> None:
    """Transform n complex vectors in place. Swapping the two parts gives the inverse."""
    if n == 32:
        _of_32(data, real, imaginary, stride)
    elif n == 24:
        _of_24(data, real, imaginary, stride)
    else:
        _of_16(data, real, imaginary, stride)


@helper
def columns(n: int, cells: Floats, margin: int, back: bool) -> None:
    """Transform a map's columns in place, or `back`, but for an even `margin` on either side."""
    # Two real columns go through as one complex one, and are parted by symmetry.
    for i in range(margin, n - margin, 2):
        _line(n, cells, (i + back) * COLUMN, (i + 1 - back) * COLUMN, LANES)


@helper
def forward_row(n: int, cells: Floats, margin: int, k: int, row: Floats) -> None:
    """After `columns`, fill `row` with frequency k. The columns of the `margin` count as zero."""
    here, mirror = point(cells, k * LANES), point(cells, (n - k if k else 0) * LANES)
    for i in range(0, n, 2):
        a = b = c = d = fill(0)
        if margin <= i < n - margin:
            a, b = load(here, i * COLUMN) * 0.5, load(here, (i + 1) * COLUMN) * 0.5
            c, d = load(mirror, i * COLUMN) * 0.5, load(mirror, (i + 1) * COLUMN) * 0.5
        store(row, i * LANES, a + c)
        store(row, i * LANES + COLUMN, b - d)
        store(row, (i + 1) * LANES, b + d)
        store(row, (i + 1) * LANES + COLUMN, c - a)
    _line(n, row, 0, COLUMN, LANES)


@helper
def inverse_row(n: int, cells: Floats, margin: int, k: int, row: Floats) -> None:
    """Undo `forward_row`, times n. `row` is used up."""
    here, mirror = point(cells, k * LANES), point(cells, (n - k if k else 0) * LANES)
    _line(n, row, COLUMN, 0, LANES)
    for i in range(margin, n - margin, 2):
        a, b = load(row, i * LANES), load(row, i * LANES + COLUMN)
        c, d = load(row, (i + 1) * LANES), load(row, (i + 1) * LANES + COLUMN)
        store(here, i * COLUMN, a - d)
        store(here, (i + 1) * COLUMN, b + c)
        store(mirror, i * COLUMN, a + d)
        store(mirror, (i + 1) * COLUMN, c - b)


@helper
def inverse_one(n: int, planes: Floats, out: Floats) -> None:
    """One channel's spectrum -> `out` [n, n], scaled, with its origin in the middle.

    `planes` [4, 32, 32] starts with the real and the imaginary parts, and is used up. With no
    channels to fill the lanes, a row of frequencies does, and then a column of places.
    """
    signs = 1 - (lane_numbers() - floor(lane_numbers() * 0.5) * 2) * 2
    for k in range(n // 2 + 1):
        # Each row but the first and the last also stands for its mirror image.
        scale = signs * ((2 if 0 < k < n // 2 else 1) * (1 - k % 2 * 2) / (n * n))
        for i in range(4):
            at = i // 2 * PLANE + k * LONGEST + i % 2 * LANES
            store(planes, at, load(planes, at) * scale)
    for part in range(2):
        clear(point(planes, part * PLANE + (n // 2 + 1) * LONGEST), (n // 2 - 1) * LONGEST)
    for turn in range(2):
        source, turned = point(planes, turn * 2 * PLANE), point(planes, (1 - turn) * 2 * PLANE)
        for x in range(0, n, LANES):
            _line(n, source, PLANE + x, x, LONGEST)
            for part in range(0, (2 - turn) * PLANE, PLANE):
                for y in range(0, n, LANES):
                    tile = point(source, part + y * LONGEST + x)
                    transpose(tile, LONGEST, point(turned, part + x * LONGEST + y), LONGEST)
    for y in range(n):
        store(out, y * n, load(planes, y * LONGEST))
        store(out, y * n + n - LANES, load(planes, y * LONGEST + n - LANES))
