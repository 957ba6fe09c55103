"""Each target's features, FFTs and filter in one go, while they are in cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.correlation import GROWTH, LEAST_ENERGY, PENALTY
from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.numba.features import Tables, describe, tables
from gputrack.ops.numba.fft import forward, inverse
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, lane_sum, load, scratch, store

f32, u64 = np.float32, np.uint64
_PAIR = 2 * LANES


@helper
def _respond_one(
    layout: np.ndarray, region: np.ndarray, filters: np.ndarray, table: Tables, out: np.ndarray
) -> None:
    n, size = out.shape[1], filters.shape[1]
    cells, sample, product = scratch(n * n * LANES), scratch(size), scratch(size)
    describe(layout, region, table, cells)
    forward(n, cells, sample, 0)
    for which in range(2):
        for at in range(0, size, _PAIR):
            a, b = load(sample, at), load(sample, at + LANES)
            c, d = load(filters, which * size + at), load(filters, which * size + at + LANES)
            store(product, at, a * c + b * d)
            store(product, at + LANES, b * c - a * d)
        inverse(n, product, cells, 0)
        half, scale = n // 2, f32(1 / n**2)
        for j in range(n):
            row = (j + half) % n * n * LANES
            for i in range(half):
                out[which, j, i] = lane_sum(load(cells, row + (i + half) * LANES)) * scale
                out[which, j, u64(i + half)] = lane_sum(load(cells, row + i * LANES)) * scale


@kernel
def _respond(
    layouts: np.ndarray,
    regions: np.ndarray,
    active: np.ndarray,
    filters: np.ndarray,
    table: Tables,
    out: np.ndarray,
) -> None:
    for t in prange(len(regions)):
        for k in range(regions.shape[1]):
            if active[t, k]:
                _respond_one(layouts[t], regions[t, k], filters[t], table, out[t, k])
            else:
                out[t, k] = 0


def respond(
    frames: Frames, regions: Tensor, active: Tensor, filters: Tensor, *, grid: Grid
) -> Tensor:
    out = regions.new_empty(*regions.shape[:2], 2, grid.cells, grid.cells)
    _respond(frames, regions, active, filters.flatten(2), tables(grid), out)
    return out


@helper
def _confine(free: np.ndarray, support: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Spectrum `free`, which is used up -> `out`: the same with all outside the box zeroed."""
    n, margin = support.shape[1], 0
    while margin + 2 < n // 2 and support[0, margin + 1] == 0 and support[0, n - margin - 2] == 0:
        margin += 2
    inverse(n, free, cells, margin)
    for j in range(n):
        row = support[1, j] / f32(n * n)
        for i in range(margin, n - margin):
            at = (j * n + i) * LANES
            store(cells, at, load(cells, at) * (row * support[0, u64(i)]))
    forward(n, cells, out, margin)


@helper
def _solve(
    x: np.ndarray,
    old: np.ndarray,
    wanted: np.ndarray,
    support: np.ndarray,
    rate: Any,
    rounds: int,
    cells: np.ndarray,
    h: np.ndarray,
) -> None:
    """Fill `h` with the recent filter after the sample `x`; all three are flat spectra."""
    n, size = support.shape[1], len(x)
    energy, unit = np.empty(size // _PAIR, f32), f32(0)
    for f in range(len(energy)):
        a, b = load(x, f * _PAIR), load(x, f * _PAIR + LANES)
        energy[f] = lane_sum(a * a + b * b)
        unit += energy[f]
    unit = unit / f32(len(energy)) + f32(LEAST_ENERGY)
    inertia, penalty = unit / max(rate, f32(1e-9)), unit * f32(PENALTY)
    free, kept = scratch(size), scratch(size)
    for turn in range(rounds):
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
        _confine(free, support, cells, h)
        penalty *= f32(GROWTH)


@helper
def _train_one(
    layout: np.ndarray,
    region: np.ndarray,
    filters: np.ndarray,
    wanted: np.ndarray,
    support: np.ndarray,
    rates: np.ndarray,
    table: Tables,
    rounds: int,
    out: np.ndarray,
) -> None:
    n, size = support.shape[1], filters.shape[1]
    if not rates[0] > 0:
        for at in range(0, 2 * size, LANES):
            store(out, at, load(filters, at))
        return
    cells, sample = scratch(n * n * LANES), scratch(size)
    describe(layout, region, table, cells)
    forward(n, cells, sample, 0)
    _solve(sample, filters[0], wanted, support, rates[0], rounds, cells, out[0])
    for at in range(0, size, LANES):
        slow = load(filters, size + at)
        store(out, size + at, slow + (load(out, at) - slow) * min(rates[1], f32(1)))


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
) -> Tensor:
    out = filters.new_empty(filters.shape)
    flat = filters.flatten(2)
    _train(frames, regions, flat, wanted, support, rates, tables(grid), rounds, out.flatten(2))
    return out


@helper
def _peaks_one(responses: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    n, count = responses.shape[1], len(out)
    summed, heights, highest = np.empty((n, n), f32), np.zeros(count, f32), f32(0)
    for j in range(n):
        for i in range(n):
            summed[j, i] = responses[0, j, i] * weights[0] + responses[1, j, i] * weights[1]
            highest += abs(summed[j, i])
    if highest == 0:
        return
    for j in range(1, n - 1):
        for i in range(1, n - 1):
            top = summed[u64(j), u64(i)]
            if not top > heights[count - 1]:
                continue
            left, right, up, down = (
                summed[j, i - 1],
                summed[j, i + 1],
                summed[j - 1, i],
                summed[j + 1, i],
            )
            above = max(summed[j - 1, i - 1], up, summed[j - 1, i + 1])
            if top < max(left, right, above, summed[j + 1, i - 1], down, summed[j + 1, i + 1]):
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
def _peaks(responses: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for t in prange(len(responses)):
        for k in range(responses.shape[1]):
            _peaks_one(responses[t, k], weights[t], out[t, k])


def peaks(responses: Tensor, weights: Tensor, *, count: int) -> Tensor:
    out = torch.zeros(*responses.shape[:2], count, 2, dtype=torch.float32)
    _peaks(responses, weights, out)
    return out
