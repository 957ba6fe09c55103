"""Regions of any size as square patches of one size, averaged by area so that none aliases."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gputrack.ops.frames import Frames, Picture
from gputrack.ops.tensors import constant


def patches(frames: Frames, regions: Tensor, side: int) -> Tensor:
    """Regions [T, K, 4] -> RGB float32 [T, K, 3, side, side] in 0..1.

    A sample is the mean over its footprint. A footprint is at least one pixel wide, which makes
    enlarging bilinear, and it slides back inside the frame, which repeats the border.
    """
    sums, layouts = frames.once(_summed_areas)
    start, pitch = layouts[frames.slots].T[..., None, None, None, None]
    corners, limit = regions.double()[..., None], frames.sizes.double()[:, None, :, None]
    step = (corners[:, :, 2:] - corners[:, :, :2]) / side
    width = step.clamp(min=1).minimum(limit)
    middles = corners[:, :, :2] + (torch.arange(side, device=regions.device) + 0.5) * step
    low = (middles - width / 2).clamp(min=0).minimum(limit - width)

    # The table is bilinear between its entries, so each of the two edges reads two of them.
    edges = torch.stack([low, low + width], -1)
    whole = edges.floor().minimum(limit[..., None] - 1)
    part = edges - whole
    sign = constant((-1.0, 1.0, -1.0, 1.0), regions.device)
    weights = torch.cat([1 - part, part], -1) * sign / width[..., None]
    x, y = torch.cat([whole, whole + 1], -1).long().unbind(2)
    rows = start + y[:, :, :, :, None] * pitch
    values = sums[rows[..., None] + x[:, :, None, None]]
    values = (values * weights[:, :, 0, None, None, :, :, None]).sum(-2)
    values = (values * weights[:, :, 1, :, :, None, None]).sum(3)
    return (values / 255).float().movedim(-1, 2)


def patch_bytes(side: int) -> int:
    """The temporaries of one patch."""
    return 1000 * side**2


def _summed_areas(pictures: Sequence[Picture]) -> tuple[Tensor, Tensor]:
    """Return all summed-area tables as float64 [entries, 3], and each one's start and pitch."""
    tables, layouts, start = [], [], 0
    for pixels, bgr in pictures:
        rgb = torch.nn.functional.pad(pixels.flip(0) if bgr else pixels, (1, 0, 1, 0))
        tables.append(rgb.cumsum(1, dtype=torch.float64).cumsum_(2).flatten(1).T)
        layouts.append((start, rgb.shape[2]))
        start += len(tables[-1])
    return torch.cat(tables), constant(tuple(layouts), tables[0].device, torch.int64)
