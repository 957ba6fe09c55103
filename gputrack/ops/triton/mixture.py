# mypy: allow-untyped-defs
"""SMOG's moments and similarity. Sums stay in registers, so no integral image is written."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.mixture import GATE, LEAST_SPREAD, sample_line
from gputrack.ops.triton.runtime import launch, load_box, load_picture, pixels, program

_GATE, _LEAST_SPREAD = tl.constexpr(GATE**2), tl.constexpr(LEAST_SPREAD)
_BLOCK = tl.constexpr(128)


@triton.jit
def _points(picture, box, line, modes, index, SIDE: tl.constexpr, MODES: tl.constexpr):
    """The label (5, 6), or -1, and the (x, y, r, g, I) of a box's points at `index`."""
    x1, y1, x2, y2 = box
    x, y = tl.load(line + index % SIDE), tl.load(line + index // SIDE % SIDE)
    red, green, blue, inside = pixels(picture, x1 + (x2 - x1) * x, y1 + (y2 - y1) * y)
    total = red + green + blue + 3.0
    r, g, bright = tl.div_rn(red + 1.0, total), tl.div_rn(green + 1.0, total), total * (1 / 768)
    label, nearest = tl.full(index.shape, -1, tl.int32), tl.full(index.shape, 1e30, tl.float32)
    for k in range(MODES):
        mode = modes + k * 11
        a, b, c = r - tl.load(mode + 3), g - tl.load(mode + 4), bright - tl.load(mode + 5)
        far = a * a / tl.load(mode + 8) + b * b / tl.load(mode + 9) + c * c / tl.load(mode + 10)
        label, nearest = tl.where(far < nearest, k, label), tl.minimum(far, nearest)
    labelled = inside & (nearest <= _GATE) & (index < SIDE * SIDE)
    return tl.where(labelled, label, -1), (x, y, r, g, bright)


@triton.jit
def _columns(values):
    """Five vectors [block] -> [8, block], with zeros in the rest."""
    row = tl.arange(0, 8)[:, None]
    table = tl.full((8, _BLOCK), 0.0, tl.float32)
    for i in tl.static_range(5):
        table = tl.where(row == i, values[i][None, :], table)
    return table


@triton.jit
def _moments(memory, layouts, boxes, line, mixtures, out, SIDE: tl.constexpr, MODES: tl.constexpr):
    target, mode = program(), tl.program_id(1)
    picture, box = load_picture(memory, layouts, target), load_box(boxes, target)
    modes = mixtures + target * MODES * 11
    counts, sums = tl.full((_BLOCK,), 0.0, tl.float32), tl.full((8, _BLOCK), 0.0, tl.float32)
    for start in range(0, SIDE * SIDE, _BLOCK):
        index = start + tl.arange(0, _BLOCK)
        label, values = _points(picture, box, line, modes, index, SIDE, MODES)
        counts += (label == mode).to(tl.float32)
        sums += tl.where(label[None, :] == mode, _columns(values), 0.0)
    mass = tl.sum(counts, 0)
    means = tl.sum(sums, 1) / tl.maximum(mass, 1.0)
    # A second pass, since the difference of two large sums would lose a small variance.
    sums = tl.full((8, _BLOCK), 0.0, tl.float32)
    for start in range(0, SIDE * SIDE, _BLOCK):
        index = start + tl.arange(0, _BLOCK)
        label, values = _points(picture, box, line, modes, index, SIDE, MODES)
        offset = _columns(values) - means[:, None]
        sums += tl.where(label[None, :] == mode, offset * offset, 0.0)
    at, column = out + (target * MODES + mode) * 11, tl.arange(0, 8)
    tl.store(at, mass / (SIDE * SIDE))
    tl.store(at + 1 + column, means, column < 5)
    tl.store(at + 6 + column, tl.sum(sums, 1) / tl.maximum(mass, 1.0), column < 5)


@triton.jit
def _labels(memory, layouts, windows, line, mixtures, out, SIDE: tl.constexpr, MODES: tl.constexpr):
    target, index = program(), tl.program_id(1) * _BLOCK + tl.arange(0, _BLOCK)
    picture, box = load_picture(memory, layouts, target), load_box(windows, target)
    label, _ = _points(picture, box, line, mixtures + target * MODES * 11, index, SIDE, MODES)
    tl.store(out + target * SIDE * SIDE + index, label, index < SIDE * SIDE)


@triton.jit
def _rounded(low, high, first, last, SIDE: tl.constexpr, CELLS: tl.constexpr):
    """Along one axis: a box's first cell in the window, its span, and whether it fits."""
    low = tl.floor(tl.div_rn(low - first, last - first) * CELLS + 0.5)
    high = tl.floor(tl.div_rn(high - first, last - first) * CELLS + 0.5)
    return low, high - low, (low >= 0) & (high <= CELLS) & (2 * (high - low) >= SIDE)


@triton.jit
def _add(sums, label, x, y, mode):
    """Add a block of points to the sums of 1, x, y, x^2 and y^2, [modes, block] each."""
    own = (label[None, :] == mode[:, None]).to(tl.int32)
    x, y = own * x[None, :], own * y[None, :]
    return sums[0] + own, sums[1] + x, sums[2] + y, sums[3] + x * x, sums[4] + y * y


@triton.jit
def _distance(first, second, some, extent, at, real):
    """One axis of the exponent in (8), from the moments (10); `at` holds the model's means."""
    mean = tl.sum(first, 1).to(tl.float32) / some
    variance = (tl.sum(second, 1).to(tl.float32) / some - mean * mean) / (extent * extent)
    offset = (mean + 0.5) / extent - tl.load(at, real, 0.0)
    precision = 1 / tl.maximum(variance, _LEAST_SPREAD) + 1 / tl.load(at + 5, real, 1.0)
    return offset * offset * precision


@triton.jit(do_not_specialize=["n"])
def _similarity(
    memory, layouts, boxes, n, line, mixtures, windows, labels, saliences, out,
    SIDE: tl.constexpr, MODES: tl.constexpr, CELLS: tl.constexpr, LABELLED: tl.constexpr,
    ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    row = program()
    target, box = row // n, load_box(boxes, row)
    modes, mode = mixtures + target * MODES * 11, tl.arange(0, ROWS)
    window = load_box(windows, target)
    left, width, fits_x = _rounded(box[0], box[2], window[0], window[2], SIDE, CELLS)
    top, height, fits_y = _rounded(box[1], box[3], window[1], window[3], SIDE, CELLS)
    fits = fits_x & fits_y
    width, height = tl.where(fits, width, SIDE), tl.where(fits, height, SIDE)
    zero = tl.full((ROWS, BLOCK), 0, tl.int32)
    sums = zero, zero, zero, zero, zero
    if fits:
        corner = labels + (target * CELLS + top.to(tl.int32)) * CELLS + left.to(tl.int32)
        across, area = width.to(tl.int32), (width * height).to(tl.int32)
        for start in range(0, area, BLOCK):
            index = start + tl.arange(0, BLOCK)
            x, y = index % across, index // across
            sums = _add(sums, tl.load(corner + y * CELLS + x, index < area, -1), x, y, mode)
    else:
        picture = load_picture(memory, layouts, target)
        for start in range(0, SIDE * SIDE, BLOCK):
            index = start + tl.arange(0, BLOCK)
            label, _ = _points(picture, box, line, modes, index, SIDE, MODES)
            sums = _add(sums, label, index % SIDE, index // SIDE, mode)

    mass, real, at = tl.sum(sums[0], 1).to(tl.float32), mode < MODES, modes + mode * 11
    some, wanted = tl.maximum(mass, 1.0), tl.load(at, real, 0.0)
    far = _distance(sums[1], sums[3], some, width, at + 1, real)
    far += _distance(sums[2], sums[4], some, height, at + 2, real)
    if LABELLED:
        shares = mass / tl.maximum(tl.sum(mass, 0), 1.0) * tl.sum(wanted, 0)  # (11)
    else:
        shares = mass / (width * height)
    salience = tl.load(saliences + target * MODES + mode, real, 0.0)
    found = tl.sum(salience * tl.exp(-0.5 * far) * tl.minimum(shares, wanted), 0)
    tl.store(out + row, found / tl.maximum(tl.sum(salience * wanted, 0), 1e-9))


def mode_moments(frames: Frames, boxes: Tensor, mixture: Tensor, *, side: int) -> Tensor:
    """Boxes [T, 4] and mixtures [T, K, 11] -> the mixtures that the boxes show, [T, K, 11]."""
    out, line = mixture.new_empty(mixture.shape), sample_line(side, boxes.device)
    grid = (len(boxes), mixture.shape[1])
    launch(_moments, grid, frames, boxes, line, mixture, out, SIDE=side, MODES=grid[1])
    return out


def mixture_similarity(
    frames: Frames,
    boxes: Tensor,
    windows: Tensor,
    mixture: Tensor,
    salience: Tensor,
    *,
    side: int,
    cells: int,
    labelled: bool,
) -> Tensor:
    """Boxes [T, N, 4] -> [T, N]. Each window's cells are labelled once, one byte each."""
    (targets, n, _), modes = boxes.shape, mixture.shape[1]
    labels = boxes.new_empty(targets, max(cells**2, 1), dtype=torch.int8)
    if cells:
        grid, line = (
            (targets, triton.cdiv(cells**2, _BLOCK.value)),
            sample_line(cells, boxes.device),
        )
        launch(_labels, grid, frames, windows, line, mixture, labels, SIDE=cells, MODES=modes)
    out, rows = boxes.new_empty(targets, n), triton.next_power_of_2(modes)
    launch(
        _similarity,
        (targets * n,),
        *(
            frames,
            boxes,
            n,
            sample_line(side, boxes.device),
            mixture,
            windows,
            labels,
            salience,
            out,
        ),
        SIDE=side,
        MODES=modes,
        CELLS=cells,
        LABELLED=labelled,
        ROWS=rows,
        # Five sums for each mode and point must fit in the registers.
        BLOCK=min(_BLOCK.value, 1024 // rows),
    )
    return out
