"""Gating: the few detections that are near enough to a target to be worth a cost."""

import torch
from torch import Tensor

from gputrack.association.index import CANDIDATES, DetectionIndex, neighbor_bytes
from gputrack.ops.boxes import centers, mean_side, sizes
from gputrack.ops.dispatch import op
from gputrack.ops.fusing import fused
from gputrack.state.targets import Targets

GATE = 13.3
"""A squared Mahalanobis distance: 99% of a Gaussian in four dimensions lies within it."""

# A detector's error in a box's centre, in box sizes, and in the logarithm of its size.
_JITTER, _SIZE_JITTER = 0.15, 0.2
# How fast an unseen target strays from its predicted box, in mean sides a second.
_STRAY = 0.6
# Seconds after which a prediction from the last match says nothing more.
_HORIZON = 3.0


def predicted_boxes(targets: Targets) -> tuple[Tensor, Tensor]:
    """Return each last match carried on at constant velocity [T, 4], and for how many seconds [T].

    Where the detector has not seen a target lately, or ever, the filter's own box stands in.
    """
    waited = targets.since_match
    recent = (waited <= _HORIZON) & (targets.detected | (targets.matched_for > 0))
    carried = targets.matched_boxes + (targets.matched_velocities * waited[:, None]).repeat(1, 2)
    blind = waited.where(recent | ~targets.credible, targets.hidden)
    return carried.where(recent[:, None], targets.boxes), blind.clamp(max=_HORIZON)


def gate(targets: Targets, index: DetectionIndex) -> tuple[Tensor, Tensor, Tensor]:
    """Find the K detections nearest to each target's filtered box or to its predicted one.

    The second survives an occluder that has drawn the first away.

    Returns:
        Both boxes [T, 2, 4], the detections' rows int64 [T, K], and their squared Mahalanobis
        distances [T, K], which are infinite where there are too few.
    """
    boxes, poses, variances = _expected(targets.bare())
    return boxes, *_nearest(poses, variances, targets.streams, targets.labels, index=index)


@fused
def _expected(targets: Targets) -> tuple[Tensor, Tensor, Tensor]:
    """Return both boxes, their centres and log sizes, and their variances: [T, 2, 4] each."""
    predicted, blind = predicted_boxes(targets)
    boxes, blind = torch.stack([targets.boxes, predicted], 1), blind[:, None]
    side = mean_side(boxes[:, :1])
    # A lost filter's covariance spans the frame, and says nothing.
    own = targets.covariances.diagonal(0, 1, 2).minimum(side.square())
    stray = (_STRAY * side * blind).square().expand(-1, 2)
    place = torch.stack([own, stray], 1) + (_JITTER * sizes(boxes)).square()
    size = (_SIZE_JITTER**2 * (1 + blind))[:, None].expand_as(place)
    return boxes, _pose(boxes), torch.cat([place.clamp(min=1e-12), size], 2)


@op(neighbor_bytes)
def _nearest(
    poses: Tensor, variances: Tensor, streams: Tensor, labels: Tensor, *, index: DetectionIndex
) -> tuple[Tensor, Tensor]:
    """Centres and log sizes, and their variances, [T, 2, 4] -> rows and distances."""
    rows, near, eligible = index.near(poses[..., 0].mean(1), streams, labels)
    offsets = _pose(near.boxes)[:, None] - poses[:, :, None]
    distance = (offsets.square() / variances[:, :, None]).sum(3).amin(1)
    distance, order = distance.masked_fill(~eligible, torch.inf).topk(CANDIDATES, largest=False)
    return rows.gather(1, order), distance


def _pose(boxes: Tensor) -> Tensor:
    return torch.cat([centers(boxes), sizes(boxes).clamp(min=1e-6).log()], -1)
