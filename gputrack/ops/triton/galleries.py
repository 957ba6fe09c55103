# mypy: allow-untyped-defs
"""Descriptors against their galleries. No descriptor is written: each point stands for its bin."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import galleries
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.triton.runtime import load_box, load_picture, program
from gputrack.ops.triton.sampling import BLOCK, bin_totals, for_boxes, pairwise, ratios, sample

_FADED = tl.constexpr(galleries.FADED)


@triton.jit(do_not_specialize=["n"])
def _compare_gallery(
    memory, layouts, bands, n, points, gallery, active, out, SIZE: tl.constexpr, HOW: tl.constexpr
):
    row = program()
    terms = tl.full((BLOCK,), 0.0, tl.float32)
    if tl.load(active + row):
        picture = load_picture(memory, layouts, row)
        for band in range(row * n, row * n + n):
            box, model = load_box(bands, band), gallery + band * SIZE
            for start in range(0, HOW[0], BLOCK):
                ratio, weight, _u, _v, total = ratios(picture, box, points, model, start, HOW)
                terms += ratio * weight / tl.sqrt(total * n)
    tl.store(out + row, tl.sum(terms, 0))


@triton.jit
def _move(given, bins, mask, seen):
    gallery, first, out, rate = given
    value = tl.load(gallery + bins, mask, 0.0)
    value += ((tl.load(first + bins, mask, 0.0) + seen) * 0.5 - value) * rate
    tl.store(out + bins, tl.where(value > _FADED, value, 0.0), mask)


@triton.jit(do_not_specialize=["n"])
def _learn_gallery(
    memory,
    layouts,
    bands,
    n,
    points,
    gallery,
    first,
    rates,
    out,
    SIZE: tl.constexpr,
    HOW: tl.constexpr,
):
    row = program()
    rate = tl.load(rates + row // n)
    given = gallery + row * SIZE, first + row * SIZE, out + row * SIZE, rate
    # First as if the view were empty, and then once more for the bins that it has.
    for start in range(0, SIZE, 4 * BLOCK):
        each = start + tl.arange(0, 4 * BLOCK)
        _move(given, each, each < SIZE, 0.0)
    if rate > 0:
        tl.debug_barrier()
        picture, box = load_picture(memory, layouts, row // n), load_box(bands, row)
        for start in range(0, HOW[0], BLOCK):
            bins, weight, _u, _v = sample(picture, box, points, start + tl.arange(0, BLOCK), HOW)
            found, total = bin_totals(picture, box, points, bins, HOW)
            _move(given, bins, weight > 0, found / (total * n))


@pairwise(galleries.compare_gallery)
def compare_gallery(
    frames: Frames, bands: Tensor, gallery: Tensor, active: Tensor, *, sampling: Sampling
) -> Tensor:
    """Bands [T, N, 4] and galleries [T, N x bins] -> coefficients [T]."""
    out = bands.new_empty(len(bands))
    for_boxes(_compare_gallery, frames, bands, sampling, gallery, active, out, together=True)
    return out


@pairwise(galleries.learn_gallery)
def learn_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    first: Tensor,
    rates: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    """Galleries [T, N x bins] -> the same, moved by `rates` [T]."""
    out = gallery.new_empty(gallery.shape)
    for_boxes(_learn_gallery, frames, bands, sampling, gallery, first, rates, out)
    return out
