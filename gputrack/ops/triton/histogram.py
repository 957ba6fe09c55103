# mypy: allow-untyped-defs
"""Histograms, Bhattacharyya coefficients and table look-ups: one program for each box."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import histogram
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.triton.runtime import load_box, load_picture, program
from gputrack.ops.triton.sampling import BLOCK, block_totals, for_boxes, pairwise, ratios, sample


@triton.jit(do_not_specialize=["n"])
def _histograms(memory, layouts, boxes, n, points, out, SIZE: tl.constexpr, HOW: tl.constexpr):
    row = program()
    picture, box = load_picture(memory, layouts, row // n), load_box(boxes, row)
    for start in range(0, HOW[0], BLOCK):
        bins, weight, _u, _v, found, total = block_totals(picture, box, points, start, HOW)
        # All the points of a bin store the same value.
        tl.store(out + row * SIZE + bins, found / total, weight > 0)


@triton.jit(do_not_specialize=["n"])
def _bhattacharyya(
    memory, layouts, boxes, n, points, models, out, SIZE: tl.constexpr, HOW: tl.constexpr
):
    row = program()
    picture, box = load_picture(memory, layouts, row // n), load_box(boxes, row)
    model = models + row // n * SIZE
    # The sum of sqrt(p q) over bins is the sum of weight * sqrt(q / p) over points.
    terms = tl.full((BLOCK,), 0.0, tl.float32)
    for start in range(0, HOW[0], BLOCK):
        ratio, weight, _u, _v, total = ratios(picture, box, points, model, start, HOW)
        terms += ratio * weight / tl.sqrt(total)
    tl.store(out + row, tl.sum(terms, 0))


@triton.jit(do_not_specialize=["n"])
def _mean_lookup(
    memory, layouts, boxes, n, points, tables, out, SIZE: tl.constexpr, HOW: tl.constexpr
):
    row = program()
    picture, box = load_picture(memory, layouts, row // n), load_box(boxes, row)
    terms, total = tl.full((BLOCK,), 0.0, tl.float32), tl.full((BLOCK,), 0.0, tl.float32)
    for start in range(0, HOW[0], BLOCK):
        bins, weight, _u, _v = sample(picture, box, points, start + tl.arange(0, BLOCK), HOW)
        terms += tl.load(tables + row // n * SIZE + bins) * weight
        total += weight
    tl.store(out + row, tl.sum(terms, 0) / tl.maximum(tl.sum(total, 0), 1e-12))


@pairwise(histogram.histograms)
def histograms(frames: Frames, boxes: Tensor, *, sampling: Sampling) -> Tensor:
    """Boxes [T, N, 4] -> [T, N, bins]."""
    out = boxes.new_zeros(*boxes.shape[:2], sampling.size)
    for_boxes(_histograms, frames, boxes, sampling, out)
    return out


@pairwise(histogram.bhattacharyya)
def bhattacharyya(frames: Frames, boxes: Tensor, model: Tensor, *, sampling: Sampling) -> Tensor:
    """Boxes [T, N, 4] and models [T, bins] -> [T, N], which is all that is written."""
    out = boxes.new_empty(boxes.shape[:2])
    for_boxes(_bhattacharyya, frames, boxes, sampling, model, out)
    return out


def mean_lookup(frames: Frames, boxes: Tensor, table: Tensor, *, sampling: Sampling) -> Tensor:
    """Boxes [T, N, 4] and tables [T, bins] -> [T, N]."""
    out = boxes.new_empty(boxes.shape[:2])
    for_boxes(_mean_lookup, frames, boxes, sampling, table, out)
    return out
