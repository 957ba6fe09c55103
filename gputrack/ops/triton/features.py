# mypy: allow-untyped-defs
"""Window features. One kernel takes tiles of samples from the pixels to raw cells, in registers.

Whichever kernel needs the features then finishes them as it reads them, a channel at a time.
"""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.features import CEILING, CHANNELS, FLOOR, MIXING, ORIENTATIONS, Grid, fade
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import constant
from gputrack.ops.triton.patches import area_means
from gputrack.ops.triton.runtime import launch, load_box, load_picture, program

DEPTH, _ORIENTATIONS = tl.constexpr(CHANNELS), tl.constexpr(ORIENTATIONS)
# Raw cells have a plane for each channel, and then one for the orientations' energy.
PLANES = tl.constexpr(CHANNELS + 1)
_FLOOR, _CEILING = tl.constexpr(FLOOR), tl.constexpr(CEILING)
# The samples along each side of a tile, and the least side of a matrix product.
_TILE, LEAST = tl.constexpr(32), tl.constexpr(16)


@triton.jit
def product(a, b):
    """A matrix product in full float32."""
    return tl.dot(a, b, input_precision="ieee")


@triton.jit
def _difference(values, lanes, AXIS: tl.constexpr):
    """Central differences within a tile. Its outermost samples count for no cell."""
    after = tl.broadcast_to(tl.minimum(lanes + 1, _TILE - 1), _TILE, _TILE)
    before = tl.broadcast_to(tl.maximum(lanes - 1, 0), _TILE, _TILE)
    return tl.gather(values, after, AXIS) - tl.gather(values, before, AXIS)


@triton.jit
def _steeper(values, x, y, best):
    """Keep the steeper of this colour's gradient and the best so far; the first wins a tie."""
    lanes = tl.arange(0, _TILE)
    across, down = _difference(values, lanes[None, :], 1), _difference(values, lanes[:, None], 0)
    steep = across * across + down * down
    return (
        tl.where(steep > best, across, x),
        tl.where(steep > best, down, y),
        tl.maximum(best, steep),
    )


@triton.jit
def _shares(sample, cell, CELLS: tl.constexpr, CELL: tl.constexpr, SHARED: tl.constexpr):
    """What samples give to cells along one axis: each to its own, or `SHARED` between two."""
    distance = tl.abs(2 * sample + 1 - CELL * (2 * cell + 1))
    if SHARED:
        share = tl.maximum(2 * CELL - distance, 0) * (0.5 / CELL**2)
    else:
        share = tl.where(distance < CELL, 1 / CELL, 0.0)
    return tl.where((sample >= 0) & (sample < CELLS * CELL), share, 0.0)


@triton.jit
def _pooled(values, left, top, CELLS: tl.constexpr, CELL: tl.constexpr, SHARED: tl.constexpr):
    """A tile's samples -> the cells from column `left` and row `top` on."""
    samples, cells = tl.arange(0, _TILE) - (CELL // 2 + 1), tl.arange(0, LEAST)
    down = _shares(top * CELL + samples[None, :], top + cells[:, None], CELLS, CELL, SHARED)
    across = _shares(left * CELL + samples[:, None], left + cells[None, :], CELLS, CELL, SHARED)
    return product(product(down, values), across)


@triton.jit
def _mixed(at, first, second, third):
    """Three values times one column of three rows of `MIXING`."""
    return first * tl.load(at) + second * tl.load(at + DEPTH) + third * tl.load(at + 2 * DEPTH)


@triton.jit(do_not_specialize=["n", "shared"])
def _cells(
    memory,
    layouts,
    regions,
    n,
    active,
    shared,
    mixing,
    out,
    CELLS: tl.constexpr,
    CELL: tl.constexpr,
    STEP: tl.constexpr,
):
    row = program()
    if active is None or tl.load(active + row // shared).to(tl.float32) > 0:
        SIDE: tl.constexpr = CELLS * CELL
        left, top = tl.program_id(1) * STEP, tl.program_id(2) * STEP
        x1, y1, x2, y2 = load_box(regions, row)
        wide, tall = tl.div_rn(x2 - x1, SIDE + 0.0), tl.div_rn(y2 - y1, SIDE + 0.0)
        lanes = tl.arange(0, _TILE) - CELL // 2
        red, green, blue = area_means(
            load_picture(memory, layouts, row // n),
            (x1 - wide, y1 - tall, x2 + wide, y2 + tall),
            tl.minimum(left * CELL + lanes, SIDE + 1)[None, :],
            tl.minimum(top * CELL + lanes, SIDE + 1)[:, None],
            SIDE + 2,
        )
        i, j = tl.arange(0, LEAST)[None, :], tl.arange(0, LEAST)[:, None]
        real = (i < STEP) & (j < STEP) & (left + i < CELLS) & (top + j < CELLS)
        at = out + row * PLANES * CELLS * CELLS + (top + j) * CELLS + left + i
        for c in range(_ORIENTATIONS, DEPTH):
            color = _mixed(mixing + 3 * DEPTH + c, red, green, blue)
            tl.store(at + c * CELLS * CELLS, _pooled(color, left, top, CELLS, CELL, False), real)

        x, y, best = _steeper(red, red, red, tl.full((_TILE, _TILE), -1.0, tl.float32))
        x, y, best = _steeper(green, x, y, best)
        x, y, best = _steeper(blue, x, y, best)
        length, energy = tl.sqrt(best), tl.full((LEAST, LEAST), 0.0, tl.float32)
        for c in range(_ORIENTATIONS):
            direction = tl.maximum(_mixed(mixing + c, x, y, length), 0.0)
            cells = _pooled(direction, left, top, CELLS, CELL, True)
            tl.store(at + c * CELLS * CELLS, cells, real)
            energy += cells * cells
        tl.store(at + DEPTH * CELLS * CELLS, energy, real)


def raw_cells(frames: Frames, regions: Tensor, active: Tensor | None, grid: Grid) -> Tensor:
    """Regions [T, ..., 4] -> [regions, 17, cells, cells], for `window` and `channel` to read.

    Where `active`, [T] or [T, K], is given and is not positive, nothing is read or written.
    """
    rows, step = regions.numel() // 4, (_TILE.value - 2 - grid.cell // 2 * 2) // grid.cell
    step = min(step, LEAST.value)
    out, tiles = (
        regions.new_empty(rows, PLANES.value, grid.cells, grid.cells),
        -(-grid.cells // step),
    )
    each = rows // max(len(regions), 1)
    shared = 1 if active is None or active.dim() > 1 else each
    given = frames, regions, each, active, shared, constant(MIXING, regions.device)
    sizes = {"CELLS": grid.cells, "CELL": grid.cell, "STEP": step}
    launch(_cells, (rows, tiles, tiles), *given, out, **sizes, num_warps=8)
    return out


def finishing(grid: Grid, like: Tensor) -> tuple[Tensor, dict[str, int]]:
    """The taper, and the constants of a kernel that holds a channel of `grid` in one block."""
    side = max(triton.next_power_of_2(grid.cells), LEAST.value)
    warps = 8 if side > LEAST.value else 4
    sizes = {"N": grid.cells, "SIDE": side, "num_warps": warps, "num_stages": 1}
    return constant(fade(grid), like.device), sizes


@triton.jit
def places(N: tl.constexpr, SIDE: tl.constexpr):
    """A block's cells in a plane of N x N, and which of them exist."""
    x, y = tl.arange(0, SIDE)[None, :], tl.arange(0, SIDE)[:, None]
    return y * N + x, (x < N) & (y < N)


@triton.jit
def window(raw, row, line, N: tl.constexpr, SIDE: tl.constexpr):
    """What `channel` needs of one region: its raw cells, the orientations' gain, and the taper."""
    raw += row * PLANES * N * N
    x, y = tl.arange(0, SIDE)[None, :], tl.arange(0, SIDE)[:, None]
    energy = tl.full((SIDE, SIDE), 0.0, tl.float32)
    for near in range(9):
        i, j = near % 3 - 1, near // 3 - 1
        at = tl.minimum(tl.maximum(y + j, 0), N - 1) * N + tl.minimum(tl.maximum(x + i, 0), N - 1)
        energy += tl.load(raw + DEPTH * N * N + at) * ((2 - i * i) * (2 - j * j))
    taper = tl.load(line + x, x < N, 0.0) * tl.load(line + y, y < N, 0.0)
    return raw, tl.rsqrt(energy / 16 + _FLOOR * _FLOOR), taper


@triton.jit
def channel(view, c, N: tl.constexpr, SIDE: tl.constexpr):
    """One finished channel [SIDE, SIDE] of a `window`, with zeros beyond its N x N cells."""
    raw, gain, taper = view
    index, real = places(N, SIDE)
    values = tl.load(raw + c * N * N + index, real, 0.0)
    values = tl.where(c < _ORIENTATIONS, tl.minimum(values * gain, _CEILING), values)
    return (values - tl.sum(values) / (N * N)) * taper


@triton.jit
def copy(old, new, SIZE: tl.constexpr):
    """Carry over the model of a target that does not learn."""
    for start in range(0, SIZE, 1024):
        index = start + tl.arange(0, 1024)
        tl.store(new + index, tl.load(old + index, index < SIZE), index < SIZE)


@triton.jit
def _finish(raw, active, line, out, N: tl.constexpr, SIDE: tl.constexpr):
    row = program()
    index, real = places(N, SIDE)
    at = out + (row * N * N + index) * DEPTH
    if tl.load(active + row):
        view = window(raw, row, line, N, SIDE)
        for c in range(DEPTH):
            tl.store(at + c, channel(view, c, N, SIDE), real)
    else:
        for c in range(DEPTH):
            tl.store(at + c, 0.0, real)


def region_bytes(grid: Grid) -> int:
    """The raw cells of one region."""
    return 4 * PLANES.value * grid.cells**2


def _features(frames: Frames, regions: Tensor, active: Tensor, *, grid: Grid) -> Tensor:
    """Regions [T, K, 4] -> [T, K, cells, cells, 16]. A region that is not active reads nothing."""
    raw, (line, sizes) = raw_cells(frames, regions, active, grid), finishing(grid, regions)
    out = regions.new_empty(*active.shape, grid.cells, grid.cells, CHANNELS)
    launch(_finish, (len(raw),), raw, active, line, out, **sizes)
    return out


features = op(lambda _, regions, *__, grid: 2 * regions.shape[1] * region_bytes(grid))(_features)
