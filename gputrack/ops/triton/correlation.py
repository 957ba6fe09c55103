# mypy: allow-untyped-defs
"""Correlation filters: one program takes a window's raw cells to its response, or to a new filter.

A Fourier transform of 32 x 32 cells is a few small matrix products, so no spectrum is written.
"""

import math
from inspect import unwrap

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import correlation
from gputrack.ops.dispatch import op
from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import kept
from gputrack.ops.triton.features import (
    DEPTH,
    LEAST,
    channel,
    copy,
    finishing,
    places,
    product,
    raw_cells,
    region_bytes,
    window,
)
from gputrack.ops.triton.runtime import launch, program

_PENALTY, _LEAST_ENERGY = tl.constexpr(correlation.PENALTY), tl.constexpr(correlation.LEAST_ENERGY)
_FAINTEST, _PI = tl.constexpr(correlation.FAINTEST), tl.constexpr(math.pi)
_LONGEST = tl.constexpr(32)
# A float32 product holds whole rows of its operands, which the usual limit would spill.
_REGISTERS = 255


@kept
def _waves(n: int, device: torch.device) -> Tensor:
    """The cosines and sines [2, 32, 32] by frequency and place, with zeros beyond n."""
    steps = torch.arange(_LONGEST.value, dtype=torch.float64, device="cpu")
    angles, real = steps[:, None] * steps * (2 * math.pi / n), steps < n
    return (torch.stack([angles.cos(), angles.sin()]) * real * real[:, None]).float().to(device)


@triton.jit
def _wave(waves, rows, columns):
    # Volatile, lest the compiler hold matrices in registers throughout a loop.
    at = waves + (rows[:, None] * _LONGEST + columns[None, :])
    return tl.load(at, volatile=True), tl.load(at + _LONGEST * _LONGEST, volatile=True)


@triton.jit
def _forward(values, waves, first, SIDE: tl.constexpr):
    """A block of cells from row and column `first` on -> the parts of its spectrum [SIDE, SIDE]."""
    cells, frequencies = first + tl.arange(0, values.shape[0]), tl.arange(0, SIDE)
    cos, sin = _wave(waves, cells, frequencies)
    even, odd = product(values, cos), product(values, sin)
    cos, sin = _wave(waves, frequencies, cells)
    return product(cos, even) - product(sin, odd), -product(sin, even) - product(cos, odd)


@triton.jit
def _inverse(real, imaginary, waves, cells):
    """A spectrum -> the rows and columns `cells` of its map, times the number of all cells."""
    frequencies = tl.arange(0, real.shape[0])
    cos, sin = _wave(waves, frequencies, cells)
    even = product(real, cos) - product(imaginary, sin)
    odd = product(real, sin) + product(imaginary, cos)
    cos, sin = _wave(waves, cells, frequencies)
    return product(cos, even) - product(sin, odd)


@triton.jit(do_not_specialize=["n"])
def _respond(
    raw, line, waves, n, active, recent, slow, weights, out, N: tl.constexpr, SIDE: tl.constexpr
):
    row = program()
    response = tl.full((SIDE, SIDE), 0.0, tl.float32)
    if tl.load(active + row):
        view, target = window(raw, row, line, N, SIDE), row // n
        of_recent, of_slow = tl.load(weights + target * 2), tl.load(weights + target * 2 + 1)
        taps, inside = places(N // 2, LEAST)
        at, real, imaginary = taps * DEPTH, response, response
        recent, slow = recent + target * (N * N // 4 * DEPTH), slow + target * (N * N // 4 * DEPTH)
        for c in range(DEPTH):
            mixed = tl.load(recent + c + at, inside, 0.0) * of_recent
            mixed += tl.load(slow + c + at, inside, 0.0) * of_slow
            h_real, h_imaginary = _forward(mixed, waves, N // 4, SIDE)
            x_real, x_imaginary = _forward(channel(view, c, N, SIDE), waves, 0, SIDE)
            real += x_real * h_real + x_imaginary * h_imaginary
            imaginary += x_imaginary * h_real - x_real * h_imaginary
        response = _inverse(real, imaginary, waves, (tl.arange(0, SIDE) + N // 2) % N) / (N * N)
    index, exists = places(N, SIDE)
    tl.store(out + row * N * N + index, response, exists)


def _responses(
    frames: Frames,
    regions: Tensor,
    active: Tensor,
    recent: Tensor,
    slow: Tensor,
    weights: Tensor,
    *,
    grid: Grid,
) -> Tensor:
    """Regions [T, K, 4] -> response maps [T, K, n, n]. An inactive one only writes its zeros."""
    raw, (line, sizes) = raw_cells(frames, regions, active, grid), finishing(grid, regions)
    out, waves = regions.new_empty(*active.shape, *raw.shape[2:]), _waves(grid.cells, raw.device)
    given = raw, line, waves, regions.shape[1], active, recent, slow, weights
    launch(_respond, (len(raw),), *given, out, **sizes, maxnreg=_REGISTERS)
    return out


@triton.jit
def _wanted(width, k, N: tl.constexpr):
    """The spectrum of a Gaussian peak along one axis."""
    angle = tl.minimum(k, N - k) * (_PI / N) * width
    return tl.exp(tl.maximum(-2 * angle * angle, _FAINTEST)) * width * (2 * _PI) ** 0.5


@triton.jit
def _support(share, i, N: tl.constexpr):
    return tl.clamp(0.5 - tl.abs(i + (0.5 - N / 4)) + share * (N / 2), 0.0, 1.0)


@triton.jit
def _error(view, waves, recent, widths, rate, N: tl.constexpr, SIDE: tl.constexpr):
    """What the filter's response lacks at each frequency, over the sample's damped energy."""
    u, v = tl.arange(0, SIDE)[None, :], tl.arange(0, SIDE)[:, None]
    real = _wanted(tl.load(widths), u, N) * _wanted(tl.load(widths + 1), v, N)
    energy = tl.full((SIDE, SIDE), 0.0, tl.float32)
    imaginary = energy
    taps, inside = places(N // 2, LEAST)
    for c in range(DEPTH):
        old = tl.load(recent + taps * DEPTH + c, inside, 0.0)
        h_real, h_imaginary = _forward(old, waves, N // 4, SIDE)
        x_real, x_imaginary = _forward(channel(view, c, N, SIDE), waves, 0, SIDE)
        real -= x_real * h_real + x_imaginary * h_imaginary
        imaginary += x_imaginary * h_real - x_real * h_imaginary
        energy += x_real * x_real + x_imaginary * x_imaginary
    unit = tl.sum(tl.where(v <= N // 2, energy, 0.0)) / (N * (N // 2 + 1)) + _LEAST_ENERGY
    gain = 1 / (energy + unit * _PENALTY + unit / tl.maximum(rate, 1e-9))
    return real * gain, imaginary * gain


@triton.jit
def _middle_response(view, taps, N: tl.constexpr, SIDE: tl.constexpr):
    x, y = tl.arange(0, SIDE)[None, :] - N // 4, tl.arange(0, SIDE)[:, None] - N // 4
    inside = (x >= 0) & (x < N // 2) & (y >= 0) & (y < N // 2)
    at, total = taps + (y * (N // 2) + x) * DEPTH, tl.full((SIDE, SIDE), 0.0, tl.float32)
    for c in range(DEPTH):
        total += channel(view, c, N, SIDE) * tl.load(at + c, inside, 0.0)
    return tl.sum(total)


@triton.jit
def _train(
    raw,
    line,
    waves,
    recent,
    slow,
    shares,
    widths,
    rates,
    out,
    responses,
    N: tl.constexpr,
    SIDE: tl.constexpr,
):
    """One round of ADMM, whose prior is the old filter: new = box x (old + inverse(x error))."""
    row = program()
    SIZE: tl.constexpr = N * N // 4 * DEPTH
    recent, out, rate = recent + row * SIZE, out + row * SIZE, tl.load(rates + row)
    if rate > 0:
        view = window(raw, row, line, N, SIDE)
        tl.store(responses + row * 2, _middle_response(view, recent, N, SIDE))
        tl.store(responses + row * 2 + 1, _middle_response(view, slow + row * SIZE, N, SIDE))
        e_real, e_imaginary = _error(view, waves, recent, widths + row * 2, rate, N, SIDE)
        cells = tl.arange(0, LEAST)
        taps, inside = places(N // 2, LEAST)
        box = _support(tl.load(shares + row * 2), cells[None, :], N)
        box *= _support(tl.load(shares + row * 2 + 1), cells[:, None], N)
        for c in range(DEPTH):
            x_real, x_imaginary = _forward(channel(view, c, N, SIDE), waves, 0, SIDE)
            real = x_real * e_real - x_imaginary * e_imaginary
            imaginary = x_imaginary * e_real + x_real * e_imaginary
            change = _inverse(real, imaginary, waves, cells + N // 4) / (N * N)
            old = tl.load(recent + taps * DEPTH + c, inside, 0.0)
            tl.store(out + taps * DEPTH + c, (old + change) * box, inside)
    else:
        copy(recent, out, SIZE)
        tl.store(responses + row * 2 + tl.arange(0, 2), 0.0)


def _trained(
    frames: Frames, regions: Tensor, *rows: Tensor, grid: Grid, rounds: int
) -> tuple[Tensor, Tensor]:
    """The new filters and the old ones' responses. Where the rate is 0, no pixel is read."""
    if rounds > 1:  # As for a new target: the definition, with `torch.fft` on fused features.
        return unwrap(correlation.train)(frames, regions, *rows, grid=grid, rounds=rounds)
    raw, (line, sizes) = raw_cells(frames, regions, rows[-1], grid), finishing(grid, regions)
    out = regions.new_empty(rows[0].shape), regions.new_empty(len(regions), 2)
    launch(
        _train,
        (len(raw),),
        raw,
        line,
        _waves(grid.cells, raw.device),
        *rows,
        *out,
        **sizes,
        maxnreg=_REGISTERS,
    )
    return out


respond = op(lambda _, regions, *__, grid: regions.shape[1] * region_bytes(grid))(_responses)
train = op(lambda *_, grid, rounds: (1 if rounds == 1 else 30) * region_bytes(grid))(_trained)


@triton.jit
def _offset(at, step, top):
    """Where the parabola through a peak and its two neighbours `step` away has its top."""
    before, after = tl.load(at - step), tl.load(at + step)
    return (after - before) / (2 * tl.maximum(2 * top - before - after, 1e-12))


@triton.jit(do_not_specialize=["count"])
def _peaks(responses, count, out, SIDE: tl.constexpr, BLOCK: tl.constexpr):
    row = program()
    AREA: tl.constexpr = SIDE * SIDE
    maps, index = responses + row * AREA, tl.arange(0, BLOCK)
    inner = index < (SIDE - 2) * (SIDE - 2)
    cells = tl.where(inner, index // (SIDE - 2) * SIDE + index % (SIDE - 2), 0) + SIDE + 1
    tops = tl.where(inner, tl.load(maps + cells), 0.0)
    for near in range(9):
        beside = tl.load(maps + cells + (near // 3 - 1) * SIDE + near % 3 - 1)
        tops = tl.where(tops >= beside, tops, 0.0)
    for k in range(count):
        top = tl.max(tops, 0)
        cell = tl.min(tl.where(tops == top, cells, AREA - SIDE - 2), 0)
        tops = tl.where(cells == cell, 0.0, tops)
        x = cell % SIDE + _offset(maps + cell, 1, top) - SIDE // 2
        y = cell // SIDE + _offset(maps + cell, SIDE, top) - SIDE // 2
        tl.store(out + (row * count + k) * 2, tl.where(top > 0, x, 0.0))
        tl.store(out + (row * count + k) * 2 + 1, tl.where(top > 0, y, 0.0))


def peaks(responses: Tensor, *, count: int) -> Tensor:
    """Responses [T, K, n, n] -> peaks [T, K, count, 2], best first."""
    targets, n, side, _ = responses.shape
    out, block = responses.new_empty(targets, n, count, 2), triton.next_power_of_2((side - 2) ** 2)
    launch(_peaks, (targets * n,), responses, count, out, SIDE=side, BLOCK=block)
    return out
