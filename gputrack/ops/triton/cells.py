# mypy: allow-untyped-defs
"""Each window's cells: their colours straight from the pixels, and where they lie."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.triton.patches import area_means
from gputrack.ops.triton.runtime import launch, load_box, load_picture, program

# A window is walked in blocks of one cell a thread, so no size of it runs out of registers.
BLOCK, WARPS = tl.constexpr(256), 8


@triton.jit
def block(start, N: tl.constexpr):
    """The cells from `start` on, and which of them exist. The others repeat the last one."""
    index = start + tl.arange(0, BLOCK)
    return tl.minimum(index, N * N - 1), index < N * N


@triton.jit
def spread(axes, index, real, N: tl.constexpr):
    """One target's `Layout` at the cells `index`. Those that are not `real` are not inside."""
    across, down = axes + index % N, axes + N + index // N
    beyond = tl.maximum(tl.load(across), tl.load(down))
    radius = tl.load(across + 2 * N) + tl.load(down + 2 * N)
    return beyond, radius, tl.load(across + 4 * N, real, 0.0) * tl.load(down + 4 * N)


@triton.jit
def _cell_axes(memory, layouts, boxes, windows, out, N: tl.constexpr, LINE: tl.constexpr):
    row, axis = program(), tl.program_id(1)
    x1, y1, x2, y2 = load_box(boxes, row)
    first, last = tl.load(windows + row * 4 + axis), tl.load(windows + row * 4 + axis + 2)
    index, half = tl.arange(0, LINE), tl.where(axis == 0, x2 - x1, y2 - y1) * 0.5
    places = first + (last - first) * tl.div_rn(index + 0.5, N + 0.0)
    offsets = tl.abs(places - (tl.where(axis == 0, x2, y2) - half))
    picture = load_picture(memory, layouts, row)
    inside = (places >= 0) & (places < tl.where(axis == 0, picture[2], picture[1]))
    at = out + (row * 6 + axis) * N + index
    tl.store(at, (offsets - half) / tl.sqrt((x2 - x1) * (y2 - y1)), index < N)
    tl.store(at + 2 * N, (offsets / half) * (offsets / half), index < N)
    tl.store(at + 4 * N, inside.to(tl.float32), index < N)


def cell_axes(frames: Frames, boxes: Tensor, windows: Tensor, cells: int) -> Tensor:
    """Boxes and windows [T, 4] -> [T, 3, 2, cells]."""
    out, line = boxes.new_empty(len(boxes), 3, 2, cells), triton.next_power_of_2(cells)
    launch(_cell_axes, (len(out), 2), frames, boxes, windows, out, N=cells, LINE=line, num_warps=1)
    return out


@triton.jit
def _level(value, LEVELS: tl.constexpr):
    level = ((value * 255 + 0.5) * (LEVELS / 256)).to(tl.int32)
    return tl.minimum(tl.maximum(level, 0), LEVELS - 1)


@triton.jit
def _cell_colors(
    memory, layouts, windows, active, rgb, bins, N: tl.constexpr, LEVELS: tl.constexpr
):
    row = program()
    index, real = block(tl.program_id(1) * BLOCK, N)
    red = tl.full((BLOCK,), 0.0, tl.float32)
    green, blue = red, red
    if active is None or tl.load(active + row):
        picture = load_picture(memory, layouts, row)
        red, green, blue = area_means(picture, load_box(windows, row), index % N, index // N, N)
    at = rgb + row * 3 * N * N + index
    tl.store(at, red, real)
    tl.store(at + N * N, green, real)
    tl.store(at + 2 * N * N, blue, real)
    code = (_level(red, LEVELS) * LEVELS + _level(green, LEVELS)) * LEVELS + _level(blue, LEVELS)
    tl.store(bins + row * N * N + index, code, real)


def cell_colors(
    frames: Frames, windows: Tensor, active: Tensor | None = None, *, cells: int, levels: int
) -> tuple[Tensor, Tensor]:
    """Windows [T, 4] -> RGB [T, 3, cells, cells] and bins [T, cells, cells]."""
    rgb = windows.new_empty(len(windows), 3, cells, cells)
    bins = windows.new_empty(len(windows), cells, cells, dtype=torch.int32)
    grid = len(windows), triton.cdiv(cells**2, BLOCK.value)
    launch(
        _cell_colors,
        grid,
        frames,
        windows,
        active,
        rgb,
        bins,
        N=cells,
        LEVELS=levels,
        num_warps=WARPS,
    )
    return rgb, bins
