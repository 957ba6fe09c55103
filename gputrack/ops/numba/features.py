"""From the frame's bytes to tapered cells, a column at a time.

Gradients and orientations have 16 samples of a column in a vector. They are pooled across, and
transposed so that a vector holds the 16 channels, which are then pooled down.
"""

from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.features import CEILING, FLOOR, MIXING, ORIENTATIONS, Grid, fade, shares
from gputrack.ops.frames import Frames
from gputrack.ops.numba.patches import cut, padded
from gputrack.ops.numba.runtime import helper, inlined, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    fill,
    if_above,
    larger,
    load,
    point,
    root,
    row_of,
    scratch,
    smaller,
    store,
)
from gputrack.ops.numba.tiles import TILE, row_sums, transpose

f32 = np.float32
# Where the parts of `tables` begin, after the rows of `MIXING`.
_SIZES, _FAR, _NEAR, _MIDDLE, _IS_HOG, _MOST, _TAPER = (row * LANES for row in range(6, 13))
# The floats from one column of energies to the next: 32 cells at most, and a border.
_LINE = 3 * LANES


@cache
def tables(grid: Grid) -> np.ndarray:
    """Return all that `describe` needs to know of a grid, as one array."""
    (far, *_), (near, middle, *_), _ = shares(grid.cell)
    middle, hog, mean = middle * (grid.cell - 2), np.arange(LANES) < ORIENTATIONS, grid.cell**-2
    sizes = np.resize([grid.cells, grid.cell, near / far, middle / far], LANES)
    # What a sample counts for, down a cell: from just outside, on its edge, and in its middle.
    pairs = (far, 0), (near, mean), (middle, mean * (grid.cell - 2))
    down = [np.where(hog, share * far, color) for share, color in pairs]
    rows: Any = *MIXING, sizes, *down, hog, np.where(hog, CEILING, np.inf), fade(grid)
    return np.concatenate(rows).astype(f32)


@inlined
def cells_of(table: Floats) -> int:
    """The cells along each side of the grid."""
    return int(table[_SIZES])


@helper
def room_for(table: Floats) -> int:
    """The floats that `describe` needs to work in."""
    n = cells_of(table)
    pitch = padded(n * int(table[_SIZES + 1]) + 2)
    return 3 * pitch * pitch + 2 * (pitch + LANES) * LANES + 2 * (n + 2) * _LINE + 3 * TILE


@helper
def _gradient(rgb: Floats, pitch: int, plane: int, reach: Any) -> tuple[Any, Any, Any]:
    """The strongest gradient of the three colours: its x, its y, and `reach` times its length."""
    best_x, best_y, best = fill(0), fill(0), fill(-1)
    for c in range(3):
        at = c * plane
        across = load(rgb, at + pitch) - load(rgb, at - pitch)
        down = load(rgb, at + 1) - load(rgb, at - 1)
        strength = across * across + down * down
        best_x = if_above(strength, best, across, best_x)
        best_y = if_above(strength, best, down, best_y)
        best = larger(strength, best)
    return best_x, best_y, root(best) * reach


@inlined
def _direction(gradient: tuple[Any, Any, Any], cos: Any, sin: Any) -> Any:
    return larger(gradient[0] * cos + (gradient[1] * sin + gradient[2]), 0)


@inlined
def _orient(
    inner: Any, last: Any, beyond: Any, table: Floats, odd: bool, carry: Floats, tile: Floats
) -> None:
    near, middle = fill(table[_SIZES + 2]), fill(table[_SIZES + 3])
    for k in range(ORIENTATIONS):
        cos, sin = fill(table[k]), fill(table[LANES + k])
        a, b = _direction(last, cos, sin), _direction(beyond, cos, sin)
        value = load(carry, k * LANES) + (a * near + b)
        if odd:
            value += _direction(inner, cos, sin) * middle
        store(tile, k * LANES, value)
        store(carry, k * LANES, b * near + a)


@helper
def _pool_across(
    rgb: Floats, table: Floats, i: int, carried: Floats, tile: Floats, line: Floats
) -> None:
    """Fill `line` [side, 16] with the channels of column `i` of cells, for each row of samples.

    A cell shares its last column with the next cell, and that cell's first with itself. What the
    two give to the next cell is `carried` to the next call. So the first call is for column -1.
    """
    n, cell = cells_of(table), int(table[_SIZES + 1])
    side, pitch, reach = n * cell, padded(n * cell + 2), fill(table[2 * LANES])
    plane = (side + 2) * pitch
    for wanted in range(0, side, LANES):
        y = min(wanted, side - LANES)
        at = (i * cell + 1) * pitch + y + 1
        inner = last = beyond = (fill(0), fill(0), fill(0))
        if i >= 0:
            last = _gradient(point(rgb, at + (cell - 1) * pitch), pitch, plane, reach)
            if cell == 3:
                inner = _gradient(point(rgb, at + pitch), pitch, plane, reach)
        if i < n - 1:
            beyond = _gradient(point(rgb, at + cell * pitch), pitch, plane, reach)
        carry = point(carried, wanted * LANES)
        # Each branch inlines the loop without its test, and LLVM then unrolls it.
        if cell == 3:
            _orient(inner, last, beyond, table, True, carry, tile)
        else:
            _orient(inner, last, beyond, table, False, carry, tile)
        if i >= 0:
            red = green = blue = fill(0)
            for x in range(at, at + cell * pitch, pitch):
                red += load(rgb, x)
                green += load(rgb, x + plane)
                blue += load(rgb, x + 2 * plane)
            for k in range(ORIENTATIONS, LANES):
                value = red * table[3 * LANES + k] + green * table[4 * LANES + k]
                store(tile, k * LANES, value + blue * table[5 * LANES + k])
            transpose(tile, LANES, point(line, y * LANES), LANES)


@helper
def _pool_down(
    line: Floats, table: Floats, squares: Floats, energy: Floats, out: Floats, down: int
) -> None:
    """`line` [side, 16] -> a column of cells `down` apart, and their `energy` [n + 2]."""
    n, step = cells_of(table), int(table[_SIZES + 1]) * LANES
    far, near, middle = load(table, _FAR), load(table, _NEAR), load(table, _MIDDLE)
    is_hog = load(table, _IS_HOG)
    for j in range(n):
        at = j * step
        value = (load(line, at - LANES) + load(line, at + step)) * far
        value += (load(line, at) + load(line, at + step - LANES)) * near
        value += load(line, at + LANES) * middle
        store(out, j * down, value)
        store(squares, j * LANES, value * value * is_hog)
    for j in range(0, n, LANES):
        store(energy, j + 1, row_sums(point(squares, j * LANES)))
    energy[0], energy[n + 1] = energy[1], energy[n]


@helper
def _normalise(
    energies: Floats, gains: Floats, table: Floats, out: Floats, across: int, down: int
) -> None:
    """Divide by the energy around each cell, take the mean away, and taper."""
    n, mean = cells_of(table), fill(0)
    for i in range(n):
        before, after = max(i - 1, 0) * _LINE, min(i + 1, n - 1) * _LINE
        for j in range(0, n, LANES):
            around = fill(0)
            for k in range(j, j + 3):
                row = load(energies, before + k) + load(energies, after + k)
                around += (row + load(energies, i * _LINE + k) * 2) * (2 if k == j + 1 else 1)
            store(gains, i * _LINE + j, 1 / root(around * (1 / 16) + FLOOR**2))
    is_hog, most = load(table, _IS_HOG), load(table, _MOST)
    for i in range(n):
        column = fill(0)
        for j in range(n):
            at, gain = i * across + j * down, is_hog * gains[i * _LINE + j] + (1 - is_hog)
            value = smaller(load(out, at) * gain, most)
            store(out, at, value)
            column += value
        mean += column
    mean *= 1 / (n * n)
    for i in range(n):
        taper = fill(table[_TAPER + i])
        for j in range(n):
            at = i * across + j * down
            store(out, at, (load(out, at) - mean) * (taper * table[_TAPER + j]))


@helper
def describe(
    layout: Any, region: Floats, table: Floats, room: Floats, out: Floats, across: int, down: int
) -> None:
    """Write one region's features to `out`, where cell x, y is at x * across + y * down."""
    n = cells_of(table)
    side = n * int(table[_SIZES + 1])
    x1, y1, x2, y2 = region[0], region[1], region[2], region[3]
    wide, tall, pitch = (x2 - x1) / f32(side), (y2 - y1) / f32(side), padded(side + 2)
    cut(layout, x1 - wide, y1 - tall, x2 + wide, y2 + tall, side + 2, room)
    carried, size = point(room, 3 * pitch * pitch), (pitch + LANES) * LANES
    line, tile = point(carried, size + LANES), point(carried, 2 * size)
    squares, energies = point(tile, TILE), point(tile, 3 * TILE)
    clear(carried, 2 * size + 3 * TILE + n * _LINE)
    for i in range(-1, n):
        _pool_across(room, table, i, carried, tile, line)
        if i >= 0:
            energy = point(energies, i * _LINE)
            _pool_down(line, table, squares, energy, point(out, i * across), down)
    _normalise(energies, point(energies, (n + 2) * _LINE), table, out, across, down)


@kernel
def _features(
    layouts: np.ndarray,
    regions: np.ndarray,
    active: np.ndarray,
    tables: np.ndarray,
    out: np.ndarray,
) -> None:
    table = point(tables, 0)
    room, n = scratch(room_for(table)), cells_of(table)
    for t in prange(len(out)):
        if active[t]:
            layout = row_of(layouts, t // (len(out) // len(layouts)))
            describe(
                layout, row_of(regions, t), table, point(room, 0), row_of(out, t), LANES, n * LANES
            )
        else:
            clear(row_of(out, t), n * n * LANES)


def features(frames: Frames, regions: Tensor, active: Tensor, *, grid: Grid) -> Tensor:
    out = regions.new_empty(*regions.shape[:2], grid.cells, grid.cells, LANES)
    _features(frames, regions.flatten(0, 1), active.flatten(), tables(grid), out.flatten(0, 1))
    return out
