# mypy: allow-untyped-defs
"""Window features in three kernels: the patch, its cells, and their normalisation."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.features import CEILING, CHANNELS, FLOOR, MIXING, ORIENTATIONS, Grid, fade
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import constant
from gputrack.ops.triton.patches import bordered_patches
from gputrack.ops.triton.runtime import launch, program

_CHANNELS, _ORIENTATIONS = tl.constexpr(CHANNELS), tl.constexpr(ORIENTATIONS)
_FLOOR, _CEILING = tl.constexpr(FLOOR), tl.constexpr(CEILING)
_BLOCK = tl.constexpr(128)


@triton.jit
def _mixed(mixing, first, second, third):
    """Three values for each cell, times three rows of `MIXING` -> [cells, channels]."""
    at = mixing + tl.arange(0, _CHANNELS)[None, :]
    mixed = first[:, None] * tl.load(at) + second[:, None] * tl.load(at + _CHANNELS)
    return mixed + third[:, None] * tl.load(at + 2 * _CHANNELS)


@triton.jit
def _gradient(at, PITCH: tl.constexpr):
    """The x, y and length of the steepest colour channel's gradient; the first wins a tie."""
    best = tl.full(at.shape, -1.0, tl.float32)
    x, y = best, best
    for _ in tl.static_range(3):
        across, down = tl.load(at + 1) - tl.load(at - 1), tl.load(at + PITCH) - tl.load(at - PITCH)
        steep = across * across + down * down
        x, y = tl.where(steep > best, across, x), tl.where(steep > best, down, y)
        best = tl.maximum(best, steep)
        at += PITCH * PITCH
    return x, y, tl.sqrt(best)


@triton.jit
def _share(offset, place, CELLS: tl.constexpr, CELL: tl.constexpr):
    """The sample `offset` from a cell's first: its index in the patch, and what it gives."""
    index = place * CELL + offset
    near = tl.minimum(tl.maximum(index, 0), CELLS * CELL - 1)
    share = (1 - tl.abs((offset + 0.5) / CELL - 0.5)) / CELL
    return near + 1, tl.where(near == index, share, 0.0)


@triton.jit
def _cells(patches, active, mixing, out, energies, CELLS: tl.constexpr, CELL: tl.constexpr):
    row = program()
    if tl.load(active + row):
        PITCH: tl.constexpr = CELLS * CELL + 2
        patch = patches + row * 3 * PITCH * PITCH
        index = tl.program_id(1) * _BLOCK + tl.arange(0, _BLOCK)
        directions = tl.full((_BLOCK, _CHANNELS), 0.0, tl.float32)
        red = tl.full((_BLOCK,), 0.0, tl.float32)
        green, blue = red, red
        for j in range(-(CELL // 2), CELL + CELL // 2):
            y, tall = _share(j, index // CELLS, CELLS, CELL)
            for i in range(-(CELL // 2), CELL + CELL // 2):
                x, wide = _share(i, index % CELLS, CELLS, CELL)
                at, share = patch + y * PITCH + x, tall * wide
                across, down, length = _gradient(at, PITCH)
                mixed = _mixed(mixing, across * share, down * share, length * share)
                directions += tl.maximum(mixed, 0.0)
                own = tl.where((i >= 0) & (i < CELL) & (j >= 0) & (j < CELL), 1 / CELL**2, 0.0)
                red += tl.load(at) * own
                green += tl.load(at + PITCH * PITCH) * own
                blue += tl.load(at + 2 * PITCH * PITCH) * own
        cell, real = row * CELLS * CELLS + index, index < CELLS * CELLS
        tl.store(energies + cell, tl.sum(directions * directions, 1), real)
        values = directions + _mixed(mixing + 3 * _CHANNELS, red, green, blue)
        tl.store(out + cell[:, None] * _CHANNELS + tl.arange(0, _CHANNELS), values, real[:, None])


@triton.jit
def _normalised(cells, energies, index, mask, CELLS: tl.constexpr):
    """[block, channels], with the directions divided by the energy around; 0 where masked."""
    energy = tl.full(index.shape, 0.0, tl.float32)
    for j in tl.static_range(-1, 2):
        y = tl.minimum(tl.maximum(index // CELLS + j, 0), CELLS - 1)
        for i in tl.static_range(-1, 2):
            x = tl.minimum(tl.maximum(index % CELLS + i, 0), CELLS - 1)
            energy += tl.load(energies + y * CELLS + x, mask, 0.0) * ((2 - i * i) * (2 - j * j))
    channel = tl.arange(0, _CHANNELS)[None, :]
    values = tl.load(cells + index[:, None] * _CHANNELS + channel, mask[:, None], 0.0)
    scaled = values * tl.rsqrt(energy / 16 + _FLOOR * _FLOOR)[:, None]
    return tl.where(channel < _ORIENTATIONS, tl.minimum(scaled, _CEILING), values)


@triton.jit
def _finish(cells, energies, active, line, out, CELLS: tl.constexpr):
    row = program()
    AREA: tl.constexpr = CELLS * CELLS
    cells, energies = cells + row * AREA * _CHANNELS, energies + row * AREA
    wanted = tl.load(active + row)
    total = tl.full((_BLOCK, _CHANNELS), 0.0, tl.float32)
    for start in range(0, AREA, _BLOCK):
        index = start + tl.arange(0, _BLOCK)
        total += _normalised(cells, energies, index, wanted & (index < AREA), CELLS)
    mean = tl.sum(total, 0)[None, :] / AREA
    for start in range(0, AREA, _BLOCK):
        index = start + tl.arange(0, _BLOCK)
        values = _normalised(cells, energies, index, wanted & (index < AREA), CELLS) - mean
        weight = tl.load(line + index // CELLS % CELLS) * tl.load(line + index % CELLS)
        at = out + (row * AREA + index[:, None]) * _CHANNELS + tl.arange(0, _CHANNELS)
        tl.store(at, values * weight[:, None], index[:, None] < AREA)


def region_bytes(grid: Grid) -> int:
    """The temporaries and the result of one region."""
    return 4 * (3 * (grid.side + 2) ** 2 + (2 * CHANNELS + 1) * grid.cells**2)


def _features(frames: Frames, regions: Tensor, active: Tensor, *, grid: Grid) -> Tensor:
    """Regions [T, K, 4] -> [T, K, cells, cells, 16]. A region that is not active reads nothing."""
    rows, shape = active.numel(), (*active.shape, grid.cells, grid.cells)
    patches = bordered_patches(frames, regions, active, grid.side)
    cells, energies = regions.new_empty(*shape, CHANNELS), regions.new_empty(shape)
    mixing, line = constant(MIXING, regions.device), constant(fade(grid), regions.device)
    blocks = (rows, triton.cdiv(grid.cells**2, _BLOCK.value))
    launch(
        _cells, blocks, patches, active, mixing, cells, energies, CELLS=grid.cells, CELL=grid.cell
    )
    out = cells.new_empty(cells.shape)
    launch(_finish, (rows,), cells, energies, active, line, out, CELLS=grid.cells)
    return out


features = op(lambda frames, regions, _, *, grid: regions.shape[1] * region_bytes(grid))(_features)
