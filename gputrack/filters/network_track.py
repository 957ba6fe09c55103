"""The box that `Fusion` keeps for its network: how it starts, is carried, and follows a call."""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from gputrack.cues.siamese import Siamese, SiameseModel
from gputrack.filters import responses
from gputrack.filters.base import Estimate, Step
from gputrack.filters.motion import smoothed
from gputrack.filters.peaks import confined
from gputrack.filters.responses import Reading
from gputrack.filters.soft import ramp
from gputrack.ops.boxes import around, centers, iou, sizes
from gputrack.ops.frames import Frames

DISPUTE = 0.45
"""Under this IoU, the network and the base filter dispute at least the target's outline."""

# Two boxes are on one object from this IoU, and on different ones under that.
_TOGETHER, _APART = 0.3, 0.1
# A distractor with this share of the best match is as likely to be the target.
_ALIKE = 0.8
# A move of this many sides in a step is a find, not a motion.
_JUMP = 0.8
# The base filter's change of size carries the network's box by at most this factor in a step. More
# is a jump of its outline, which the network has not seen.
_GROWTH = 1.01

# The log-odds that a trained network gives its own template's frame.
_TYPICAL = 8.0
# The share of the network's error in the first box's size that is taken for a lasting one.
_CALIBRATION = 0.5
# The shares by which a call moves the network's centre, and its log size.
_CENTER_GAIN, _SIZE_GAIN = 0.9, 0.5
# The share by which it pulls that size back to a sure base filter's. A larger window gives a
# larger box, so the network alone can run away.
_ANCHOR = 0.07


class Lead(TypedDict):
    """What `Fusion` adds to its base filter's state."""

    base_box: Tensor  # [T, 4]
    base_hidden: Tensor  # [T] seconds since the base filter saw the target
    base_match: Tensor  # [T]: the network's best match in `base_box`, at the last call
    network_box: Tensor  # [T, 4]
    network_velocity: Tensor  # [T, 2] in pixels a second
    network_trust: Tensor  # [T] in 0..1: how well the network found the target in its first frame
    network_bias: Tensor  # [T, 2]: the factors that make its sizes more like the user's
    first_logit: Tensor  # [T]: the network's log-odds for the target in its first frame
    network_match: Tensor  # [T]: those at the last call, as a share of the first
    network_distractor: Tensor  # [T]: the best match on another object, at that call
    leap: Tensor  # [T] in 0..1: the greatest since the network last recognised the target
    belief: Tensor  # [T]: the probability that the reported box is on its target
    since_call: Tensor  # [T] seconds; under 0 while a matched detection makes a call needless
    advantage: Tensor  # [T]: by how much the network has beaten the base, summed over a dispute


class Measurement(NamedTuple):
    """The network's side of a step, from its latest call. Tensors are [T] unless noted."""

    called: Tensor  # bool: that call was in this step
    boxes: Tensor  # [T, 4]
    match: Tensor  # in 0..1
    at_base: Tensor  # its best match on the same object as the base filter's box
    distractor: Tensor  # its best match on another object than its own box
    overlap: Tensor  # the IoU of the two boxes

    @property
    def together(self) -> Tensor:
        """Bool [T]: whether the two boxes are on one object."""
        return self.overlap > _TOGETHER


def at_start(cue: Siamese, model: SiameseModel, frames: Frames, boxes: Tensor) -> Lead:
    """Search the first frame, to learn how well the network finds the given `boxes` [T, 4]."""
    response, zero = cue.search(model, frames, boxes), torch.zeros_like(boxes[:, 0])
    near = responses.nearness(response.boxes, boxes) * responses.NEARNESS
    first = responses.best(response.logits / _TYPICAL, response.boxes, near, boxes)
    logit = first.match * _TYPICAL
    trust = ramp(iou(first.boxes, boxes), 0.3, 0.5) * ramp(logit, 1, 2)
    error = (sizes(boxes) / sizes(first.boxes)).log()
    return Lead(
        base_box=boxes,
        base_hidden=zero,
        network_box=boxes,
        network_velocity=torch.zeros_like(boxes[:, :2]),
        network_trust=trust,
        network_bias=(error * trust[:, None] * _CALIBRATION).exp(),
        first_logit=logit.clamp(min=_TYPICAL / 2),
        network_match=zero + 1,
        network_distractor=zero,
        base_match=zero + 1,
        leap=zero,
        belief=zero + 1,
        since_call=zero,
        advantage=zero,
    )


def carried(own: Lead, base: Estimate, step: Step) -> Tensor:
    """Return the network's boxes [T, 4], moved and scaled as the base filter's, if it has hold."""
    box, before = own["network_box"], own["base_box"]
    move = centers(base.boxes) - centers(before)
    holds = (iou(box, before) > _TOGETHER) & (move.norm(dim=1) < step.side * _JUMP)
    move = move.where(holds[:, None], own["network_velocity"] * step.dt[:, None])
    growth = (sizes(base.boxes) / sizes(before)).clamp(1 / _GROWTH, _GROWTH)
    growth = growth.where(holds[:, None], 1.0)
    return confined(around(centers(box) + move, sizes(box) * growth), step)


def updated(
    own: Lead, reading: Reading, expected: Tensor, base: Estimate, sure_above: float, step: Step
) -> Measurement:
    """Move the `expected` boxes [T, 4] towards those read, in full from the match `sure_above`."""
    called = reading.utility.isfinite()
    match = reading.match.clamp(0, 1).where(called, own["network_match"])
    # A leap to one of two like objects would take the other out of the next window.
    leaps = called & (iou(reading.boxes, expected) < _APART) & ~base.seen
    torn = leaps & (reading.distractor > match * _ALIKE)
    match = reading.at_base.where(torn, match)
    gain = ramp(match, 0, sure_above) * (called & ~torn)
    box = towards(expected, reading.boxes, gain * _CENTER_GAIN, gain * _SIZE_GAIN)
    overlap = iou(box, base.boxes)
    pull = (base.scores * base.seen).square() * ((overlap > _TOGETHER) & called) * _ANCHOR
    return Measurement(
        called,
        confined(towards(box, base.boxes, pull * 0, pull), step),
        match,
        reading.at_base.where(called, own["base_match"]),
        reading.distractor.where(called, own["network_distractor"]),
        overlap,
    )


def velocity(own: Lead, box: Tensor, expected: Tensor, dt: Tensor) -> Tensor:
    """Return [T, 2]: the network's velocity after a move to `box` [T, 4]. A leap does not count."""
    old, moved = own["network_velocity"], centers(box) - centers(own["network_box"])
    return smoothed(old, moved, dt).where((iou(box, expected) > _APART)[:, None], old)


def towards(start: Tensor, end: Tensor, of_center: Tensor, of_size: Tensor) -> Tensor:
    """Move boxes [T, 4] by shares [T] of the way in their centre and in their log size."""
    center, size = centers(start), sizes(start)
    growth = ((sizes(end) / size).log() * of_size[:, None]).exp()
    return around(center + (centers(end) - center) * of_center[:, None], size * growth)
