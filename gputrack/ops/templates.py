"""HOG templates that know how they change with scale and with aspect: float32 [3, D] each.

The rows are the template and its two derivatives, and D counts the channels of all cells.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gputrack.ops.dispatch import op
from gputrack.ops.features import Grid, feature_bytes, features
from gputrack.ops.frames import Frames
from gputrack.ops.tensors import constant, per_target

# A view that is fainter than this is not scaled up to unit length.
LEAST_NORM = 1e-3
# Holds a step at 0 where the template does not change with it.
DAMPING = 1e-6
_MIXING = ((0.25,) * 4, (0.5, 0.0, -0.5, 0.0), (0.0, 0.5, 0.0, -0.5))


def unit_views(frames: Frames, regions: Tensor, grid: Grid) -> Tensor:
    """Regions [T, K, 4] -> their features as unit vectors [T, K, D]."""
    active = torch.ones_like(regions[..., 0], dtype=torch.bool)
    return normalize(features(frames, regions, active, grid=grid).flatten(2), dim=2, eps=LEAST_NORM)


@op(lambda *_, grid: feature_bytes(grid))
def align(frames: Frames, regions: Tensor, templates: Tensor, *, grid: Grid) -> Tensor:
    """Compare regions [T, 4] with templates [T, 3, D].

    Returns [T, 3]: their correlation, and the Gauss-Newton steps in scale and in aspect.
    """
    view = unit_views(frames, regions[:, None], grid)
    template, slopes = normalize(templates[:, :1], dim=2), templates[:, 1:]
    steps = torch.linalg.vecdot(slopes, template - view) / (slopes.square().sum(2) + DAMPING)
    return torch.cat([torch.linalg.vecdot(template, view), steps], 1)


@op(lambda *_, grid: 4 * feature_bytes(grid))
def learn_template(
    frames: Frames, regions: Tensor, templates: Tensor, rates: Tensor, *, grid: Grid
) -> Tensor:
    """Move templates [T, 3, D] by `rates` [T] in 0..1 towards what regions [T, 4, 4] show.

    The four regions are one step larger, wider, smaller and narrower than the target's. Their mean
    is the template, and their central differences are its derivatives.
    """
    mixing = constant(_MIXING, regions.device).expand(len(regions), -1, -1)
    seen = torch.bmm(mixing, unit_views(frames, regions, grid))
    return templates.lerp(seen, per_target(rates, templates))
