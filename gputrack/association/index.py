"""A step's detections sorted by stream and x, so that gating and NMS see only neighbours."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gputrack.inputs.batch import FrameBatch
from gputrack.inputs.boxes import FARTHEST
from gputrack.ops.boxes import centers, intersection, iou
from gputrack.ops.dispatch import op
from gputrack.ops.fusing import fused
from gputrack.ops.transfer import send
from gputrack.state.detections import Detections, DetectorRun

if TYPE_CHECKING:
    from gputrack.lifecycle.settings import Lifecycle

CANDIDATES = 4
"""How many detections pass a target's gate at most: the width of the cost matrix."""

NEIGHBORS = 512
"""In a stream with more detections than this, a box is compared with so many: the nearest in x."""

SAME = 0.7
"""Two boxes with this IoU show one object: the threshold of NMS."""

# The same for boxes of two classes. It is higher, since a rider and a bicycle overlap much too.
_SAME_ACROSS_CLASSES = 0.8


@dataclass(frozen=True)
class DetectionIndex:
    """Detections, of which those of no use are harmless boxes with a score of -1."""

    detections: Detections  # [D], in the order given
    streams: Tensor  # int64 [D]
    keys: Tensor  # int64 [D], sorted
    order: Tensor  # int64 [D]: the row that has each key
    width: int  # W: the most neighbours that a box has
    strict: bool  # whether only boxes of one class are neighbours

    @classmethod
    def of(cls, run: DetectorRun, batch: FrameBatch, rules: "Lifecycle") -> "DetectionIndex":
        """Sort one or more detections. Those that score under `rules.weak` are of no use."""
        host = np.column_stack([run.streams, batch.sizes(run.streams)])
        known = send(host, run.detections.values.device)
        found, streams, keys = _screened(run.detections, known, rules.weak)
        keys, order = keys.sort(stable=True)
        most = int(np.bincount(run.streams).max())
        width = min(max(most, CANDIDATES), NEIGHBORS)
        return cls(found, streams, keys, order, width, rules.classes == "strict")

    def near(self, x: Tensor, streams: Tensor, labels: Tensor) -> tuple[Tensor, Detections, Tensor]:
        """Take x, streams and labels [N]. Return the neighbours' rows [N, W], the neighbours, and
        bool [N, W]: which of them are of use, of that stream and, if strict, of that label."""
        start, end = _span(torch.searchsorted(self.keys, _bounds(streams, x)), NEIGHBORS)
        places = start[:, None] + torch.arange(self.width, device=x.device)
        rows = self.order[places.clamp(max=len(self.order) - 1)]
        near = self.detections[rows]
        eligible = (places < end[:, None]) & (near.scores >= 0)
        return rows, near, eligible & ~differ(near.labels, labels) if self.strict else eligible

    def nms(self, confident: float) -> tuple["DetectionIndex", Tensor]:
        """Return the index to match with, and bool [D]: the `confident` detections that survive.

        A detector that cannot decide gives an object one box for each class. All but the best are
        then of no use, lest a target take a lesser one and leave the best to start another.
        """
        found, rows = self.detections, torch.arange(len(self.order), device=self.order.device)
        suppressed, outclassed = _suppressed(rows, index=self)
        values = found.values.clone()
        values[:, 4].masked_fill_(outclassed, -1.0)
        index = replace(self, detections=Detections(values))
        return index, (found.scores >= confident) & ~suppressed


def differ(labels: Tensor, own: Tensor) -> Tensor:
    """Return bool [N, K]: where `labels` [N, K] and `own` [N] are both known, and not the same."""
    return (labels != own[:, None]) & (labels != -1) & (own[:, None] != -1)


def neighbor_bytes(*_: Tensor, index: DetectionIndex) -> int:
    """The temporaries of one box's neighbours."""
    return 160 * index.width


@op(neighbor_bytes)
def _suppressed(own: Tensor, *, index: DetectionIndex) -> tuple[Tensor, Tensor]:
    """Return bool [N] twice: whether a better detection shows the same object as each of the rows
    `own`, and whether one of another class does."""
    found = index.detections[own]
    rows, near, eligible = index.near(centers(found.boxes)[:, 0], index.streams[own], found.labels)
    ours = found.scores[:, None]
    better = (near.scores > ours) | ((near.scores == ours) & (rows < own[:, None]))
    overlap = iou(found.boxes[:, None], near.boxes) * (eligible & better)
    other = differ(near.labels, found.labels)
    same = overlap > torch.where(other, _SAME_ACROSS_CLASSES, SAME)
    return same.any(1), (same & other).any(1)


@fused
def _screened(found: Detections, known: Tensor, weak: float) -> tuple[Detections, Tensor, Tensor]:
    """Return detections, streams and keys; `known` [D, 3] has the streams and the frames' sizes."""
    streams, frame = known[:, 0], known[:, 1:].float()
    whole = torch.nn.functional.pad(frame, (2, 0))
    useful = (intersection(found.boxes, whole) > 0) & (found.scores >= weak)
    useful &= (found.boxes.abs() <= FARTHEST * frame.amax(1, keepdim=True)).all(1)
    harmless = torch.cat([whole, torch.full_like(frame, -1.0)], 1)
    found = Detections(found.values.where(useful[:, None], harmless))
    return found, streams.clone(), _keys(streams, centers(found.boxes)[:, 0])


@fused
def _bounds(streams: Tensor, x: Tensor) -> Tensor:
    """Return int64 [N, 3]: the first key of each stream, that of the next, and the key of `x`."""
    return torch.stack([streams << 32, (streams + 1) << 32, _keys(streams, x)], 1)


@fused
def _span(places: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """From where `_bounds` lie in the index, return the first neighbour and the stream's end."""
    first, end, own = places.unbind(1)
    return (own - most // 2).minimum(end - most).maximum(first), end.clone()


def _keys(streams: Tensor, x: Tensor) -> Tensor:
    return (streams << 32) + (x * 256).clamp(0, 2**30).long()
