"""Two-dimensional real FFTs of 16 channels at once, one channel to a vector lane.

A map is [n, n, 16] and its spectrum [n/2 + 1, n, 2, 16]: the non-negative vertical frequencies,
all horizontal ones, and the real and imaginary parts. Neither direction scales its result.
Staying inside a kernel keeps a target's data in cache, which library calls between ops cannot.
"""

import cmath
from functools import cache
from typing import Any

import numpy as np
from numba.core import types

from gputrack.ops.numba.runtime import helper
from gputrack.ops.numba.simd import FLAGS, LANES, Vector, fill, intrinsic, load, pointer, store

_VECTOR = Vector(LANES)
_PAIR = 2 * LANES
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
def _line(n: int, data: np.ndarray, real: int, imaginary: int, stride: int) -> None:
    """Transform n complex vectors in place. Swapping the two parts gives the inverse."""
    if n == 32:
        _of_32(data, real, imaginary, stride)
    elif n == 24:
        _of_24(data, real, imaginary, stride)
    else:
        _of_16(data, real, imaginary, stride)


@helper
def forward(n: int, cells: np.ndarray, spectrum: np.ndarray, margin: int) -> None:
    """Flat `cells` -> flat `spectrum`; `cells` is used up.

    The outer `margin` columns on either side, an even number, count as zero.
    """
    row = n * LANES
    # Two real columns go through as one complex one, and are parted by symmetry.
    for i in range(margin, n - margin, 2):
        _line(n, cells, i * LANES, (i + 1) * LANES, row)
    for k in range(n // 2 + 1):
        for i in range(0, n, 2):
            a = b = c = d = fill(0)
            if margin <= i < n - margin:
                here, mirror = k * row + i * LANES, (n - k) % n * row + i * LANES
                a, b = load(cells, here) * 0.5, load(cells, here + LANES) * 0.5
                c, d = load(cells, mirror) * 0.5, load(cells, mirror + LANES) * 0.5
            at = (k * n + i) * _PAIR
            store(spectrum, at, a + c)
            store(spectrum, at + LANES, b - d)
            store(spectrum, at + _PAIR, b + d)
            store(spectrum, at + _PAIR + LANES, c - a)
        _line(n, spectrum, k * n * _PAIR, k * n * _PAIR + LANES, _PAIR)


@helper
def inverse(n: int, spectrum: np.ndarray, cells: np.ndarray, margin: int) -> None:
    """Flat `spectrum`, which is used up -> flat `cells`, but for the outer `margin` columns."""
    row = n * LANES
    for k in range(n // 2 + 1):
        _line(n, spectrum, k * n * _PAIR + LANES, k * n * _PAIR, _PAIR)
        for i in range(margin, n - margin, 2):
            at = (k * n + i) * _PAIR
            a, b = load(spectrum, at), load(spectrum, at + LANES)
            c, d = load(spectrum, at + _PAIR), load(spectrum, at + _PAIR + LANES)
            here, mirror = k * row + i * LANES, (n - k) % n * row + i * LANES
            store(cells, here, a - d)
            store(cells, here + LANES, b + c)
            store(cells, mirror, a + d)
            store(cells, mirror + LANES, c - b)
    for i in range(margin, n - margin, 2):
        _line(n, cells, (i + 1) * LANES, i * LANES, row)


@cache
def waves(n: int) -> np.ndarray:
    """Return the cosines and sines [2, n, n] of `inverse_one`, by frequency and place."""
    angles = np.outer(np.arange(n), np.arange(n) - n // 2) * (2 * np.pi / n)
    return np.array([np.cos(angles), np.sin(angles)], np.float32)


@helper
def inverse_one(spectrum: np.ndarray, wave: np.ndarray, out: np.ndarray) -> None:
    """One channel's parts [2, (n/2 + 1) n] -> `out` [n, n], scaled, with its origin in the middle.

    With no channels to fill the lanes, plain sums along a row are quicker than an FFT.
    """
    n = len(out)
    rows = np.empty((n // 2 + 1, 2, n), np.float32)
    for wanted in range(0, n, LANES):
        x = min(wanted, n - LANES)
        for k in range(n // 2 + 1):
            real = imaginary = fill(0)
            for i in range(n):
                cos, sin = load(wave, i * n + x), load(wave, (n + i) * n + x)
                a, b = spectrum[0, np.uint64(k * n + i)], spectrum[1, np.uint64(k * n + i)]
                real += cos * a - sin * b
                imaginary += sin * a + cos * b
            # Each row but the first and the last also stands for its mirror image.
            scale = (2 if 0 < k < n // 2 else 1) / n**2
            store(rows, 2 * k * n + x, real * scale)
            store(rows, (2 * k + 1) * n + x, imaginary * scale)
        for y in range(n):
            value = fill(0)
            for k in range(n // 2 + 1):
                real, imaginary = load(rows, 2 * k * n + x), load(rows, (2 * k + 1) * n + x)
                value += real * wave[0, k, y] - imaginary * wave[1, k, y]
            store(out, y * n + x, value)
