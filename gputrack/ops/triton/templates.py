# mypy: allow-untyped-defs
"""Templates: one program a target, which finishes its views' features as it reads them."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import templates as definition
from gputrack.ops.dispatch import op
from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.triton.features import (
    DEPTH,
    channel,
    copy,
    finishing,
    places,
    raw_cells,
    region_bytes,
    window,
)
from gputrack.ops.triton.runtime import launch, program

_LEAST_NORM, _DAMPING = tl.constexpr(definition.LEAST_NORM), tl.constexpr(definition.DAMPING)


@triton.jit
def _unit(view, N: tl.constexpr, SIDE: tl.constexpr):
    """Scale a `window` so that its features have unit length."""
    squares = tl.full((SIDE, SIDE), 0.0, tl.float32)
    for c in range(DEPTH):
        values = channel(view, c, N, SIDE)
        squares += values * values
    return view[0], view[1], view[2] / tl.maximum(tl.sqrt(tl.sum(squares)), _LEAST_NORM)


@triton.jit
def _align(raw, line, templates, out, N: tl.constexpr, SIDE: tl.constexpr):
    row = program()
    SIZE: tl.constexpr = N * N * DEPTH
    view = _unit(window(raw, row, line, N, SIDE), N, SIDE)
    index, real = places(N, SIDE)
    at = templates + row * 3 * SIZE + index * DEPTH
    squares = tl.full((SIDE, SIDE), 0.0, tl.float32)
    alike, by_scale, by_aspect, scales, aspects = squares, squares, squares, squares, squares
    for c in range(DEPTH):
        template = tl.load(at + c, real, 0.0)
        squares += template * template
    own = 1 / tl.maximum(tl.sqrt(tl.sum(squares)), 1e-12)
    for c in range(DEPTH):
        values, template = channel(view, c, N, SIDE), tl.load(at + c, real, 0.0) * own
        scale, aspect = tl.load(at + SIZE + c, real, 0.0), tl.load(at + 2 * SIZE + c, real, 0.0)
        alike += template * values
        by_scale, scales = by_scale + scale * (template - values), scales + scale * scale
        by_aspect, aspects = by_aspect + aspect * (template - values), aspects + aspect * aspect
    tl.store(out + row * 3, tl.sum(alike))
    tl.store(out + row * 3 + 1, tl.sum(by_scale) / (tl.sum(scales) + _DAMPING))
    tl.store(out + row * 3 + 2, tl.sum(by_aspect) / (tl.sum(aspects) + _DAMPING))


def _aligned(frames: Frames, regions: Tensor, templates: Tensor, *, grid: Grid) -> Tensor:
    """Regions [T, 4] and templates [T, 3, D] -> [T, 3]."""
    raw, (line, sizes) = raw_cells(frames, regions, None, grid), finishing(grid, regions)
    out = regions.new_empty(len(regions), 3)
    launch(_align, (len(out),), raw, line, templates, out, **sizes)
    return out


@triton.jit
def _move(old, new, at, real, seen, rate):
    value = tl.load(old + at, real, 0.0)
    tl.store(new + at, value + (seen - value) * rate, real)


@triton.jit
def _learn_template(raw, line, old, rates, new, N: tl.constexpr, SIDE: tl.constexpr):
    row = program()
    SIZE: tl.constexpr = N * N * DEPTH
    old, new, rate = old + row * 3 * SIZE, new + row * 3 * SIZE, tl.load(rates + row)
    if rate > 0:
        first = _unit(window(raw, row * 4, line, N, SIDE), N, SIDE)
        second = _unit(window(raw, row * 4 + 1, line, N, SIDE), N, SIDE)
        third = _unit(window(raw, row * 4 + 2, line, N, SIDE), N, SIDE)
        fourth = _unit(window(raw, row * 4 + 3, line, N, SIDE), N, SIDE)
        index, real = places(N, SIDE)
        for c in range(DEPTH):
            larger, wider = channel(first, c, N, SIDE), channel(second, c, N, SIDE)
            smaller, narrower = channel(third, c, N, SIDE), channel(fourth, c, N, SIDE)
            at = index * DEPTH + c
            _move(old, new, at, real, (larger + wider + smaller + narrower) * 0.25, rate)
            _move(old, new, at + SIZE, real, (larger - smaller) * 0.5, rate)
            _move(old, new, at + 2 * SIZE, real, (wider - narrower) * 0.5, rate)
    else:
        copy(old, new, 3 * SIZE)


def _learnt(
    frames: Frames, regions: Tensor, templates: Tensor, rates: Tensor, *, grid: Grid
) -> Tensor:
    """Templates [T, 3, D] -> the same, moved by `rates` [T]. Where that is 0, no pixel is read."""
    raw, (line, sizes) = raw_cells(frames, regions, rates, grid), finishing(grid, regions)
    out = templates.new_empty(templates.shape)
    launch(_learn_template, (len(out),), raw, line, templates, rates, out, **sizes)
    return out


align = op(lambda *_, grid: region_bytes(grid))(_aligned)
learn_template = op(lambda *_, grid: 4 * region_bytes(grid))(_learnt)
