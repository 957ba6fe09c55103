# mypy: allow-untyped-defs
"""Descriptors against their galleries. No descriptor is written: each point stands for its bin."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import galleries
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.triton.runtime import load_box, load_picture, program
from gputrack.ops.triton.sampling import BLOCK, block_totals, for_boxes, pairwise

_FADED = tl.constexpr(galleries.FADED)


@triton.jit(do_not_specialize=["n"])
def _compare_gallery(
    memory,
    layouts,
    bands,
    n,
    points,
    gallery,
    recent,
    active,
    out,
    SIZE: tl.constexpr,
    HOW: tl.constexpr,
):
    row = program()
    terms, recent_terms = tl.full((BLOCK,), 0.0, tl.float32), tl.full((BLOCK,), 0.0, tl.float32)
    if tl.load(active + row):
        picture = load_picture(memory, layouts, row)
        for band in range(row * n, row * n + n):
            box = load_box(bands, band)
            for start in range(0, HOW[0], BLOCK):
                bins, weight, _u, _v, found, total = block_totals(picture, box, points, start, HOW)
                # The point's part of the root of its bin's share.
                part = weight / tl.sqrt(tl.maximum(found * total * n, 1e-30))
                terms += part * tl.sqrt(tl.load(gallery + band * SIZE + bins))
                recent_terms += part * tl.sqrt(tl.load(recent + band * SIZE + bins))
    tl.store(out + 2 * row, tl.sum(terms, 0))
    tl.store(out + 2 * row + 1, tl.sum(recent_terms, 0))


@triton.jit
def _move(old, new, rate, at, mask, towards):
    value = tl.load(old + at, mask, 0.0)
    value += (towards - value) * rate
    tl.store(new + at, tl.where(value > _FADED, value, 0.0), mask)


@triton.jit
def _move_both(given, at, mask, seen):
    gallery, recent, first, out, out_recent, rate, recent_rate = given
    _move(gallery, out, rate, at, mask, (tl.load(first + at, mask, 0.0) + seen) * 0.5)
    _move(recent, out_recent, recent_rate, at, mask, seen)


@triton.jit(do_not_specialize=["n"])
def _learn_gallery(
    memory,
    layouts,
    bands,
    n,
    points,
    gallery,
    recent,
    first,
    rates,
    out,
    out_recent,
    SIZE: tl.constexpr,
    HOW: tl.constexpr,
):
    row = program()
    rate, recent_rate = tl.load(rates + row // n * 2), tl.load(rates + row // n * 2 + 1)
    given = gallery, recent, first, out, out_recent, rate, recent_rate
    # First as if the view were empty, and then once more for the bins that it has.
    for start in range(0, SIZE, 4 * BLOCK):
        each = start + tl.arange(0, 4 * BLOCK)
        _move_both(given, row * SIZE + each, each < SIZE, 0.0)
    if rate + recent_rate > 0:
        tl.debug_barrier()
        picture, box = load_picture(memory, layouts, row // n), load_box(bands, row)
        for start in range(0, HOW[0], BLOCK):
            bins, weight, _u, _v, found, total = block_totals(picture, box, points, start, HOW)
            _move_both(given, row * SIZE + bins, weight > 0, found / (total * n))


@pairwise(galleries.compare_gallery)
def compare_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    recent: Tensor,
    active: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    """Bands [T, N, 4] and two galleries [T, N x bins] -> coefficients [T, 2]."""
    out = bands.new_empty(len(bands), 2)
    given = gallery, recent, active, out
    for_boxes(_compare_gallery, frames, bands, sampling, *given, together=True)
    return out


@pairwise(galleries.learn_gallery)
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
    """Two galleries [T, N x bins] -> the same, moved by `rates` [T, 2]."""
    out = gallery.new_empty(gallery.shape), recent.new_empty(recent.shape)
    for_boxes(_learn_gallery, frames, bands, sampling, gallery, recent, first, rates, *out)
    return out
