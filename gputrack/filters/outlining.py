"""What `Hypotheses` takes from the mask: the reported box's outline, and a lead in a weak match.

A template fails on a target that bends or tumbles, and a mask on one amid its own colours. Each
counts as far as the other does not fit.
"""

from typing import TypedDict

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from gputrack.cues.foreground import Outline
from gputrack.filters.soft import logistic, ramp
from gputrack.ops.boxes import iou, sizes

# A match counts up to this, and the running mean takes this share of each.
_BEST, _FIT_RATE = 1.2, 0.1

# The log-odds that the mask, and not a weak peak, is on the target: a logistic regression on real
# footage. A mask that fills the box has mostly flooded it, and a sudden fall of the match is more
# often an occlusion than a change of pose.
_ODDS, _CLUTTER, _FILL, _FIT, _CONTACT, _CONTINUITY, _VIVID = 3.1, -5.5, -2.9, -2.4, -1.4, 2.1, 2.0
# The mask begins to lead, and leads in full, at these probabilities and under these matches.
_LIKELY, _WEAK = (0.5, 0.85), (0.85, 0.45)
# And at these shares of the box's area, of its first colours, and of overlap with the last mask. A
# small mask is what an occluder leaves, and one that lacks either of the others is a stranger's.
_WHOLE, _OWN, _CONTINUED = (0.45, 0.75), (0.1, 0.3), (0.0, 0.1)

# The log-odds of the mask's outline fall by this slope with the match, of which this share is the
# running mean: a template that fits knows better. They also fall beside a neighbour.
_FITTING, _FITS, _LATELY, _CROWDED = 9.6, 0.85, 0.6, 1.9
# The reported box moves this share of the way to the outline in a step.
_OUTLINE_GAIN = 0.6
# A mask's edge is no finer than this share of the box.
_RESOLUTION = 0.02


class Outlining(TypedDict):
    """What is kept of the mask and of the template's fit."""

    margins: Tensor  # [T, 4] from the cues' box to the reported one, in its width and height
    mask_box: Tensor  # [T, 4]: the mask's extent in the last step
    fit: Tensor  # [T]: the running mean of the match


def at_start(boxes: Tensor) -> Outlining:
    """Return the state of targets whose `boxes` [T, 4] were just given."""
    return Outlining(
        margins=torch.zeros_like(boxes), mask_box=boxes, fit=torch.ones_like(boxes[:, 0])
    )


def lead(
    old: Outlining, boxes: Tensor, outline: Outline, match: Tensor, contact: Tensor, move: Tensor
) -> Tensor:
    """Return [T] in 0..1: how far the mask, and not the chosen peak, says where the target is.

    Args:
        old: The state after the last step.
        boxes: [T, 4] that the cues follow.
        outline: This step's mask.
        match: [T] of the chosen peak.
        contact: [T] in 0..1: how much other targets overlap the box.
        move: [T, 2]: the predicted motion since the last step, in pixels.
    """
    last = old["mask_box"]
    continuity = iou(last, outline.boxes).maximum(iou(last + move.tile(2), outline.boxes))
    odds = _ODDS + outline.clutter * _CLUTTER + outline.fill * _FILL + outline.vividness * _VIVID
    odds = odds + old["fit"] * _FIT + contact * _CONTACT + continuity * _CONTINUITY
    whole = ramp(sizes(outline.boxes).prod(1) / sizes(boxes).prod(1), *_WHOLE)
    own = whole * ramp(outline.presence, *_OWN) * ramp(continuity, *_CONTINUED)
    return ramp(logistic(odds), *_LIKELY) * ramp(match, *_WEAK) * own


def updated(
    old: Outlining,
    boxes: Tensor,
    outline: Outline,
    *,
    match: Tensor,
    contact: Tensor,
    clear: Tensor,
    followed: Tensor,
) -> Outlining:
    """Move the margins around `boxes` [T, 4] towards the outline, as far as that is trusted.

    `match` and `contact` are as for `lead`. `clear` [T] is the share of the box that no other
    target has a better right to. The margins stay as they are where bool `followed` [T] is false.
    """
    match, margins = match.clamp(max=_BEST), old["margins"]
    fit = old["fit"].lerp(match, _FIT_RATE)
    odds = outline.odds - (match.lerp(fit, _LATELY) - _FITS) * _FITTING - contact * _CROWDED
    wanted = softshrink((outline.boxes - boxes) / sizes(boxes).tile(2), _RESOLUTION).clamp(-1, 1)
    wanted = wanted * (clear * logistic(odds))[:, None]
    margins = margins + (wanted - margins) * (followed * _OUTLINE_GAIN)[:, None]
    return Outlining(margins=margins, mask_box=outline.boxes, fit=fit)
