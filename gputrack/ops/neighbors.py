"""Each target's nearest others."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.tensors import constant, kept

REACH = 256
"""The definition looks at so many of a group on either side in x. The twins are exact."""


def neighbors(points: Tensor, groups: Tensor, count: int) -> Tensor:
    """Points [T, 2] and groups [T] -> int64 [T, count]: the nearest others of the same group.

    The nearest come first. Where there are too few, a target's own row fills the rest.
    """
    if len(points) == 1:
        return constant(((0,) * count,), points.device, torch.int64)
    rows = _rows(1 << max(12, len(points).bit_length()), points.device)[: len(points)]
    return nearest(rows, points=points, groups=groups, count=count)


@kept
def _rows(count: int, device: torch.device) -> Tensor:
    """Kept in a few lengths, to spare a launch."""
    return torch.arange(count, device=device)


@op(lambda rows, *, points, groups, count: 96 * min(REACH, len(points)))
def nearest(rows: Tensor, *, points: Tensor, groups: Tensor, count: int) -> Tensor:
    """`neighbors` for some rows [R], so that many targets can go in chunks."""
    order = (
        (points[:, 0] * 256).clamp(0, 2**30).long().add(groups, alpha=2**32).argsort(stable=True)
    )
    reach = max(min(REACH, len(points)), count)
    places = order.argsort()[rows, None] + torch.arange(-reach, reach + 1, device=rows.device)
    others = order[held := places.clamp(0, len(points) - 1)]
    apart = (held != places) | (others == rows[:, None]) | (groups[others] != groups[rows, None])
    distance = (points[others] - points[rows, None]).square_().sum(2).masked_fill_(apart, torch.inf)
    distance, index = distance.topk(count, largest=False)
    return others.gather(1, index).where(distance.isfinite(), rows[:, None])
