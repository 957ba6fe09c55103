# mypy: allow-untyped-defs
"""Launch a kernel on tensors and frames, and read pixels inside one."""

from contextlib import nullcontext
from typing import Any
from zlib import crc32

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.frames import Frames


def code(name: str) -> int:
    """The number that stands for `name` in a tuple of constants, where Triton 3.4 takes no text."""
    return crc32(name.encode()) >> 1


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Run `kernel` on its tensors' device and that device's current stream.

    `Frames` become two arguments, bytes and layouts. Outputs must be contiguous already.
    """
    if 0 in grid:
        return
    for name, value in constants.items():
        if isinstance(value, tuple):
            constants[name] = tuple(code(v) if isinstance(v, str) else v for v in value)
    flat = [part for a in arguments for part in (a._in_place if isinstance(a, Frames) else (a,))]
    flat = [part.contiguous() if isinstance(part, Tensor) else part for part in flat]
    with torch.cuda.device(flat[0].device) if flat[0].is_cuda else nullcontext():
        # A fused multiply-add rounds once, and could move a point into the next pixel.
        # Without a stated limit, the assembler spills to reach a round number of registers.
        kernel[grid](*flat, **({"maxnreg": 128} | constants), enable_fp_fusion=False)


@triton.jit
def program():
    """The first grid index in 64 bits, so that no offset made from it overflows."""
    return tl.program_id(0).to(tl.int64)


@triton.jit
def load_box(boxes, row):
    at = boxes + row * 4
    return tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)


@triton.jit
def load_picture(memory, layouts, target):
    """A target's `Picture.layout`, with its start as an address. The strides stay in 64 bits."""
    at = layouts + target * 6
    height, width = tl.load(at + 1).to(tl.int32), tl.load(at + 2).to(tl.int32)
    return memory + tl.load(at), height, width, tl.load(at + 3), tl.load(at + 4), tl.load(at + 5)


@triton.jit
def color_at(picture, x, y):
    """Red, green and blue as int32, at whole x and y; past the far border, the last pixel."""
    start, height, width, row, column, channel = picture
    at = start + tl.minimum(y, height - 1) * row + tl.minimum(x, width - 1) * column
    red, green, blue = tl.load(at), tl.load(at + channel), tl.load(at + 2 * channel)
    return red.to(tl.int32), green.to(tl.int32), blue.to(tl.int32)


@triton.jit
def pixels(picture, x, y):
    """`Frames.pixels`: red, green, blue and presence. Any x and y are safe, even NaN."""
    inside = (x >= 0) & (x < picture[2]) & (y >= 0) & (y < picture[1])
    near_x = tl.minimum(tl.where(x >= 0, x, 0.0), picture[2]).to(tl.int32)
    near_y = tl.minimum(tl.where(y >= 0, y, 0.0), picture[1]).to(tl.int32)
    red, green, blue = color_at(picture, near_x, near_y)
    return red, green, blue, inside
