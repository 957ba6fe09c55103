"""Wang's spatial-colour mixture: labels, moments, the integral form, and the similarity.

A mixture is [T, K, 11]. Each mode has its weight, then the means and then the variances of x, y,
r, g and I. x and y run from 0 to 1 across the box.
"""

from typing import Any

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import constant

WEIGHT, MEANS, VARIANCES = 0, slice(1, 6), slice(6, 11)
GATE = 2.5
"""A pixel further than this Mahalanobis distance from every mode has no label (6)."""
LEAST_SPREAD = 1e-3
"""The floor under a spatial variance: a mode of one pixel has none of its own."""


def features(frames: Frames, boxes: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Boxes [T, N, 4] -> (r, g, I) [T, N, side, side, 3], and whether each point is in view."""
    line = sample_line(side, boxes.device)
    x1, y1, x2, y2 = boxes[..., None, None].unbind(2)
    rgb, inside = frames.pixels(x1 + (x2 - x1) * line, y1 + (y2 - y1) * line[:, None])
    # One more count in each channel makes black grey.
    rgb = rgb.float() + 1
    total = rgb.sum(-1, keepdim=True)
    return torch.cat([rgb[..., :2] / total, total * (1 / 768)], -1), inside


def joint_features(frames: Frames, boxes: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Boxes [T, 4] -> (x, y, r, g, I) [T, side^2, 5], and bool [T, side^2] for those in view."""
    colors, inside = features(frames, boxes[:, None], side)
    line = sample_line(side, boxes.device)
    places = torch.cartesian_prod(line, line).flip(1).expand(len(boxes), -1, -1)
    return torch.cat([places, colors.flatten(1, 3)], 2), inside.flatten(1)


def memberships(colors: Tensor, inside: Tensor, mixture: Tensor) -> Tensor:
    """Colours [T, ..., 3] -> bool [T, K, ...]: each pixel's label (5, 6), one-hot or none."""
    modes = mixture[:, :, None]
    offset = colors.flatten(1, -2)[:, None] - modes[..., 3:6]
    nearest, label = (offset.square() * modes[..., 8:].reciprocal()).sum(3).min(1, keepdim=True)
    labelled = (nearest <= GATE**2) & inside.flatten(1)[:, None]
    chosen = label == torch.arange(mixture.shape[1], device=label.device)[:, None]
    return (chosen & labelled).unflatten(2, inside.shape[1:])


def weighted_moments(points: Tensor, shares: Tensor) -> Tensor:
    """Points [T, P, 5] and each mode's share of each [T, K, P] -> a mixture [T, K, 11] (7)."""
    mass = shares.sum(2, keepdim=True)
    weights = (shares / mass.clamp(min=1e-9))[..., None]
    means = (weights * points[:, None]).sum(2)
    variances = (weights * (points[:, None] - means[:, :, None]).square()).sum(2)
    return torch.cat([mass / points.shape[1], means, variances], 2)


@op(lambda frames, boxes, mixture, *, side: side**2 * (128 + 64 * mixture.shape[1]))
def mode_moments(frames: Frames, boxes: Tensor, mixture: Tensor, *, side: int) -> Tensor:
    """Label boxes [T, 4] by mixtures [T, K, 11], and return the mixtures that they show (5-7).

    A weight is the mode's share of all `side` x `side` points. An empty mode is all zeros.
    """
    points, inside = joint_features(frames, boxes, side)
    return weighted_moments(points, memberships(points[..., 2:], inside, mixture).float())


def direct_sums(members: Tensor) -> Tensor:
    """bool [..., S, S] -> int64 [..., 5]: the sums of 1, x, y, x^2 and y^2 over a mode's cells."""
    index = torch.arange(members.shape[-1], device=members.device)
    columns, rows = members.sum(-2), members.sum(-1)
    terms = [rows, columns * index, rows * index, columns * index**2, rows * index**2]
    return torch.stack(terms, -2).sum(-1)


def integral_image(members: Tensor) -> Tensor:
    """bool [T, K, G, G] -> int32 [T, K, G + 1, G + 1, 5]: the Integral Gaussian Mixture.

    Whole numbers in the window's own coordinates are exact; they fit in 32 bits up to G = 256.
    """
    index = torch.arange(members.shape[-1], device=members.device, dtype=torch.int32)
    y, x = torch.meshgrid(index, index, indexing="ij")
    terms = members[..., None] * torch.stack([torch.ones_like(x), x, y, x * x, y * y], 2)
    sums = terms.cumsum(2, dtype=torch.int32).cumsum(3, dtype=torch.int32)
    return torch.nn.functional.pad(sums, (0, 0, 1, 0, 1, 0))


def integral_sums(integral: Tensor, cells: Tensor) -> Tensor:
    """Four look-ups for each box of `cells` int64 [T, N, 4] -> `direct_sums` [T, K, N, 5] of it."""
    x1, y1, x2, y2 = cells.unbind(2)
    row = integral.shape[3]
    corners = torch.cat([y2 * row + x2, y2 * row + x1, y1 * row + x2, y1 * row + x1], 1)
    found = torch.take_along_dim(integral.flatten(2, 3), corners[:, None, :, None], 2)
    a, b, c, d = found.long().chunk(4, 2)
    mass, first, second = (a - b - c + d).split([1, 2, 2], 3)
    # Move the origin to the box's corner while the sums are still exact.
    corner = cells[:, None, :, :2]
    shifted = first - mass * corner
    return torch.cat([mass, shifted, second - corner * (first + shifted)], 3)


def compare(
    sums: Tensor, extent: Tensor, mixture: Tensor, salience: Tensor, *, labelled: bool
) -> Tensor:
    """The similarity (8) [T, N] of sums [T, K, N, 5] over boxes of `extent` [T, N, 2] cells.

    A candidate's weights are shares of its `labelled` pixels, as in (7), or else of all its pixels.
    Each mode's term is weighted by its `salience` [T, K]; the paper's are all 1.
    """
    mass, first, second = sums.float().split([1, 2, 2], 3)
    extent, modes, some = extent[:, None], mixture[:, :, None], mass.clamp(min=1)
    mean = first / some  # (10)
    variance = ((second / some - mean.square()) / extent.square()).clamp(min=LEAST_SPREAD)
    offset = (mean + 0.5) / extent - modes[..., 1:3]
    precision = variance.reciprocal() + modes[..., 6:8].reciprocal()
    spatial = (-0.5 * (offset.square() * precision).sum(3)).exp()

    mass, wanted, salience = mass[..., 0], modes[..., 0], salience[..., None]
    if labelled:
        shares = mass / mass.sum(1, keepdim=True).clamp(min=1) * wanted.sum(1, keepdim=True)  # (11)
    else:
        shares = mass / extent.prod(3)
    best = (salience * wanted).sum(1).clamp(min=1e-9)
    return (salience * spatial * shares.minimum(wanted)).sum(1) / best


def _cost(
    frames: Frames,
    boxes: Tensor,
    windows: Tensor,
    mixture: Tensor,
    salience: Tensor,
    *,
    side: int,
    cells: int,
    **_: Any,
) -> int:
    modes = mixture.shape[1]
    return boxes.shape[1] * side**2 * (96 + 32 * modes) + cells**2 * (96 + 96 * modes)


@op(_cost)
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
    """Boxes [T, N, 4] and mixtures [T, K, 11] -> the similarity (8), [T, N] in 0..1.

    Each window [T, 4] is cut into `cells` x `cells`. A box that lies within it and spans at least
    half of `side` cells each way is rounded to cells and read from the integral image. Any other
    box, and every box when `cells` is 0, is summed directly over `side` x `side` points.
    """
    sums = direct_sums(memberships(*features(frames, boxes, side), mixture))
    extent = constant((side, side), boxes.device).expand(*boxes.shape[:2], 2)
    if cells:
        colors, inside = features(frames, windows[:, None], cells)
        integral = integral_image(memberships(colors, inside, mixture)[:, :, 0])
        corner = windows[:, None, :2].repeat(1, 1, 2)
        size = windows[:, None, 2:].repeat(1, 1, 2) - corner
        rounded = ((boxes - corner) / size * cells + 0.5).floor()
        span = rounded[..., 2:] - rounded[..., :2]
        fits = ((rounded[..., :2] >= 0) & (rounded[..., 2:] <= cells) & (2 * span >= side)).all(2)
        looked_up = integral_sums(integral, rounded.where(fits[..., None], 0.0).long())
        sums = torch.where(fits[:, None, :, None], looked_up, sums)
        extent = torch.where(fits[..., None], span, extent)
    return compare(sums, extent, mixture, salience, labelled=labelled)


def sample_line(side: int, device: torch.device) -> Tensor:
    """Return [side]: the middles of equal parts of 0..1."""
    return constant(tuple((i + 0.5) / side for i in range(side)), device)
