"""Appearance descriptors of the colour histograms of a box's N bands: float32 [N x bins]."""

import torch
from torch import Tensor

from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, histograms, sampling_cost

# Bins that fade away would end as denormals, which are slow.
FADED = 1e-8


def descriptors(frames: Frames, bands: Tensor, sampling: Sampling) -> Tensor:
    """Bands [T, ..., N, 4] -> descriptors [T, ..., N x bins], each summing to 1."""
    found, count = histograms(frames, bands.flatten(1, -2), sampling=sampling), bands.shape[-2]
    return found.view(*bands.shape[:-2], count * sampling.size) / count


@op(sampling_cost)
def compare_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    recent: Tensor,
    active: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    """Bands [T, N, 4] -> Bhattacharyya coefficients [T, 2] with `gallery` and with `recent`.

    They are 0 where bool `active` [T] is false.
    """
    view = descriptors(frames, bands, sampling)[:, None]
    return (view * torch.stack([gallery, recent], 1)).sqrt_().sum(2) * active[:, None]


@op(sampling_cost)
def learn_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    recent: Tensor,
    first: Tensor,
    rates: Tensor,
    *,
    sampling: Sampling,
) -> tuple[Tensor, Tensor]:
    """Return `gallery` and `recent`, moved by `rates` [T, 2] in 0..1 towards bands [T, N, 4].

    `recent` moves towards their descriptor, and `gallery` towards the mean of that and `first`.
    """
    view = descriptors(frames, bands, sampling)
    gallery, recent = (
        gallery.lerp((first + view) / 2, rates[:, :1]),
        recent.lerp(view, rates[:, 1:]),
    )
    return torch.threshold_(gallery, FADED, 0.0), torch.threshold_(recent, FADED, 0.0)
