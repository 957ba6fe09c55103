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
    frames: Frames, bands: Tensor, gallery: Tensor, active: Tensor, *, sampling: Sampling
) -> Tensor:
    """Bands [T, N, 4] -> Bhattacharyya coefficients [T] with `gallery`; 0 unless `active` [T]."""
    return (descriptors(frames, bands, sampling) * gallery).sqrt_().sum(1) * active


@op(sampling_cost)
def learn_gallery(
    frames: Frames,
    bands: Tensor,
    gallery: Tensor,
    first: Tensor,
    rates: Tensor,
    *,
    sampling: Sampling,
) -> Tensor:
    """Move `gallery` by `rates` [T] in 0..1 towards the mean of `first` and of bands [T, N, 4]."""
    new = gallery.lerp((first + descriptors(frames, bands, sampling)) / 2, rates[:, None])
    return torch.threshold_(new, FADED, 0.0)
