# mypy: allow-untyped-defs
"""Area-averaged patches, read straight from the pixels: no table of the whole frame is built."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.triton.runtime import color_at, launch, load_box, load_picture, program

_BLOCK = 128


@triton.jit
def _footprints(first, last, limit, index, SIDE: tl.constexpr):
    """Along one axis: each sample's first pixel and its start within it, and their one width."""
    margin = tl.div_rn(last - first, SIDE - 2.0)
    # float32 would misplace an edge by a part in 4,000 of a pixel on the right of a 4K frame.
    first, last = (first - margin).to(tl.float64), (last + margin).to(tl.float64)
    step = (last - first) * tl.full((), 1 / SIDE, tl.float64)
    width = tl.minimum(tl.where(step > 1, step, 1.0), limit)
    low = first + (index + 0.5) * step - width * 0.5
    low = tl.minimum(tl.where(low > 0, low, 0.0), limit - width)
    whole = low.to(tl.int32)
    return whole, (low - whole).to(tl.float32), width.to(tl.float32)


@triton.jit
def _covered(part, width, pixel):
    return tl.maximum(tl.minimum(part + width, pixel + 1.0) - tl.maximum(part, pixel + 0.0), 0.0)


@triton.jit(do_not_specialize=["n"])
def _patches(memory, layouts, regions, n, active, out, SIDE: tl.constexpr, BLOCK: tl.constexpr):
    row = program()
    if tl.load(active + row):
        picture = load_picture(memory, layouts, row // n)
        x1, y1, x2, y2 = load_box(regions, row)
        index = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
        x, part_x, width = _footprints(x1, x2, picture[2], index % SIDE, SIDE)
        y, part_y, height = _footprints(y1, y2, picture[1], index // SIDE, SIDE)
        reds = tl.full((BLOCK,), 0.0, tl.float32)
        greens, blues = reds, reds
        for j in range(tl.ceil(height).to(tl.int32) + 1):
            tall = _covered(part_y, height, j)
            for i in range(tl.ceil(width).to(tl.int32) + 1):
                red, green, blue = color_at(picture, x + i, y + j)
                area = tall * _covered(part_x, width, i)
                reds, greens, blues = reds + red * area, greens + green * area, blues + blue * area
        at, scale = out + row * 3 * SIDE * SIDE + index, 1 / (255 * width * height)
        tl.store(at, reds * scale, index < SIDE * SIDE)
        tl.store(at + SIDE * SIDE, greens * scale, index < SIDE * SIDE)
        tl.store(at + 2 * SIDE * SIDE, blues * scale, index < SIDE * SIDE)


def bordered_patches(frames: Frames, regions: Tensor, active: Tensor, side: int) -> Tensor:
    """Regions [T, K, 4] -> [T * K, 3, side + 2, side + 2]: `patches` with one more sample around.

    Rows that are not `active` [T, K] are left unwritten.
    """
    out = regions.new_empty(active.numel(), 3, side + 2, side + 2)
    grid = (len(out), triton.cdiv((side + 2) ** 2, _BLOCK))
    launch(
        _patches, grid, frames, regions, regions.shape[1], active, out, SIDE=side + 2, BLOCK=_BLOCK
    )
    return out
