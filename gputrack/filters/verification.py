"""The probability that a box is still on its own target.

The cues cannot say: they learn from the box, and so come to like whatever it is on. The belief
is a logistic function of things that drift does not teach, with weights fitted on real footage.
"""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from gputrack.cues.foreground import Outline
from gputrack.filters.base import Step
from gputrack.filters.soft import logistic, ramp
from gputrack.ops.boxes import centers, iou, sizes

UNKNOWN = 0.94
"""The similarity that stands in where no `Identity` cue gives one."""
DOUBTED = 0.3
"""Under this belief, a target is as good as lost."""
AWAY = 0.3
"""After so many seconds out of view, a target must be recognised."""
MISTAKEN = 0.15
"""From this match on, a blob elsewhere in the frame could be mistaken for the target."""
LASTING = ("risk", "identity", "mask_odds", "motion")
"""The evidence that a move of the box does not undo, unless someone vouches for the new box."""

_ODDS, _IDENTITY, _MATCH = -1.7, 1.05, 1.3
# What a mask adds: for a box that is on it, is free of clutter, and moves against the background.
# A box that has stuck to the background does not move.
_OVERLAP, _CLUTTER, _MOTION = 2.8, -3.15, 1.0
# The weight of that motion's mean over so many seconds, which outlasts a pause; its first value.
_MOVED, _PAUSE, _FIRST_MOTION = 3.0, 2.0, 0.5
# The log-odds that a box has changed its object: in a weak match amid clutter, in a leap from the
# prediction, and in a weak match at the frame's edge.
_CONFUSION, _LEAP, _EXIT = 2.5, 3.6, 3.0
# What stands in for the log-odds of a mask and of the mean motion: those of an ordinary target.
_CLEAN_MASK, _UNMEASURED = 2.5, 0.8
# A leap of so many sides counts half, and so does a speed of so many sides a second.
_HALF = 0.5
# A centre within this share of the box's size from the frame's edge begins to be at it.
_BORDER = 0.7
# The most clutter that a distractor elsewhere in the frame counts as, and its match from which on.
_ELSEWHERE, _STRONG = 0.5, 0.43
# Identity counts as minus the logarithm of what a similarity lacks of this.
_PERFECT = 1.05
# Seconds over which identity is averaged, and over which a verified target's risk fades.
_AVERAGE, _RECOVERY = 0.5, 5.0
# Where a view's match, similarity and clutter begin to verify it, and where they do so in full.
_MATCHED, _ALIKE, _ALONE = (0.6, 1.0), (0.8, 0.95), (0.3, 0.05)


class Belief(TypedDict):
    """The evidence so far: [T] each."""

    recent: Tensor  # the posterior of the chosen peak, over the last few steps
    risk: Tensor  # the greatest log-odds of an identity switch since the target was last verified
    identity: Tensor  # how well the box has lately resembled the gallery
    mask_odds: Tensor  # the log-odds that the mask has added, over the last few steps
    motion: Tensor  # in 0..1: how fast the box has moved against the background, over seconds


class View(NamedTuple):
    """One step's evidence. Tensors are [T] unless noted."""

    boxes: Tensor  # [T, 4] that the filter took
    expected: Tensor  # [T, 2]: the centres that it had predicted
    velocity: Tensor  # [T, 2] in pixels a second
    posterior: Tensor  # of the chosen peak
    similarity: Tensor  # of its box to the gallery
    followed: Tensor  # bool: false where the target coasts
    redetected: Tensor  # bool: the box was found elsewhere, so the mask is not of it


def certain(like: Tensor) -> Belief:
    """Return the evidence for boxes that were just given; `like` is [T]."""
    one = torch.ones_like(like)
    identity = _identity(one * UNKNOWN)
    mask_odds, motion = one * _CLEAN_MASK, one * _FIRST_MOTION
    return Belief(recent=one, risk=one * 0, identity=identity, mask_odds=mask_odds, motion=motion)


def weigh(old: Belief, view: View, outline: Outline | None, step: Step) -> tuple[Belief, Tensor]:
    """Add one step's evidence to the `old`; return it, and the probability [T]."""
    recent, dt = (old["recent"] + view.posterior.clamp(max=1)) / 2, step.dt * view.followed
    identity = old["identity"].lerp(_identity(view.similarity), dt / (dt + _AVERAGE))
    clutter, mask_odds, motion = torch.zeros_like(dt), old["mask_odds"], old["motion"]
    if outline is not None:
        clutter, moving, odds = _by_mask(view, outline, step)
        # Where a target coasts, the mask may be of whatever hides it, and cannot vouch for it.
        mask_odds = (mask_odds + odds.where(view.followed, odds.minimum(mask_odds))) / 2
        motion = motion.lerp(moving, dt / (dt + _PAUSE))

    weak = (1 - recent) * (clutter * _CONFUSION + at_border(view.boxes, step) * _EXIT)
    # Time alone restores nothing: only a good match of the right colours, with no distractor near.
    verified = ramp(recent, *_MATCHED) * ramp(view.similarity, *_ALIKE) * ramp(clutter, *_ALONE)
    risk = old["risk"] * (verified * dt / -_RECOVERY).exp()
    risk = risk.maximum(weak + leap(view.boxes, view.expected, step) * _LEAP)
    moved = _UNMEASURED if outline is None else motion * _MOVED
    odds = _ODDS + identity * _IDENTITY + recent * _MATCH + mask_odds + moved - risk
    new = Belief(recent=recent, risk=risk, identity=identity, mask_odds=mask_odds, motion=motion)
    return new, logistic(odds)


def leap(boxes: Tensor, expected: Tensor, step: Step) -> Tensor:
    """Return [T] in 0..1: how far boxes [T, 4] are from the `expected` centres [T, 2]."""
    return _saturated((centers(boxes) - expected).norm(dim=1) / step.side)


def at_border(boxes: Tensor, step: Step) -> Tensor:
    """Boxes [T, 4] -> [T]: 1 for one whose centre is on its frame's edge, and 0 well inside."""
    center = centers(boxes)
    return 1 - ramp((center.minimum(step.frames.sizes - center) / sizes(boxes)).amin(1), 0, _BORDER)


def _by_mask(view: View, outline: Outline, step: Step) -> tuple[Tensor, Tensor, Tensor]:
    """Return [T] each: the clutter, the motion against the background, and the mask's log-odds."""
    elsewhere = ramp(outline.distractor, MISTAKEN, _STRONG) * _ELSEWHERE
    clutter = (outline.clutter * ~view.redetected).maximum(elsewhere)
    overlap = iou(outline.boxes, view.boxes).masked_fill(view.redetected, 1.0)
    against = view.velocity - outline.pan / step.dt[:, None].clamp(min=1e-6)
    moving = _saturated(against.norm(dim=1) / step.side)
    return clutter, moving, overlap * _OVERLAP + clutter * _CLUTTER + moving * _MOTION


def _saturated(sides: Tensor) -> Tensor:
    return sides / (sides + _HALF)


def _identity(similarity: Tensor) -> Tensor:
    return -(_PERFECT - similarity).log()
