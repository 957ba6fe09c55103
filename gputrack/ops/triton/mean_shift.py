# mypy: allow-untyped-defs
"""All of a box's mean shift iterations in one program, which stops when the box does."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import mean_shift as definitions
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.triton.runtime import load_box, load_picture, program
from gputrack.ops.triton.sampling import BLOCK, for_boxes, pairwise, ratios


@triton.jit(do_not_specialize=["n", "iterations"])
def _mean_shift(
    memory, layouts, boxes, n, points, models, iterations, least, out, steps,
    SIZE: tl.constexpr, HOW: tl.constexpr,
):  # fmt: skip
    row = program()
    picture, model = load_picture(memory, layouts, row // n), models + row // n * SIZE
    x1, y1, x2, y2 = load_box(boxes, row)
    half_x, half_y = (x2 - x1) * 0.5, (y2 - y1) * 0.5
    taken = tl.full((), 0, tl.int32)
    moving = taken < iterations
    while moving:
        mass = tl.full((BLOCK,), 0.0, tl.float32)
        right, down = mass, mass
        for start in range(0, HOW[0], BLOCK):
            ratio, _w, u, v, _total = ratios(picture, (x1, y1, x2, y2), points, model, start, HOW)
            mass, right, down = mass + ratio, right + ratio * u, down + ratio * v
        total = tl.maximum(tl.sum(mass, 0), 1e-12)
        x, y = tl.sum(right, 0) / total * half_x, tl.sum(down, 0) / total * half_y  # (13)
        x1, y1, x2, y2 = x1 + x, y1 + y, x2 + x, y2 + y
        taken += 1
        moving = (taken < iterations) & (x * x + y * y >= least)
    tl.store(out + row * 4, x1)
    tl.store(out + row * 4 + 1, y1)
    tl.store(out + row * 4 + 2, x2)
    tl.store(out + row * 4 + 3, y2)
    tl.store(steps + row, taken)


@pairwise(definitions.mean_shift)
def mean_shift(
    frames: Frames,
    boxes: Tensor,
    model: Tensor,
    *,
    sampling: Sampling,
    iterations: int,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """Boxes [T, N, 4] and models [T, bins] -> boxes [T, N, 4] and steps int64 [T, N]."""
    out, steps = boxes.new_empty(boxes.shape), boxes.new_empty(boxes.shape[:2], dtype=torch.int64)
    least = float(tolerance) ** 2
    for_boxes(_mean_shift, frames, boxes, sampling, model, iterations, least, out, steps)
    return out, steps
