# mypy: allow-untyped-defs
"""Area-averaged patches, read straight from the pixels: no table of the whole frame is built."""

import triton
import triton.language as tl

from gputrack.ops.triton.runtime import color_at


@triton.jit
def _footprints(first, last, limit, index, SIDE: tl.constexpr):
    """Along one axis: each sample's first pixel and its start within it, and their one width."""
    # float32 would misplace an edge by a part in 4,000 of a pixel on the right of a 4K frame.
    first, last = first.to(tl.float64), last.to(tl.float64)
    step = (last - first) * tl.full((), 1 / SIDE, tl.float64)
    width = tl.minimum(tl.where(step > 1, step, 1.0), limit)
    low = first + (index + 0.5) * step - width * 0.5
    low = tl.minimum(tl.where(low > 0, low, 0.0), limit - width)
    whole = low.to(tl.int32)
    return whole, (low - whole).to(tl.float32), width.to(tl.float32)


@triton.jit
def _covered(part, width, pixel):
    return tl.maximum(tl.minimum(part + width, pixel + 1.0) - tl.maximum(part, pixel + 0.0), 0.0)


@triton.jit
def area_means(picture, region, across, down, SIDE: tl.constexpr):
    """Red, green and blue in 0..1 of a patch's samples, whose indices broadcast together."""
    x1, y1, x2, y2 = region
    x, part_x, width = _footprints(x1, x2, picture[2], across, SIDE)
    y, part_y, height = _footprints(y1, y2, picture[1], down, SIDE)
    reds = tl.full((across + down).shape, 0.0, tl.float32)
    greens, blues = reds, reds
    for j in range(tl.ceil(height).to(tl.int32) + 1):
        tall = _covered(part_y, height, j)
        for i in range(tl.ceil(width).to(tl.int32) + 1):
            red, green, blue = color_at(picture, x + i, y + j)
            area = tall * _covered(part_x, width, i)
            reds, greens, blues = reds + red * area, greens + green * area, blues + blue * area
    scale = 1 / (255 * width * height)
    return reds * scale, greens * scale, blues * scale
