"""A descriptor and its two galleries in one pass, with no descriptor left in memory."""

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
    recent: np.ndarray,
    first: np.ndarray,
    rates: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
    out_recent: np.ndarray,
) -> None:
    """Learn, or compare if `rates` has one column. As one kernel, they compile once."""
    count, size, learning = bands.shape[1], gallery.shape[1], rates.shape[1] > 1
    at, bins = np.empty(points.shape[1], np.int64), np.empty(points.shape[1], np.uint32)
    weights, seen = scratch(points.shape[1]), scratch(size + LANES)
    for t in prange(len(bands)):
        old, old_recent = row_of(gallery, t), row_of(recent, t)
        new, new_recent = row_of(out, t), row_of(out_recent, t)
        rate, recent_rate = row_of(rates, t)[0], row_of(rates, t)[rates.shape[1] - 1]
        total, recent_total = fill(0), fill(0)
        if rate + recent_rate > 0:
            clear(point(seen, 0), size)
            for n in range(count):
                box, own = point(row_of(bands, t), 4 * n), point(seen, n * size // count)
                tally(layouts[t], box, points, code, at, weights, bins, 1 / count, own)
            for wanted in range(0, size, LANES):
                b = min(wanted, size - LANES)
                value, lately, view = load(old, b), load(old_recent, b), load(seen, b)
                if learning:
                    value += ((load(row_of(first, t), b) + view) * 0.5 - value) * rate
                    lately += (view - lately) * recent_rate
                    store(new, b, if_above(value, fill(FADED), value, fill(0)))
                    store(new_recent, b, if_above(lately, fill(FADED), lately, fill(0)))
                else:
                    view = if_above(fill(wanted - b), lane_numbers(), fill(0), view)
                    total += root(value * view)
                    recent_total += root(lately * view)
        elif learning:
            copy(old, size, new)
            copy(old_recent, size, new_recent)
        if not learning:
            new[0], new[1] = lane_sum(total), lane_sum(recent_total)


def compare_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    recent: Tensor,
    active: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    out, rates = bands.new_empty(len(bands), 2), active.numpy().astype(np.float32)[:, None]
    _galleries(frames, bands, gallery, recent, gallery, rates, *encode(sampling), out, out)
    return out


def learn_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    recent: Tensor,
    first: Tensor,
    rates: Tensor,
    *,
    sampling: Sampling,
) -> tuple[Tensor, Tensor]:
    out = gallery.new_empty(gallery.shape), recent.new_empty(recent.shape)
    _galleries(frames, bands, gallery, recent, first, rates, *encode(sampling), *out)
    return out
