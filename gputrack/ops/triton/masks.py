# mypy: allow-untyped-defs
"""Masks and their histograms: one program for each, in passes that a barrier keeps apart.

A blur needs what other threads have made, so each pass leaves its result in memory.
"""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import masks as definition
from gputrack.ops.masks import Prior
from gputrack.ops.tensors import constant
from gputrack.ops.triton.cells import BLOCK, WARPS, block, spread
from gputrack.ops.triton.runtime import launch, program

_CLIP, _RING = tl.constexpr(definition.CLIP), tl.constexpr(definition.RING)
_MASK_BLUR, _COLOR_BLUR = tl.constexpr(definition.MASK_BLUR), tl.constexpr(definition.COLOR_BLUR)
_COUPLING, _SLOPE = tl.constexpr(definition.COUPLING), tl.constexpr(definition.SLOPE / 6)
_MATCHED, _TRUSTED = tl.constexpr(definition.MATCHED), tl.constexpr(definition.TRUSTED)
_RARE = tl.constexpr(definition.RARE)
# A histogram is summed in whole numbers, where the order of atomic additions changes nothing.
_WHOLE = tl.constexpr(2.0**30)
_BINS = tl.constexpr(1024)


@triton.jit
def _hard_sigmoid(value):
    return tl.clamp(value * _SLOPE + 0.5, 0.0, 1.0)


@triton.jit
def _taps(at, place, N: tl.constexpr, STRIDE: tl.constexpr, SHARE: tl.constexpr):
    """Blur along an axis of `N` entries, of which `at` is number `place`. The border repeats."""
    before = tl.load(at - tl.where(place > 0, STRIDE, 0)).to(tl.float32)
    after = tl.load(at + tl.where(place < N - 1, STRIDE, 0)).to(tl.float32)
    return (before + after) * SHARE + tl.load(at).to(tl.float32) * (1 - 2 * SHARE)


@triton.jit
def _blurred(values, index, N: tl.constexpr):
    at, x, y = values + index, index % N, index // N
    above = _taps(at - tl.where(y > 0, N, 0), x, N, 1, _MASK_BLUR)
    below = _taps(at + tl.where(y < N - 1, N, 0), x, N, 1, _MASK_BLUR)
    return (above + below) * _MASK_BLUR + _taps(at, x, N, 1, _MASK_BLUR) * (1 - 2 * _MASK_BLUR)


@triton.jit
def _likelihoods(cells, index, inside, prior, SIZE: tl.constexpr):
    """At `index`: the two histograms' values, the log-likelihood ratio, and the match, if known."""
    bins, colors, knowns, sames = cells
    at = colors + tl.load(bins + index)
    own, other = tl.load(at) + tl.load(prior + 5), tl.load(at + SIZE) + tl.load(prior + 6)
    known, same = tl.load(knowns + index), tl.load(sames + index)
    explained = other + (same * (other + _MATCHED) - other) * (known * _TRUSTED)
    return own, other, tl.clamp(tl.log(own / explained), -_CLIP, _CLIP) * inside, known * same


@triton.jit
def _field(cells, axes, prior, unary, vote, mask, N: tl.constexpr, SIZE: tl.constexpr):
    """Fill `unary`, `vote` and `mask`, each from the last: one mean-field step."""
    gain, bias, center = tl.load(prior), tl.load(prior + 1), tl.load(prior + 2)
    least, fall = tl.load(prior + 3), tl.load(prior + 4)
    for start in range(0, N * N, BLOCK):
        index, real = block(start, N)
        beyond, radius, inside = spread(axes, index, real, N)
        ratio = _likelihoods(cells, index, inside, prior, SIZE)[2]
        place = tl.maximum(center * (1 - radius), least) - fall * tl.maximum(beyond, 0.0)
        tl.store(unary + index, gain * ratio + bias + place, real)
    tl.debug_barrier()
    for start in range(0, N * N, BLOCK):
        index, real = block(start, N)
        tl.store(vote + index, _hard_sigmoid(_blurred(unary, index, N)), real)
    tl.debug_barrier()
    for start in range(0, N * N, BLOCK):
        index, real = block(start, N)
        coupled = tl.load(unary + index) + (_blurred(vote, index, N) * 2 - 1) * _COUPLING
        tl.store(mask + index, _hard_sigmoid(coupled), real)
    tl.debug_barrier()


@triton.jit
def _join(mask, lines, extent, N: tl.constexpr, LINE: tl.constexpr):
    """Fill `lines` [2, N] with how far each column and row joins the median one, and `extent`."""
    ROWS: tl.constexpr = BLOCK // LINE
    line = tl.arange(0, LINE)
    for axis in range(2):
        most, mass = tl.full((ROWS, LINE), 0.0, tl.float32), tl.full((ROWS, LINE), 0.0, tl.float32)
        for start in range(0, N, ROWS):
            along = start + tl.arange(0, ROWS)[:, None]
            at = tl.where(axis == 0, along * N + line[None, :], line[None, :] * N + along)
            values = tl.load(mask + at, (along < N) & (line[None, :] < N), 0.0)
            most, mass = tl.maximum(most, values), mass + values
        sums, i, j = tl.sum(mass, 0), line[None, :], line[:, None]
        middle = tl.sum((tl.cumsum(sums, 0) < tl.sum(sums, 0) * 0.5).to(tl.int32), 0)
        between = ((j >= middle) & (j <= i)) | ((j < middle) & (j >= i))
        joined = tl.min(tl.where(between, tl.max(most, 0)[:, None], 1.0), 0)
        tl.store(lines + axis * N + line, joined, line < N)
        before = tl.sum(tl.where(line < middle, joined, 0.0), 0)
        after = tl.sum(tl.where(line < middle, 0.0, joined), 0)
        tl.store(extent + axis, (middle - before) / N)
        tl.store(extent + axis + 2, (middle + after) / N)
    tl.debug_barrier()


@triton.jit
def _segment(
    bins,
    colors,
    identity,
    known,
    same,
    axes,
    active,
    prior,
    spare,
    masks,
    out,
    N: tl.constexpr,
    LINE: tl.constexpr,
    SIZE: tl.constexpr,
):
    row = program()
    AREA: tl.constexpr = N * N
    bins, masks, axes = bins + row * AREA, masks + row * AREA, axes + row * 6 * N
    cells = bins, colors + row * 2 * SIZE, known + row * AREA, same + row * AREA
    unary, out = spare + row * 2 * AREA, out + row * 10
    if active is None or tl.load(active + row):
        _segment_one(cells, identity + row * SIZE, axes, prior, unary, masks, out, N, LINE, SIZE)
    else:
        for start in range(0, AREA, BLOCK):
            index, real = block(start, N)
            tl.store(masks + index, 0.0, real)
        tl.store(out + tl.arange(0, 16), 0.0, tl.arange(0, 16) < 10)


@triton.jit
def _segment_one(
    cells,
    identity,
    axes,
    prior,
    unary,
    masks,
    out,
    N: tl.constexpr,
    LINE: tl.constexpr,
    SIZE: tl.constexpr,
):
    AREA: tl.constexpr = N * N
    bins, whole = cells[0], unary + AREA
    # The votes lie where the joined mask will, and the lines where the unary terms did.
    _field(cells, axes, prior, unary, masks, whole, N, SIZE)
    _join(whole, unary, out, N, LINE)

    leaked = tl.full((BLOCK,), 0.0, tl.float32)
    evidence, filled, boxed, contrast = leaked, leaked, leaked, leaked
    area, stale, middles, present = leaked, leaked, leaked, leaked
    for start in range(0, AREA, BLOCK):
        index, real = block(start, N)
        beyond, radius, inside = spread(axes, index, real, N)
        own, other, ratio, matched = _likelihoods(cells, index, inside, prior, SIZE)
        lines = tl.minimum(tl.load(unary + index % N), tl.load(unary + N + index // N))
        mask = tl.minimum(tl.load(whole + index, real, 0.0), lines)
        tl.store(masks + index, mask, real)
        sign = tl.where(real, tl.maximum(ratio - tl.load(prior + 7), 0.0), 0.0)
        box = tl.where(beyond < 0, inside, 0.0)
        middle = tl.maximum(1 - radius, 0.0) * inside * own / (own + other)
        first, rival = tl.load(identity + tl.load(bins + index)), (other + _RARE) * 3
        leaked, evidence = leaked + sign * (1 - mask), evidence + sign
        filled, boxed = filled + mask * box, boxed + box
        contrast, area = contrast + mask * ratio, area + mask
        stale, middles = stale + middle * matched, middles + middle
        present += box * first * first / (first * first + rival * rival)
    in_box, in_mask = tl.maximum(tl.sum(boxed, 0), 1.0), tl.sum(area, 0)
    tl.store(out + 4, (tl.sum(leaked, 0) + 2 * _CLIP) / (tl.sum(evidence, 0) + 2 * _CLIP))
    tl.store(out + 5, tl.sum(filled, 0) / in_box)
    tl.store(out + 6, tl.sum(contrast, 0) / tl.maximum(in_mask, 1.0) / _CLIP)
    tl.store(out + 7, in_mask / AREA)
    tl.store(out + 8, tl.sum(stale, 0) / tl.maximum(tl.sum(middles, 0), 1e-6))
    tl.store(out + 9, tl.sum(present, 0) / in_box)


def segment(
    bins: Tensor,
    colors: Tensor,
    identity: Tensor,
    known: Tensor,
    same: Tensor,
    axes: Tensor,
    active: Tensor | None = None,
    *,
    prior: Prior,
) -> tuple[Tensor, Tensor]:
    """Bins [T, n, n] -> masks [T, n, n] and their measures [T, 10]."""
    count, n, _ = bins.shape
    out = colors.new_empty(bins.shape), colors.new_empty(count, 10)
    given = bins, colors, identity, known, same, axes, active, constant(prior, bins.device)
    sizes = {"N": n, "LINE": triton.next_power_of_2(n), "SIZE": colors.shape[2]}
    spare = colors.new_empty(count, 2, n, n)
    launch(_segment, (count,), *given, spare, *out, **sizes, num_warps=WARPS)
    return out


@triton.jit
def _weights(view, index, real, N: tl.constexpr):
    """What the cells `index` count for in the foreground, or else in the background."""
    masks, axes, foreground, floor, spared = view
    beyond, radius, inside = spread(axes, index, real, N)
    mask = tl.load(masks + index)
    own = tl.where(beyond < 0, mask + tl.maximum(1 - radius, 0.0) * floor, 0.0)
    return tl.where(foreground, own, tl.where(beyond > _RING, 1 - mask * spared, 0.0)) * inside


@triton.jit
def _blur_bins(values, out, LEVELS: tl.constexpr, STRIDE: tl.constexpr):
    SIZE: tl.constexpr = LEVELS * LEVELS * LEVELS
    for start in range(0, SIZE, _BINS):
        index = start + tl.arange(0, _BINS)
        held = tl.minimum(index, SIZE - 1)
        blurred = _taps(values + held, held // STRIDE % LEVELS, LEVELS, STRIDE, _COLOR_BLUR)
        tl.store(out + index, blurred, index < SIZE)
    tl.debug_barrier()


@triton.jit
def _learn_colors(
    bins,
    masks,
    axes,
    colors,
    rates,
    floor,
    spared,
    spare,
    out,
    N: tl.constexpr,
    LEVELS: tl.constexpr,
):
    row = program()
    SIZE: tl.constexpr = LEVELS * LEVELS * LEVELS
    target, spare, out = row // 2, spare + row * SIZE, out + row * SIZE
    view = masks + target * N * N, axes + target * 6 * N, row % 2 == 0, floor, spared
    weights = tl.full((BLOCK,), 0.0, tl.float32)
    for start in range(0, N * N, BLOCK):
        index, real = block(start, N)
        weights += _weights(view, index, real, N)
    total, rate = tl.sum(weights, 0), tl.load(rates + row)
    learns = (total > 1e-3) & (rate != 0)
    if learns:
        counts = spare.to(tl.pointer_type(tl.int32))
        for start in range(0, SIZE, _BINS):
            each = start + tl.arange(0, _BINS)
            tl.store(counts + each, 0, each < SIZE)
        tl.debug_barrier()
        for start in range(0, N * N, BLOCK):
            index, real = block(start, N)
            share = (_weights(view, index, real, N) / total * _WHOLE + 0.5).to(tl.int32)
            at = counts + tl.load(bins + target * N * N + index)
            tl.atomic_add(at, share, share != 0, sem="relaxed")
        tl.debug_barrier()
        _blur_bins(counts, out, LEVELS, 1)
        _blur_bins(out, spare, LEVELS, LEVELS)
    for start in range(0, SIZE, _BINS):
        each = start + tl.arange(0, _BINS)
        held = tl.minimum(each, SIZE - 1)
        value = tl.load(colors + row * SIZE + held)
        if learns:
            red = held // (LEVELS * LEVELS)
            seen = _taps(spare + held, red, LEVELS, LEVELS * LEVELS, _COLOR_BLUR) * (1 / _WHOLE)
            value += (seen - value) * rate
        tl.store(out + each, tl.where(value > 1e-8, value, 0.0), each < SIZE)


def learn_colors(
    bins: Tensor,
    masks: Tensor,
    axes: Tensor,
    colors: Tensor,
    rates: Tensor,
    *,
    levels: int,
    floor: float,
    spared: float,
) -> Tensor:
    """Histograms [T, 2, B] -> the same, moved by `rates` [T, 2] towards those of the view."""
    spare, out = colors.new_empty(colors.shape), colors.new_empty(colors.shape)
    given = bins, masks, axes, colors, rates, float(floor), float(spared)
    sizes = {"N": bins.shape[-1], "LEVELS": levels}
    launch(_learn_colors, (2 * len(bins),), *given, spare, out, **sizes, num_warps=WARPS)
    return out
