"""Tung's three HSV histograms, and the Earth Mover's distance between them."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, sample


def line_distance(difference: Tensor) -> Tensor:
    """The distance (7-9), in bins, between histograms of equal mass that differ by [..., B].

    On a line, the least work is the mass that must cross each gap between neighbouring bins.
    """
    return difference.cumsum(-1).abs().sum(-1)


def circle_distance(difference: Tensor) -> Tensor:
    """The same on a circle, where a constant flow may be added: the best is minus the median."""
    flow = difference.cumsum(-1)
    return (flow - flow.sort(-1).values[..., flow.shape[-1] // 2, None]).abs().sum(-1)


def _cost(frames: Frames, boxes: Tensor, *templates: Tensor, bins: int, side: int) -> int:
    compared = sum(64 * each.shape[1] * bins for each in templates)
    return boxes.shape[1] * (160 * side**2 + compared)


@op(_cost)
def marginals(frames: Frames, boxes: Tensor, *, bins: int, side: int) -> Tensor:
    """Boxes [T, N, 4] -> [T, N, 3, B]: hue, saturation and value (5), from `side` x `side` points.

    Each sums to 1, or to 0 for a box with no point in the frame.
    """
    joint, weight, _ = sample(frames, boxes, Sampling("hsv", (bins,) * 3, "flat", "box", side))
    weight = weight / weight.sum(2, keepdim=True).clamp(min=1e-12)
    index = torch.stack([joint // bins**2, joint // bins % bins, joint % bins], 2)
    out = weight.new_zeros(*index.shape[:3], bins)
    return out.scatter_add_(3, index, weight[:, :, None].expand_as(index))


@op(_cost)
def earth_mover(
    frames: Frames, boxes: Tensor, templates: Tensor, *, bins: int, side: int
) -> Tensor:
    """Boxes [T, N, 4] and HSV templates [T, K, 3, B] -> distances [T, K, N], in bins.

    A distance is the mean over the channels, of which hue is circular. It is B for a box with no
    point in the frame.
    """
    seen = marginals(frames, boxes, bins=bins, side=side)[:, None]
    difference = seen - templates[:, :, None]
    work = circle_distance(difference[..., 0, :]) + line_distance(difference[..., 1:, :]).sum(3)
    return (work / 3).where(seen[..., 0, :].sum(3) > 0.5, float(bins))
