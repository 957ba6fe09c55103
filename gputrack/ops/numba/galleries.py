"""A descriptor and its gallery in one pass, with no descriptor left in memory."""

import numpy as np
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.galleries import FADED
from gputrack.ops.histogram import Sampling
from gputrack.ops.numba.histogram import Code, encode, tally
from gputrack.ops.numba.runtime import kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    clear,
    copy,
    fill,
    if_above,
    lane_numbers,
    lane_sum,
    load,
    point,
    root,
    row_of,
    scratch,
    store,
)


@kernel
def _galleries(
    layouts: np.ndarray,
    bands: np.ndarray,
    gallery: np.ndarray,
    first: np.ndarray,
    rates: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
) -> None:
    """Learn, or compare if `out` has one column. As one kernel, they compile once."""
    count, size, learning = bands.shape[1], gallery.shape[1], out.shape[1] > 1
    at, bins = np.empty(points.shape[1], np.int64), np.empty(points.shape[1], np.uint32)
    weights, seen = scratch(points.shape[1]), scratch(size + LANES)
    for t in prange(len(bands)):
        old, new, rate, total = row_of(gallery, t), row_of(out, t), row_of(rates, t)[0], fill(0)
        if rate > 0:
            clear(point(seen, 0), size)
            for n in range(count):
                box, own = point(row_of(bands, t), 4 * n), point(seen, n * size // count)
                tally(layouts[t], box, points, code, at, weights, bins, 1 / count, own)
            for wanted in range(0, size, LANES):
                b = min(wanted, size - LANES)
                value, view = load(old, b), load(seen, b)
                if learning:
                    value += ((load(row_of(first, t), b) + view) * 0.5 - value) * rate
                    store(new, b, if_above(value, fill(FADED), value, fill(0)))
                else:
                    total += if_above(fill(wanted - b), lane_numbers(), fill(0), root(value * view))
        elif learning:
            copy(old, size, new)
        if not learning:
            new[0] = lane_sum(total)


def compare_gallery(
    frames: Frames, bands: Tensor, gallery: Tensor, active: Tensor, *, sampling: Sampling
) -> Tensor:
    out, rates = bands.new_empty(len(bands)), active.numpy().astype(np.float32)
    _galleries(frames, bands, gallery, gallery, rates, *encode(sampling), out.numpy()[:, None])
    return out


def learn_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    first: Tensor,
    rates: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    out = gallery.new_empty(gallery.shape)
    _galleries(frames, bands, gallery, first, rates, *encode(sampling), out)
    return out
