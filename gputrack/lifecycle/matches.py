"""What a matched or a missed detection does to a target."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gputrack.association.gating import predicted_boxes
from gputrack.association.matching import Matches
from gputrack.cues.base import NOMINAL_FPS
from gputrack.lifecycle.settings import Lifecycle
from gputrack.lifecycle.status import NEVER
from gputrack.lifecycle.votes import vote
from gputrack.ops.boxes import around, centers, iou, mean_side, sizes
from gputrack.ops.fusing import fused
from gputrack.state.detections import Detections
from gputrack.state.targets import Targets

# Seconds of matches over which a velocity, and an appearance, are averaged.
_VELOCITY_MEMORY, _APPEARANCE_MEMORY = 0.7, 2.0
# A first velocity is weighed against this long at rest, lest two close matches give a wild one.
_AT_REST = 0.1
# Under this IoU with its detection, the tracker was off its target, and has no say in the box.
_HELD = 0.5
# The predicted box's share, beside the filter's, in the tracker's own. It steadies jitter.
_PREDICTED_SHARE = 0.3


def fresh_covariances(boxes: Tensor) -> Tensor:
    """Return [T, 2, 2]: the covariance of the centre of boxes [T, 4] that were just given."""
    return torch.diag_embed((0.05 * mean_side(boxes)).square()[:, None].expand(-1, 2))


def apply_matches(rules: Lifecycle, targets: Targets, matches: Matches) -> Targets:
    """Move the matched targets to their detections, and count a miss for the others."""
    verdict = matches.matched, matches.missed, matches.duplicate
    new, share = _applied(rules, targets.bare(), matches.detections, matches.similarity, *verdict)
    # A faded bin would otherwise end as a denormal number, which is slow.
    mixed = torch.threshold_(_mix(targets.descriptors, matches.descriptors, share), 1e-8, 0.0)
    descriptors = mixed.where(matches.matched[:, None], targets.descriptors)
    members, models = targets.members, targets.models
    return replace(
        new, descriptors=descriptors, filter=targets.filter, models=models, members=members
    )


@fused
def _applied(
    rules: Lifecycle,
    targets: Targets,
    found: Detections,
    similarity: Tensor,
    matched: Tensor,
    missed: Tensor,
    duplicate: Tensor,
) -> tuple[Targets, Tensor]:
    """Update all but the descriptors. Also return [T, 1]: the share of the new ones in those."""
    waited, past = targets.since_match, targets.matched_for.clamp(max=_APPEARANCE_MEMORY)
    # The first descriptor is worth as much as the second; the first similarity is no measurement.
    share = (waited / (past + 2 * waited))[:, None]
    usual = _mix(targets.usual_similarity, similarity, waited / (past + waited))
    moved = replace(_matched(rules, targets, found), usual_similarity=usual)
    targets = moved.where(matched, targets)
    misses = (targets.misses + missed) * ~matched
    denied = targets.detected & (misses > 0)
    return replace(
        targets,
        misses=misses,
        duplicate_runs=(targets.duplicate_runs + duplicate) * (duplicate | ~(matched | missed)),
        credible=~denied,
        shown_until=torch.full_like(targets.since_match, NEVER).masked_fill(denied, rules.bridge),
    ), share


def _matched(rules: Lifecycle, targets: Targets, found: Detections) -> Targets:
    """Return the targets as they would be if every one had a match."""
    waited, known = targets.since_match, targets.matched_for
    held = (iou(targets.boxes, found.boxes) >= _HELD) & (targets.hidden == 0)
    boxes, zero = _fused(rules, targets, found.boxes, held), torch.zeros_like(waited)
    memory = (known.clamp(max=_VELOCITY_MEMORY) + _AT_REST)[:, None]
    moved = centers(boxes) - centers(targets.matched_boxes)
    velocities = (targets.matched_velocities * memory + moved) / (memory + waited[:, None])
    return replace(
        vote(targets, found),
        boxes=boxes,
        velocities=targets.velocities.where(held[:, None], velocities),
        covariances=targets.covariances.where(held[:, None, None], fresh_covariances(boxes)),
        scores=targets.scores.maximum(found.scores),
        hidden=zero,
        matched_boxes=boxes,
        matched_velocities=velocities,
        since_match=zero,
        matched_for=known + waited,
        shown_from=(targets.shown_from - waited).clamp(min=0),
    )


def _fused(rules: Lifecycle, targets: Targets, found: Tensor, held: Tensor) -> Tensor:
    """Return boxes [T, 4] between the tracker's own, where `held` [T], and detections [T, 4]."""
    if rules.trust == 1:
        return found
    waited, known = targets.since_match[:, None], targets.matched_for[:, None]
    own = _mix(targets.boxes, predicted_boxes(targets)[0], _PREDICTED_SHARE)
    # The tracker's error grows with the root of the wait, and the detector's does not.
    kept = ((waited * NOMINAL_FPS).clamp(min=1).sqrt() * math.log1p(-rules.trust)).exp()
    kept = kept * held[:, None]
    # A size changes slowly, so it is averaged for longer, but the first one has no claim to last.
    lasting = kept.sqrt() * known / (known + waited)
    return around(_mix(centers(found), centers(own), kept), _mix(sizes(found), sizes(own), lasting))


def _mix(start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
    # torch.lerp rounds a row differently by its place in the batch, and so by other streams' rows.
    return start + (end - start) * share
