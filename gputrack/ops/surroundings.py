"""How much more a box's colours belong to its target than to what surrounds it."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, sample
from gputrack.ops.tensors import only

# A colour that is this rare in both histograms belongs to neither.
RARE = 1e-4


@op(lambda frames, boxes, *_, sampling: boxes.shape[1] * 128 * sampling.side**2)
def belonging(
    frames: Frames,
    boxes: Tensor,
    colors: Tensor,
    active: Tensor | None = None,
    *,
    sampling: Sampling,
) -> Tensor:
    """Boxes [T, N, 4] and the histograms of target and surroundings [T, 2, bins] -> [T, N].

    The kernel-weighted mean of target / (target + surroundings) over the points in the frame.
    It is 0 where bool `active` [T] is given and false.
    """
    bins, weight, _ = sample(frames, boxes, sampling)
    own, other = colors.gather(2, bins.flatten(1)[:, None].expand(-1, 2, -1)).unbind(1)
    share = (own / (own + other + RARE)).view_as(weight)
    return only(active, torch.linalg.vecdot(share, weight) / weight.sum(-1).clamp(min=1e-12))
