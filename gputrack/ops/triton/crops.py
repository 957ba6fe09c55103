# mypy: allow-untyped-defs
"""Crops straight from the pixels."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.crops import filled
from gputrack.ops.frames import Frames
from gputrack.ops.triton.patches import area_means
from gputrack.ops.triton.runtime import launch, load_box, load_picture, program

_BLOCK = tl.constexpr(128)


@triton.jit
def _crops(memory, layouts, regions, out, SIDE: tl.constexpr):
    row = program()
    picture, region = load_picture(memory, layouts, row), load_box(regions, row)
    index = tl.program_id(1) * _BLOCK + tl.arange(0, _BLOCK)
    red, green, blue = area_means(picture, region, index % SIDE, index // SIDE, SIDE)
    at = out + row * 3 * SIDE * SIDE + index
    tl.store(at, red, index < SIDE * SIDE)
    tl.store(at + SIDE * SIDE, green, index < SIDE * SIDE)
    tl.store(at + 2 * SIDE * SIDE, blue, index < SIDE * SIDE)


def crops(frames: Frames, regions: Tensor, colors: Tensor, *, side: int) -> Tensor:
    out = regions.new_empty(len(regions), 3, side, side)
    launch(_crops, (len(out), triton.cdiv(side**2, _BLOCK.value)), frames, regions, out, SIDE=side)
    return filled(out, frames, regions, colors)
