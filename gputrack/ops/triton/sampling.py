# mypy: allow-untyped-defs
"""A box's sample points inside a kernel: their bins, their weights, and their bins' totals.

A histogram is never built. Each point compares its bin with every other point's, which costs the
same for any number of bins and needs no atomics, so that sums repeat exactly.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import dispatch
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, grid
from gputrack.ops.triton.runtime import code, launch, pixels

# One point a thread. With fewer points than threads, the compiler repeats the reads in each thread.
BLOCK = tl.constexpr(64)
# Comparing all pairs grows with the square of the points, and a scatter only with their number.
LARGEST_SIDE = 64
_RGB, _HSV = tl.constexpr(code("rgb")), tl.constexpr(code("hsv"))
_EPANECHNIKOV, _DIAGONAL = tl.constexpr(code("epanechnikov")), tl.constexpr(code("diagonal"))


def pairwise(definition: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Mark a twin that compares all pairs of points; larger grids go to its `definition`."""

    def mark(twin: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(twin)
        def run(*rows: Any, sampling: Sampling, **shared: Any) -> Any:
            if sampling.side <= LARGEST_SIDE:
                return twin(*rows, sampling=sampling, **shared)
            with dispatch.using("torch", dispatch.memory_budget()):
                return definition(*rows, sampling=sampling, **shared)

        return run

    return mark


def for_boxes(
    kernel: Any,
    frames: Frames,
    boxes: Tensor,
    sampling: Sampling,
    *rest: Any,
    together: bool = False,
) -> None:
    """Run one program for each of the boxes [T, N, 4], or for each target's `together`."""
    points = grid(sampling.region, sampling.side, boxes.device)
    launch(
        kernel,
        (boxes.shape[0] * (1 if together else boxes.shape[1]),),
        *(frames, boxes, boxes.shape[1], points, *rest),
        SIZE=sampling.size,
        HOW=(points.shape[1], sampling.space, *sampling.bins, sampling.kernel),
        num_warps=BLOCK.value // 32,
    )


@triton.jit
def _color_bins(red, green, blue, SPACE: tl.constexpr, A, B, C):
    if SPACE == _RGB:
        first, second, third = (red * A) >> 8, (green * B) >> 8, (blue * C) >> 8
    elif SPACE == _HSV:
        top = tl.maximum(tl.maximum(red, green), blue)
        span = top - tl.minimum(tl.minimum(red, green), blue)
        others = tl.where(top == green, blue - red + 2 * span, red - green + 4 * span)
        turn = 6 * tl.maximum(span, 1)
        hue = tl.where(top == red, green - blue, others)
        first = tl.where(hue < 0, hue + turn, hue) * A // turn
        second = tl.minimum(span * B // tl.maximum(top, 1), B - 1)
        third = (top * C) >> 8
    else:
        total = red + green + blue + 3
        first, second, third = (red + 1) * A // total, (green + 1) * B // total, 0
    return (first * B + second) * C + third


@triton.jit
def sample(picture, box, points, index, HOW: tl.constexpr):
    """The bin, weight, u and v of the points at `index`. Past the last one, the weight is 0."""
    x1, y1, x2, y2 = box
    real = index < HOW[0]
    u, v = tl.load(points + index, real, 0.0), tl.load(points + HOW[0] + index, real, 0.0)
    half_x, half_y = (x2 - x1) * 0.5, (y2 - y1) * 0.5
    red, green, blue, inside = pixels(picture, x1 + half_x + half_x * u, y1 + half_y + half_y * v)
    weight = (inside & real).to(tl.float32)
    if HOW[5] == _EPANECHNIKOV:
        weight *= tl.maximum(1 - u * u - v * v, 0.0)
    elif HOW[5] == _DIAGONAL:
        share = half_x * half_x / tl.maximum(half_x * half_x + half_y * half_y, 1e-12)
        weight *= tl.maximum(1 - share * u * u - (1 - share) * v * v, 0.0)
    return _color_bins(red, green, blue, HOW[1], HOW[2], HOW[3], HOW[4]), weight, u, v


@triton.jit
def block_totals(picture, box, points, start, HOW: tl.constexpr):
    """`sample` the block of points from `start`; add the box's weight in their bins, and in all."""
    bins, weight, u, v = sample(picture, box, points, start + tl.arange(0, BLOCK), HOW)
    found, total = tl.full((BLOCK,), 0.0, tl.float32), tl.full((BLOCK,), 0.0, tl.float32)
    for first in range(0, HOW[0], BLOCK):
        others, share, _u, _v = sample(picture, box, points, first + tl.arange(0, BLOCK), HOW)
        found += tl.sum(tl.where(others[:, None] == bins[None, :], share[:, None], 0.0), 0)
        total += share
    return bins, weight, u, v, found, tl.maximum(tl.sum(total, 0), 1e-12)


@triton.jit
def ratios(picture, box, points, model, start, HOW: tl.constexpr):
    """Comaniciu's (10) for a block of points, then their weights, u and v, and the box's total."""
    bins, weight, u, v, found, total = block_totals(picture, box, points, start, HOW)
    ratio = tl.sqrt(tl.load(model + bins) / tl.maximum(found, 1e-30))
    return tl.where(weight > 0, ratio, 0.0), weight, u, v, total
