"""Targets among each other: keeping two off one object, and knowing which one is behind."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputrack.filters.soft import ramp
from gputrack.ops.boxes import around, centers, intersection, mean_side, sizes
from gputrack.ops.climb import pick
from gputrack.ops.fusing import row_count, row_numbers
from gputrack.ops.neighbors import neighbors
from gputrack.ops.tensors import constant

# A large occluder's centre is further away than those of several small targets beside its victim.
_NEIGHBORS = 8
# A blob may be compared with other blobs too, which do not count.
_NEAR_BLOB = 6
# A box's core, as shares of its width and height. Two boxes that overlap only outside their cores
# are on two targets, side by side.
_CORE = 0.5, 1.0
# A neighbour whose score is better by this much has won outright; equal scores cost nothing.
_CLEAR_LEAD = 0.15
# A score this strong stands whoever covers it: a face may be tracked inside a tracked body.
_SECURE = -0.15
# Boxes whose feet are within this share of their height stand level, and each may hide the other.
_LEVEL = 0.05
# A lead that is too small for anything to count in part.
_ANY_LEAD = 1e-20
# From this shared part of its box, a target counts as wholly in a crowd.
_CROWDED = 0.4
# A neighbour counts as near within the first of these gaps, in mean sides, and not at the second.
_NEAR, _FAR = 1.5, 3.0


class Crowd(NamedTuple):
    """How other targets overlap and surround each target's box: [T] in 0..1."""

    cover: Tensor  # the largest share that one in front of it covers
    contact: Tensor  # 0 for a box that stands free, and 1 for one in a crowd
    proximity: Tensor  # 1 where a neighbour is near enough to be taken for it
    least_cover: Tensor  # the least that has ever been covered, which `cover` and `contact` omit


def nearest(points: Tensor, streams: Tensor) -> Tensor:
    """Targets' centres [T, 2] -> int64 [T, K]: the `others` that `taken` and `crowd` ask."""
    return neighbors(points, streams, _NEIGHBORS)


def nearest_to(boxes: Tensor, held: Tensor, streams: Tensor) -> Tensor:
    """Return the `others` that `claimed` asks, for the same `boxes` and `held`."""
    # The boxes ask as further points, among which only the `held` ones of others count.
    points = centers(torch.cat([held, boxes]))
    return neighbors(points, streams.repeat(2), _NEAR_BLOB)[len(boxes) :]


def taken(boxes: Tensor, scores: Tensor, others: Tensor) -> Tensor:
    """Candidates [T, N, 4] and their scores [T, N] -> [T, N] in 0..1.

    Each target first takes its best candidate. The result is how much of a candidate's core, the
    middle half of its width, lies in that of a neighbour with a better score. Only the `others`
    [T, K] are asked.
    """
    boxes = _cores(boxes)
    chosen, best = pick(boxes, scores), scores.amax(1).clamp(max=_SECURE)
    return _largest_cover(boxes, scores, others, chosen, best, lead=_CLEAR_LEAD)


def crowd(boxes: Tensor, present: Tensor, others: Tensor, least_cover: Tensor) -> Crowd:
    """Compare boxes [T, 4] with those of the `others` [T, K] that are `present`, bool [T].

    `least_cover` [T] is the last step's, or 1. What has always covered a target neither hides nor
    crowds it: a face may be tracked inside a tracked body.
    """
    cover = _occluded(boxes, boxes, present, others)
    least = least_cover.minimum(cover)
    contact = ramp(claimed(boxes, boxes, present, others) - least, 0, _CROWDED)
    return Crowd(cover - least, contact, _proximity(boxes, present, others), least)


def core_cover(chosen: Tensor, boxes: Tensor, present: Tensor, others: Tensor) -> Tensor:
    """Return [T]: the share of the core of `chosen` [T, 4] that the core of one in front covers.

    A core is the middle half of a box's width. The other arguments are `crowd`'s.
    """
    return _occluded(_cores(chosen), _cores(boxes), present, others)


def claimed(boxes: Tensor, held: Tensor, present: Tensor, others: Tensor) -> Tensor:
    """Return [T]: the largest share of `boxes` [T, 4], anywhere, that another target is on.

    `held` [T, 4] are the targets' own boxes, which count where bool `present` [T] is true.
    """
    bars = torch.zeros_like(boxes[:, :1])
    return _largest_cover(boxes[:, None], bars, others, held, present.float(), lead=1.0)[:, 0]


def _occluded(places: Tensor, boxes: Tensor, present: Tensor, others: Tensor) -> Tensor:
    """Return [T]: the largest share of `places` [T, 4] that a neighbour in front covers.

    The targets are on `boxes` [T, 4]. On a ground plane, the one that reaches lower is in front.
    Only targets that are `present`, bool [T], hide others.
    """
    level = boxes[:, 3:] - (boxes[:, 3:] - boxes[:, 1:2]) * _LEVEL
    feet = boxes[:, 3].where(present, -torch.inf)
    return _largest_cover(places[:, None], level, others, boxes, feet, lead=_ANY_LEAD)[:, 0]


def _cores(boxes: Tensor) -> Tensor:
    return around(centers(boxes), sizes(boxes) * constant(_CORE, boxes.device))


def _proximity(boxes: Tensor, present: Tensor, others: Tensor) -> Tensor:
    """Return `Crowd.proximity`, from the gap to the nearest box that is `present`."""
    rival, others = _rivals(boxes, others)
    own, theirs = boxes[:, None], boxes[others]
    gaps = own[..., :2].maximum(theirs[..., :2]) - own[..., 2:].minimum(theirs[..., 2:])
    sides = gaps.clamp(min=0).norm(dim=2) / mean_side(boxes)[:, None]
    return ((1 - ramp(sides, _NEAR, _FAR)) * (rival & present[others])).amax(1)


def _rivals(boxes: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Return which `others` [T, K] name another row of `boxes`, as bool, and them as valid rows."""
    count = row_count(boxes)
    return (others < count) & (others != row_numbers(boxes)[:, None]), others.clamp(max=count - 1)


def _largest_cover(
    boxes: Tensor, bars: Tensor, others: Tensor, held: Tensor, ranks: Tensor, *, lead: float
) -> Tensor:
    """Return [T, N]: the largest share of each of `boxes` [T, N, 4] that one other target covers.

    The targets are on `held` [T, 4]. Each is compared with its `others`, int64 [T, K], of which its
    own row and rows past the last are ignored. Another counts as far as its entry in `ranks` [T]
    exceeds the box's in `bars` [T, N], and in full from `lead` on.
    """
    rival, others = _rivals(boxes, others)
    weights = ((ranks[others][:, None] - bars[..., None]) / lead).clamp(0, 1) * rival[:, None]
    covered = intersection(boxes[:, :, None], held[others][:, None])
    return (covered * weights).amax(2) / sizes(boxes).prod(2)
