"""Each target's nearest others."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op


def neighbors(points: Tensor, groups: Tensor, count: int) -> Tensor:
    """Points [T, 2] and groups [T] -> int64 [T, count]: the nearest others of the same group.

    The nearest come first. Where there are too few, a target's own row fills the rest.
    """
    rows = torch.arange(len(points), device=points.device)
    return nearest(rows, points=points, groups=groups, count=count)


@op(lambda rows, *, points, groups, count: 24 * len(points))
def nearest(rows: Tensor, *, points: Tensor, groups: Tensor, count: int) -> Tensor:
    """`neighbors` for some rows [R], so that many targets can go in chunks."""
    x, y = points.unbind(1)
    distance = (x[rows, None] - x).square_() + (y[rows, None] - y).square_()
    distance.masked_fill_(groups[rows, None] != groups, torch.inf)
    distance.scatter_(1, rows[:, None], torch.inf)
    padded = torch.nn.functional.pad(distance, (0, count), value=torch.inf)
    distance, index = padded.topk(count, largest=False)
    return index.where(distance.isfinite(), rows[:, None])
