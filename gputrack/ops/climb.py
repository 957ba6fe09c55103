"""Greedy ascent on any score of boxes."""

from collections.abc import Callable

import torch
from torch import Tensor

from gputrack.ops.tensors import constant

# The box itself comes first, so that it wins a tie.
_MOVES = tuple((x, y, x, y) for x in (0.0, -1.0, 1.0) for y in (0.0, -1.0, 1.0))


def pick(boxes: Tensor, scores: Tensor) -> Tensor:
    """Boxes [..., N, 4] and scores [..., N] -> the first of the best, [..., 4]."""
    return torch.take_along_dim(boxes, scores.argmax(-1)[..., None, None], -2)[..., 0, :]


def climb(score: Callable[[Tensor], Tensor], boxes: Tensor, stride: Tensor, steps: int) -> Tensor:
    """Move boxes [T, N, 4] to the best of their eight neighbours, `stride` [T, N] pixels away.

    This is Pham's algorithm 3. `score` takes [T, M, 4] to [T, M]. A box that beats its neighbours
    stays, and none takes more than `steps` steps.
    """
    moves = constant(_MOVES, boxes.device) * stride[..., None, None]
    for _ in range(steps):
        near = boxes[:, :, None] + moves
        boxes, before = pick(near, score(near.flatten(1, 2)).view(near.shape[:3])), boxes
        if boxes.device.type == "cpu" and torch.equal(boxes, before):
            break
    return boxes
