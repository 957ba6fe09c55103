"""The cost matrix: a target's affinity with each detection in its gate. Higher is better."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputrack.association.appearance import resemblance
from gputrack.association.gating import GATE, gate
from gputrack.association.index import SAME, DetectionIndex, differ
from gputrack.filters.base import Evidence
from gputrack.ops.boxes import iou
from gputrack.ops.fusing import fused
from gputrack.ops.transfer import send
from gputrack.state.detections import Detections
from gputrack.state.targets import Targets

if TYPE_CHECKING:
    from gputrack.lifecycle.settings import Lifecycle

# A weak detection, or one of another class, is believed only from this IoU with the filter's box.
_CLOSE = 0.5
# Descriptors of two objects seldom resemble each other more than this, and of one seldom less.
_ALIKE = 0.6
# The weights of the evidence. A resemblance's useful range is only that above _ALIKE.
_FILTERED, _PREDICTED, _NEARNESS, _APPEARANCE, _CUES = 0.5, 0.5, 0.5, 4.0, 0.3
_IDENTITY = 1.0
# Between equals, a detection goes to a target that the user added, then to one that the last run
# matched, then to the older.
_ADDED, _CURRENT, _OLD = 0.3, 0.1, 0.05


class Costs(NamedTuple):
    """A sparse cost matrix, [T, K] each."""

    rows: Tensor  # int64: a row of the detections
    affinity: Tensor  # positive where the two may match
    similarity: Tensor  # in 0..1, by the cues
    same: Tensor  # bool: whether the target's box is on the very object that was detected


def no_costs(boxes: Tensor) -> Costs:
    """Return the costs of targets in boxes [T, 4] when nothing was detected."""
    zero = torch.zeros_like(boxes[:, :1])
    return Costs(zero.long(), zero, zero, zero.bool())


def costs_among(
    rated: np.ndarray,
    rate: Callable[[Targets, Evidence], Costs],
    targets: Targets,
    evidence: Evidence,
) -> Costs:
    """Return the costs of all T targets, but `rate` only those where bool `rated` [T] is true.

    Where cameras take turns at the detector, most targets of a step have nothing to match.
    """
    if rated.all():
        return rate(targets, evidence)
    if not rated.any():
        return no_costs(targets.boxes)
    rows = send(np.flatnonzero(rated), targets.boxes.device)
    columns = {name: value.index_select(0, rows) for name, value in targets.columns().items()}
    some = Targets.of(columns, len(targets.models))
    costs = rate(some, Evidence(evidence.cues, some.models, evidence.frames[rows]))
    return Costs(*(c.new_zeros(len(rated), c.shape[1]).index_copy_(0, rows, c) for c in costs))


def cost_matrix(
    rules: "Lifecycle",
    targets: Targets,
    evidence: Evidence,
    index: DetectionIndex,
    descriptors: Tensor,
    identify: Callable[[Tensor], Tensor] | None,
) -> Costs:
    """Rate the detections, with `descriptors` [D, B], by IoU, distance, appearance and the cues.

    With embeddings, `identify` gives the `margins` [T, K] of the detections' rows [T, K].
    """
    boxes, rows, distance = gate(targets, index)
    alike = resemblance(targets.descriptors, rows, others=descriptors)
    given = boxes, rows, distance, alike, None if identify is None else identify(rows)
    candidates, gated, affinity, same = _gated(rules, targets.bare(), index.detections, *given)
    # A fresh view of the models, since the candidates need windows of their own.
    evidence = Evidence(evidence.cues, targets.models, evidence.frames).cheap()
    evidence.observe(candidates, gated)
    similarity = evidence.similarity(evidence.score(candidates))
    return Costs(rows, *_with_cues(affinity, gated, similarity, targets.usual_similarity), same)


@fused
def _gated(
    rules: "Lifecycle",
    targets: Targets,
    detections: Detections,
    boxes: Tensor,
    rows: Tensor,
    distance: Tensor,
    alike: Tensor,
    margins: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the candidates [T, K, 4]; which may match, their affinity without the cues, `same`."""
    found, offered = detections[rows], distance.isfinite()
    candidates = found.boxes.where(offered[..., None], targets.boxes[:, None])
    filtered, predicted = iou(boxes[:, :, None], candidates[:, None]).unbind(1)
    gated = filtered.maximum(predicted) >= rules.overlap
    gated |= (distance < GATE) & (alike >= _ALIKE)
    identity: Tensor | float = 0.0
    if margins is not None:
        # A weak detection is mostly a hidden target, whose embedding shows the occluder.
        identity = margins * (found.scores >= rules.confident)
        gated = (gated | ((distance < GATE) & (identity > 0))) & (identity > -1)
    close, very_alike = filtered >= _CLOSE, alike > (1 + _ALIKE) / 2
    gated &= offered & ((found.scores >= rules.confident) | close)
    # A target that was hidden has no box to overlap with, and may come back as another class.
    other = differ(found.labels, targets.labels)
    gated &= ~other | close | (very_alike & ((targets.hidden > 0) | ~targets.credible)[:, None])

    priority = _ADDED * ~targets.detected + _CURRENT * (targets.misses == 0)
    affinity = (
        _FILTERED * filtered
        + _PREDICTED * predicted
        + _NEARNESS * (distance / -8).exp()
        + _APPEARANCE * (alike - _ALIKE)
        + _IDENTITY * identity
        + (priority + _OLD * targets.matched_for.clamp(max=1))[:, None]
    ).sub(other.float(), alpha=rules.class_cost)
    same = gated & (filtered > SAME) & (predicted > _CLOSE) & very_alike
    return candidates, gated, affinity, same


@fused
def _with_cues(
    affinity: Tensor, gated: Tensor, similarity: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor]:
    familiar = (similarity / usual[:, None].clamp(min=1e-3)).clamp(max=1)
    affinity = (affinity + _CUES * familiar).clamp(min=1e-3)
    return affinity.where(gated, 0.0), similarity.where(gated, 0.0)
