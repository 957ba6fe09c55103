"""Each target's features, FFTs and filter in one go, while they are in cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.correlation import GROWTH, LEAST_ENERGY, PENALTY
from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.numba.features import Tables, describe, tables
from gputrack.ops.numba.fft import forward, inverse, inverse_one, waves
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, lane_sum, load, scratch, store

f32, u64 = np.float32, np.uint64
_PAIR = 2 * LANES


@helper
def _whole(taps: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """A filter [n/2, n/2, 16] -> its flat spectrum `out`. `cells` is room to work in."""
    half = len(taps)
    n, edge = 2 * half, half // 2
    for j in range(n):
        for i in range(half):
            inside = edge <= j < n - edge
            value = load(taps, ((j - edge) * half + i) * LANES) if inside else fill(0)
            store(cells, (j * n + edge + i) * LANES, value)
    forward(n, cells, out, edge)


@helper
def _respond_one(
    layout: np.ndarray,
    regions: np.ndarray,
    active: np.ndarray,
    taps: np.ndarray,
    table: Tables,
    wave: np.ndarray,
    out: np.ndarray,
) -> None:
    n = out.shape[1]
    size = (n // 2 + 1) * n * _PAIR
    cells, sample, h = scratch(n * n * LANES), scratch(size), scratch(size)
    product = np.empty((2, size // _PAIR), f32)
    _whole(taps, cells, h)
    for k in range(len(regions)):
        if not active[k]:
            out[k] = 0
            continue
        describe(layout, regions[k], table, cells)
        forward(n, cells, sample, 0)
        for f in range(product.shape[1]):
            a, b = load(sample, f * _PAIR), load(sample, f * _PAIR + LANES)
            c, d = load(h, f * _PAIR), load(h, f * _PAIR + LANES)
            product[0, f], product[1, f] = lane_sum(a * c + b * d), lane_sum(b * c - a * d)
        inverse_one(product, wave, out[k])


@kernel
def _respond(
    layouts: np.ndarray,
    regions: np.ndarray,
    active: np.ndarray,
    filters: np.ndarray,
    table: Tables,
    wave: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in prange(len(regions)):
        _respond_one(layouts[t], regions[t], active[t], filters[t], table, wave, out[t])


def respond(
    frames: Frames, regions: Tensor, active: Tensor, filters: Tensor, *, grid: Grid
) -> Tensor:
    out = regions.new_empty(*regions.shape[:2], grid.cells, grid.cells)
    _respond(frames, regions, active, filters, tables(grid), waves(grid.cells), out)
    return out


@helper
def _confine(free: np.ndarray, support: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Spectrum `free`, which is used up -> the filter `out` [n/2, n/2, 16], zero off the box."""
    half = len(out)
    n, edge = 2 * half, half // 2
    inverse(n, free, cells, edge)
    for j in range(half):
        row = support[1, j] / f32(n * n)
        for i in range(half):
            value = load(cells, ((j + edge) * n + edge + i) * LANES)
            store(out, (j * half + i) * LANES, value * (row * support[0, i]))


@helper
def _solve(
    x: np.ndarray,
    taps: np.ndarray,
    wanted: np.ndarray,
    support: np.ndarray,
    rate: Any,
    rounds: int,
    cells: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with the filter that `taps` becomes after the sample whose spectrum is `x`."""
    n, size = wanted.shape[1], len(x)
    energy, unit = np.empty(size // _PAIR, f32), f32(0)
    for f in range(len(energy)):
        a, b = load(x, f * _PAIR), load(x, f * _PAIR + LANES)
        energy[f] = lane_sum(a * a + b * b)
        unit += energy[f]
    unit = unit / f32(len(energy)) + f32(LEAST_ENERGY)
    inertia, penalty = unit / max(rate, f32(1e-9)), unit * f32(PENALTY)
    old, h, free, kept = scratch(size), scratch(size), scratch(size), scratch(size)
    _whole(taps, cells, old)
    for turn in range(rounds):
        if turn:
            _whole(out, cells, h)
        share = penalty / (penalty + inertia)
        for j in range(n // 2 + 1):
            for i in range(n):
                re, im = (j * n + i) * _PAIR, (j * n + i) * _PAIR + LANES
                # The prior p, and the dual over the penalty, q.
                p_re, p_im, q_re, q_im = load(old, re), load(old, im), fill(0), fill(0)
                if turn:
                    q_re = (load(kept, re) - load(h, re)) * (1 / GROWTH)
                    q_im = (load(kept, im) - load(h, im)) * (1 / GROWTH)
                    p_re += (load(h, re) - q_re - p_re) * share
                    p_im += (load(h, im) - q_im - p_im) * share
                a, b = load(x, re), load(x, im)
                gain = f32(1) / (energy[u64(j * n + i)] + penalty + inertia)
                e_re = (wanted[1, j] * wanted[0, i] - lane_sum(a * p_re + b * p_im)) * gain
                e_im = lane_sum(b * p_re - a * p_im) * gain
                g_re, g_im = p_re + q_re + a * e_re - b * e_im, p_im + q_im + b * e_re + a * e_im
                store(free, re, g_re)
                store(free, im, g_im)
                if turn + 1 < rounds:
                    store(kept, re, g_re)
                    store(kept, im, g_im)
        _confine(free, support, cells, out)
        penalty *= f32(GROWTH)


@helper
def _train_one(
    layout: np.ndarray,
    region: np.ndarray,
    filters: np.ndarray,
    wanted: np.ndarray,
    support: np.ndarray,
    rate: Any,
    table: Tables,
    rounds: int,
    out: np.ndarray,
    view: np.ndarray,
) -> None:
    half = len(out)
    n, edge = 2 * half, half // 2
    if not rate > 0:
        for at in range(0, out.size, LANES):
            store(out, at, load(filters, at))
            store(view, at, fill(0))
        return
    cells, sample = scratch(n * n * LANES), scratch((half + 1) * n * _PAIR)
    describe(layout, region, table, cells)
    for j in range(half):
        for i in range(half):
            store(view, (j * half + i) * LANES, load(cells, ((j + edge) * n + edge + i) * LANES))
    forward(n, cells, sample, 0)
    _solve(sample, filters, wanted, support, rate, rounds, cells, out)


@kernel
def _train(
    layouts: np.ndarray,
    regions: np.ndarray,
    filters: np.ndarray,
    wanted: np.ndarray,
    support: np.ndarray,
    rates: np.ndarray,
    table: Tables,
    rounds: int,
    out: np.ndarray,
    views: np.ndarray,
) -> None:
    for t in prange(len(regions)):
        _train_one(
            layouts[t],
            regions[t],
            filters[t],
            wanted[t],
            support[t],
            rates[t],
            table,
            rounds,
            out[t],
            views[t],
        )


def train(
    frames: Frames,
    regions: Tensor,
    filters: Tensor,
    wanted: Tensor,
    support: Tensor,
    rates: Tensor,
    *,
    grid: Grid,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    out, views = filters.new_empty(filters.shape), filters.new_empty(filters.shape)
    _train(frames, regions, filters, wanted, support, rates, tables(grid), rounds, out, views)
    return out, views


@helper
def _peaks_one(response: np.ndarray, out: np.ndarray) -> None:
    n, count = len(response), len(out)
    heights = np.zeros(count, f32)
    for j in range(1, n - 1):
        for i in range(1, n - 1):
            top = response[u64(j), u64(i)]
            if not top > heights[count - 1]:
                continue
            left, right, up, down = (
                response[j, i - 1],
                response[j, i + 1],
                response[j - 1, i],
                response[j + 1, i],
            )
            above = max(response[j - 1, i - 1], up, response[j - 1, i + 1])
            if top < max(left, right, above, response[j + 1, i - 1], down, response[j + 1, i + 1]):
                continue
            rank = count - 1
            while rank and top > heights[rank - 1]:
                heights[rank] = heights[rank - 1]
                out[rank, 0], out[rank, 1] = out[rank - 1, 0], out[rank - 1, 1]
                rank -= 1
            heights[rank] = top
            out[rank, 0] = i - n // 2 + (right - left) / (2 * max(2 * top - left - right, 1e-12))
            out[rank, 1] = j - n // 2 + (down - up) / (2 * max(2 * top - up - down, 1e-12))


@kernel
def _peaks(responses: np.ndarray, out: np.ndarray) -> None:
    for t in prange(len(responses)):
        for k in range(responses.shape[1]):
            _peaks_one(responses[t, k], out[t, k])


def peaks(responses: Tensor, *, count: int) -> Tensor:
    out = torch.zeros(*responses.shape[:2], count, 2, dtype=torch.float32)
    _peaks(responses, out)
    return out
