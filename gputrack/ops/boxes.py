"""Box arithmetic over any leading dimensions (torchvision's is slow to import and pairs only)."""

import torch
from torch import Tensor


def centers(boxes: Tensor) -> Tensor:
    """[..., 4] xyxy -> [..., 2] x, y."""
    return torch.lerp(boxes[..., :2], boxes[..., 2:], 0.5)


def sizes(boxes: Tensor) -> Tensor:
    """[..., 4] xyxy -> [..., 2] width, height."""
    return boxes[..., 2:] - boxes[..., :2]


def mean_side(boxes: Tensor) -> Tensor:
    """[..., 4] xyxy -> [...] the side of a square of the same area."""
    return sizes(boxes).prod(-1).sqrt()


def padded(size: Tensor, sides: float) -> Tensor:
    """Sizes [..., 2], each lengthened by `sides` times its mean side."""
    return size.add(size.prod(-1, keepdim=True).sqrt(), alpha=sides)


def around(center: Tensor, size: Tensor) -> Tensor:
    """[..., 2] centres and [..., 2] sizes, broadcast together -> [..., 4] xyxy."""
    return torch.cat([center.sub(size, alpha=0.5), center.add(size, alpha=0.5)], -1)


def intersection(a: Tensor, b: Tensor) -> Tensor:
    """[..., 4] and [..., 4], broadcast together -> [...] the shared area."""
    sides = torch.minimum(a[..., 2:], b[..., 2:]) - torch.maximum(a[..., :2], b[..., :2])
    return sides.clamp(min=0).prod(-1)


def iou(a: Tensor, b: Tensor) -> Tensor:
    """[..., 4] and [..., 4], broadcast together -> [...] intersection over union."""
    shared = intersection(a, b)
    return shared / (sizes(a).prod(-1) + sizes(b).prod(-1) - shared).clamp(min=1e-9)
