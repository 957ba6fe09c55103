"""Comaniciu's mean shift iteration, for many boxes at once."""

import torch
from torch import Tensor

from gputrack.ops.boxes import sizes
from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, grid, sample, sampling_cost


@op(sampling_cost)
def mean_shift(
    frames: Frames,
    boxes: Tensor,
    model: Tensor,
    *,
    sampling: Sampling,
    iterations: int,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """Move boxes [T, N, 4] uphill on their similarity to the models [T, bins]: section 4.2.

    A box stops after a step shorter than `tolerance` pixels, or after `iterations` steps. One that
    holds none of the model's colours stays where it is. Returns the boxes [T, N, 4] and the number
    of steps that each took, int64 [T, N].
    """
    points = grid(sampling.region, sampling.side, boxes.device)
    half = sizes(boxes) * 0.5
    moving = torch.ones_like(boxes[..., 0], dtype=torch.bool)
    steps = torch.zeros_like(moving, dtype=torch.int64)
    for _ in range(iterations):
        bins, kernel, _ = sample(frames, boxes, sampling)
        # Neither histogram needs its normalising constant: it cancels in (13).
        candidate = kernel.new_zeros(*moving.shape, sampling.size).scatter_add_(2, bins, kernel)
        wanted = model.gather(1, bins.flatten(1)).view_as(bins)
        weights = (wanted / candidate.gather(2, bins)).sqrt().where(kernel > 0, 0.0)  # (10)
        centroid = (weights[:, :, None] * points).sum(3)
        shift = centroid / weights.sum(2, keepdim=True).clamp(min=1e-12) * half  # (13)
        boxes = boxes + (shift * moving[..., None]).repeat(1, 1, 2)
        steps = steps + moving
        moving = moving & (shift.square().sum(2) >= tolerance**2)
        if boxes.device.type == "cpu" and not moving.any():
            break
    return boxes, steps
