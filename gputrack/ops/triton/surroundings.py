# mypy: allow-untyped-defs
"""The share of a box's colours that belongs to its target: one program for each box."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.surroundings import RARE
from gputrack.ops.triton.runtime import load_box, load_picture, program
from gputrack.ops.triton.sampling import BLOCK, for_boxes, sample


@triton.jit(do_not_specialize=["n"])
def _belonging(
    memory,
    layouts,
    boxes,
    n,
    points,
    colors,
    active,
    rare,
    out,
    SIZE: tl.constexpr,
    HOW: tl.constexpr,
):
    row = program()
    picture, box = load_picture(memory, layouts, row // n), load_box(boxes, row)
    pair = colors + row // n * 2 * SIZE
    shares, total = tl.full((BLOCK,), 0.0, tl.float32), tl.full((BLOCK,), 0.0, tl.float32)
    if active is None or tl.load(active + row // n):
        for start in range(0, HOW[0], BLOCK):
            bins, weight, _u, _v = sample(picture, box, points, start + tl.arange(0, BLOCK), HOW)
            own = tl.load(pair + bins)
            shares += own / (own + tl.load(pair + SIZE + bins) + rare) * weight
            total += weight
    tl.store(out + row, tl.sum(shares, 0) / tl.maximum(tl.sum(total, 0), 1e-12))


def belonging(
    frames: Frames,
    boxes: Tensor,
    colors: Tensor,
    active: Tensor | None = None,
    *,
    sampling: Sampling,
) -> Tensor:
    """Boxes [T, N, 4] and histograms [T, 2, bins] -> [T, N]."""
    out = boxes.new_empty(boxes.shape[:2])
    for_boxes(_belonging, frames, boxes, sampling, colors, active, RARE, out)
    return out
