"""Square and cubic grids as flat planes, which are walked in whole vectors.

A kernel's planes lie in one block of room, `pitch` floats apart. Each is padded to whole vectors
and follows a run of zeros, so that every cell's neighbours can be read.
"""

from functools import cache

import numpy as np

from gputrack.ops.numba.runtime import helper
from gputrack.ops.numba.simd import LANES, Floats, clear, larger, load, point, scratch, store


@cache
def links(n: int, axes: int, share: float) -> np.ndarray:
    """Return a plane [pitch] for each axis, the fastest first: `share` where a cell has a next."""
    index, before = np.arange(n**axes), -(-(n ** (axes - 1)) // LANES) * LANES
    planes = [share * (index // n**axis % n < n - 1) for axis in range(axes)]
    return np.pad(planes, ((0, 0), (before, -len(index) % LANES))).astype(np.float32)


@helper
def make_room(count: int, pitch: int) -> np.ndarray:
    """Room for `count` planes of zeros. The first begins at `pitch`."""
    room = scratch((count + 2) * pitch)
    clear(point(room, 0), (count + 2) * pitch)
    return room


@helper
def blur(values: Floats, link: Floats, stride: int, size: int, out: Floats) -> None:
    """Three taps along the axis of `link`, whose cells lie `stride` apart. The border repeats."""
    for at in range(0, size, LANES):
        own = load(values, at)
        before = (load(values, at - stride) - own) * load(link, at - stride)
        store(out, at, own + before + (load(values, at + stride) - own) * load(link, at))


@helper
def spread(axes: Floats, n: int, pitch: int, out: Floats) -> None:
    """One target's `cell_axes` [3, 2, n] -> the three planes of its `Layout`."""
    for wanted in range(0, n, LANES):
        x = min(wanted, n - LANES)
        beyond, radius, inside = load(axes, x), load(axes, 2 * n + x), load(axes, 4 * n + x)
        for y in range(n):
            store(out, y * n + x, larger(beyond, axes[n + y]))
            store(out, pitch + y * n + x, radius + axes[3 * n + y])
            store(out, 2 * pitch + y * n + x, inside * axes[5 * n + y])
