# mypy: allow-untyped-defs
"""The peaks of responses in one kernel. The transforms stay with cuFFT, on fused features."""

from inspect import unwrap

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import correlation
from gputrack.ops.dispatch import op
from gputrack.ops.triton.features import region_bytes
from gputrack.ops.triton.runtime import launch, program


def _respond(*rows, grid):
    return unwrap(correlation.respond)(*rows, grid=grid)


def _train(*rows, grid, rounds):
    return unwrap(correlation.train)(*rows, grid=grid, rounds=rounds)


# The definitions, in chunks that suit the fused features' much smaller temporaries.
respond = op(lambda frames, regions, *_, grid: 2 * regions.shape[1] * region_bytes(grid))(_respond)
train = op(lambda *_, grid, rounds: 8 * region_bytes(grid))(_train)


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
