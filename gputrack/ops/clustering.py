"""Starting a mixture: k-means, then expectation maximisation, for all targets at once."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.mixture import MEANS, VARIANCES, weighted_moments
from gputrack.ops.tensors import constant

# How much x, y, r, g and I count in k-means. Chromaticity spans a small range.
_SCALES = (0.3, 0.3, 3.0, 3.0, 1.0)


@op(lambda points, valid, *, modes, rounds, floor: 80 * modes * points.shape[1])
def fit_mixture(
    points: Tensor, valid: Tensor, *, modes: int, rounds: int, floor: tuple[float, ...]
) -> Tensor:
    """Fit the density (4) to points [T, P, 5] where `valid` [T, P]; return [T, modes, 11].

    Each stage takes `rounds` rounds, and no variance falls under `floor`, which holds five.
    """
    shares = k_means(points * constant(_SCALES, points.device), valid, modes, rounds)
    for _ in range(rounds):
        mixture = floored(weighted_moments(points, shares), floor)[:, :, None]
        variances = mixture[..., VARIANCES]
        energy = (points[:, None] - mixture[..., MEANS]).square() / variances + variances.log()
        shares = (mixture[..., 0].clamp(min=1e-30).log() - 0.5 * energy.sum(3)).softmax(1)
        shares = shares * valid[:, None]
    return floored(weighted_moments(points, shares), floor)


def k_means(points: Tensor, valid: Tensor, modes: int, rounds: int) -> Tensor:
    """Points [T, P, D] -> one-hot float32 [T, modes, P], zero where not `valid` [T, P].

    The first clusters are equal bands of the last feature, so no random number is needed.
    """
    order = points[..., -1].masked_fill(~valid, torch.inf).argsort(dim=1, stable=True)
    label = (order.argsort(1) * modes // valid.sum(1, keepdim=True).clamp(min=1))[:, None]
    index = torch.arange(modes, device=points.device)[:, None]
    for _ in range(rounds):
        shares = ((label == index) & valid[:, None]).float()[..., None]
        means = (shares * points[:, None]).sum(2) / shares.sum(2).clamp(min=1)
        label = (points[:, None] - means[:, :, None]).square().sum(3).argmin(1, keepdim=True)
    return ((label == index) & valid[:, None]).float()


def floored(mixture: Tensor, floor: tuple[float, ...]) -> Tensor:
    """Raise the variances of mixtures [T, K, 11] to at least `floor`."""
    return mixture.maximum(constant((0.0,) * 6 + floor, mixture.device))
