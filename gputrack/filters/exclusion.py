"""Keeping two targets off one object."""

import torch
from torch import Tensor

from gputrack.ops.boxes import centers, intersection, sizes
from gputrack.ops.climb import pick
from gputrack.ops.neighbors import neighbors

_RIVALS = 3
# A rival whose claim is better by this much has won outright; equal claims cost nothing.
_CLEAR_LEAD = 0.15
# A claim this strong stands whoever covers it: a face may be tracked inside a tracked body.
_SECURE = -0.15


def taken(boxes: Tensor, claims: Tensor, streams: Tensor) -> Tensor:
    """Candidates [T, N, 4] and their claims [T, N] -> [T, N] in 0..1.

    Each target first takes its best candidate. The result is how much of a candidate a neighbour
    with a better claim has taken. Only the nearest few of the same stream [T] are asked.
    """
    chosen = pick(boxes, claims)
    rivals = neighbors(centers(chosen), streams, _RIVALS)
    other = rivals != torch.arange(len(boxes), device=boxes.device)[:, None]
    best = claims.amax(1).clamp(max=_SECURE)[rivals]
    lead = ((best[:, None] - claims[..., None]) / _CLEAR_LEAD).clamp(0, 1) * other[:, None]
    covered = intersection(boxes[:, :, None], chosen[rivals][:, None])
    return (covered * lead).amax(2) / sizes(boxes).prod(2)
