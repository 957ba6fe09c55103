"""Correlation filters: applying them, training them, and finding the peaks of their response maps.

A filter is zero outside its target's box, so only the middle of the window's n x n cells is
stored: float32 [n/2, n/2, 16].
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from gputrack.ops.dispatch import op
from gputrack.ops.features import Grid, feature_bytes, features
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import constant, per_target

# The solver's first penalty, as a share of the sample's mean energy, and its growth a round.
PENALTY, GROWTH = 0.2, 3.0
# Keeps a blank window from dividing by zero.
LEAST_ENERGY = 1e-3
# The logarithm of the least share that the wanted spectrum keeps, lest it end in denormals.
FAINTEST = -20.0


def _spectrum(cells: Tensor) -> Tensor:
    return torch.fft.rfftn(cells, dim=(-2, -3))


def _cells(spectrum: Tensor) -> Tensor:
    return torch.fft.irfftn(spectrum, s=(spectrum.shape[-2],) * 2, dim=(-2, -3))


def _whole(filters: Tensor) -> Tensor:
    return _spectrum(pad(filters, (0, 0) + (filters.shape[1] // 2,) * 4))


def _middle(cells: Tensor) -> Tensor:
    edge = cells.shape[1] // 4
    return cells[:, edge:-edge, edge:-edge]


@op(lambda frames, regions, *_, grid: regions.shape[1] * feature_bytes(grid))
def respond(
    frames: Frames,
    regions: Tensor,
    active: Tensor,
    recent: Tensor,
    slow: Tensor,
    weights: Tensor,
    *,
    grid: Grid,
) -> Tensor:
    """Regions [T, K, 4] -> response maps [T, K, n, n]; 0 where bool `active` [T, K] is false.

    The filter is the sum of `recent` and `slow`, by `weights` [T, 2]. Cell (n/2, n/2) is its
    response to a target in the middle of the region.
    """
    filters = recent * per_target(weights[:, 0], recent) + slow * per_target(weights[:, 1], slow)
    sample = _spectrum(features(frames, regions, active, grid=grid))
    product = (sample * _whole(filters).conj()[:, None]).sum(-1, keepdim=True)
    return _cells(product)[..., 0].roll((grid.cells // 2,) * 2, (-2, -1))


@op(lambda frames, *_, grid, rounds: feature_bytes(grid))
def train(
    frames: Frames,
    regions: Tensor,
    recent: Tensor,
    slow: Tensor,
    shares: Tensor,
    widths: Tensor,
    rates: Tensor,
    *,
    grid: Grid,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    """Learn from regions [T, 4], whose targets are in their middle.

    The new filter h minimises |h * x - y|^2 + |h - recent|^2 mean(|x|^2) / rates [T] among the
    filters that are zero outside the target's box, by `rounds` steps of ADMM from `recent` (the
    spatial regularisation is BACF's and CSR-DCF's, the temporal one STRCF's). The box takes
    `shares` [T, 2] of the region's sides, and y is a Gaussian of deviations `widths` [T, 2] cells.

    Returns h, and the responses [T, 2] of `recent` and `slow` in the middle of the region. Where
    the rate is 0, they are `recent` and 0.
    """
    n, active = grid.cells, rates > 0
    inset = constant(tuple(0.5 - abs(i + 0.5 - n / 4) for i in range(n // 2)), rates.device)
    support = inset.add(shares[..., None], alpha=n / 2).clamp(0, 1)
    # The spectrum of a Gaussian peak, in closed form.
    decay = constant(tuple(-2 * (math.pi * min(k, n - k) / n) ** 2 for k in range(n)), rates.device)
    wanted = (decay * widths[..., None].square()).clamp(min=FAINTEST).exp()
    wanted = wanted * widths[..., None] * math.sqrt(2 * math.pi)
    view = features(frames, regions[:, None], active[:, None], grid=grid)[:, 0]
    x = _spectrum(view)
    y = wanted[:, 1, : x.shape[1], None, None] * wanted[:, 0, None, :, None]
    box = support[:, 1, :, None, None] * support[:, 0, None, :, None]
    energy = torch.view_as_real(x).square().sum((-1, -2))[..., None]
    unit = energy.mean((1, 2), keepdim=True) + LEAST_ENERGY
    inertia, penalty = unit / per_target(rates, unit).clamp(min=1e-9), unit * PENALTY

    h = _whole(recent)
    pulled, dual = h * inertia, torch.zeros_like(h)
    for turn in range(1, rounds + 1):
        # At each frequency the sample has rank one, so Sherman-Morrison solves it outright.
        prior = (h * penalty - dual + pulled) / (penalty + inertia)
        error = y - (x.conj() * prior).sum(-1, keepdim=True)
        free = prior + x * (error / (energy + penalty + inertia)) + dual / penalty
        new = _middle(_cells(free)) * box
        if turn < rounds:
            h = _whole(new)
            dual, penalty = (free - h) * penalty, penalty * GROWTH
    middle = _middle(view).flatten(1)
    responses = [torch.linalg.vecdot(filters.flatten(1), middle) for filters in (recent, slow)]
    # In the layout of a loaded filter, so that a resumed run sums in the same order.
    return new.where(per_target(active, new), recent).contiguous(), torch.stack(responses, 1)


@op()
def peaks(responses: Tensor, *, count: int) -> Tensor:
    """Responses [T, K, n, n] -> peaks [T, K, count, 2], best first.

    A peak is x, y in cells from the middle, refined by a parabola. It is positive, off the border,
    and at least as high as its eight neighbours. Where there are too few, the rest are 0, 0.
    """
    n = responses.shape[-1]
    inner = responses[..., 1:-1, 1:-1]
    tops = inner * (inner == max_pool2d(responses, 3, 1))
    height, index = tops.flatten(2).topk(count)
    y, x = index // (n - 2) + 1, index % (n - 2) + 1
    flat, at = responses.flatten(2), y * n + x
    before, after = (
        torch.stack([flat.gather(2, at + side), flat.gather(2, at + side * n)], -1)
        for side in (-1, 1)
    )
    bend = (2 * height[..., None] - before - after).clamp(min=1e-12)
    places = torch.stack([x, y], -1) + (after - before) / (2 * bend) - n // 2
    return places.where(height[..., None] > 0, 0.0)
