"""The probability that a box is still on its own target.

The cues cannot say: they learn from the box, and so come to like whatever it is on. The belief
is a logistic function of things that drift does not teach, with weights fitted on real footage.
"""

from typing import TypedDict

import torch
from torch import Tensor

from gputrack.cues.foreground import Outline
from gputrack.filters.base import Step
from gputrack.filters.soft import ramp

UNKNOWN = 0.94
"""The similarity that stands in where no `Identity` cue gives one."""
DOUBTED = 0.3
"""Under this belief, a target is as good as lost."""
AWAY = 0.3
"""After so many seconds out of view, a target must be recognised."""
MISTAKEN = 0.15
"""From this match on, a blob elsewhere in the frame could be mistaken for the target."""

_ODDS, _CONTINUITY, _IDENTITY, _CLUTTER = -1.3, 5.4, 1.1, -6.8
# What a mask adds: for a box that has its first colours, and moves against the background. A box
# that has stuck to the background does not move.
_MASK_ODDS, _PRESENCE, _MOTION = -1.6, 1.5, 1.5
# Sides a second that count as moving, and the clutter that a distractor anywhere counts as.
_MOVING, _ELSEWHERE = 0.5, 0.3
# Identity counts as minus the logarithm of what a similarity lacks of this.
_PERFECT = 1.05
# Seconds over which identity and clutter are averaged, and over which continuity is earned again.
_AVERAGE, _RECOVERY = 0.5, 10.0
# Continuity recovers only as far as the belief is above this, so time alone restores nothing.
_VERIFIED = 0.65


class Belief(TypedDict):
    """The evidence so far: [T] each."""

    recent: Tensor  # the posterior of the chosen peak, over the last few steps
    continuity: Tensor  # the lowest `recent` since the target was last verified
    identity: Tensor  # how well the box has lately resembled the gallery
    clutter: Tensor  # how much of the target's colours has lately lain around it


def certain(like: Tensor) -> Belief:
    """Return the evidence for boxes that were just given; `like` is [T]."""
    one = torch.ones_like(like)
    return Belief(recent=one, continuity=one, identity=_identity(one * UNKNOWN), clutter=one * 0)


def by_mask(
    outline: Outline, redetected: Tensor, velocity: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """Return the clutter and added log-odds, [T] each. `velocity` [T, 2] is in pixels a second."""
    clutter = (outline.clutter * ~redetected).maximum(
        ramp(outline.distractor, MISTAKEN) * _ELSEWHERE
    )
    speed = (velocity - outline.pan / step.dt[:, None].clamp(min=1e-6)).norm(dim=1) / step.side
    present, moving = outline.presence.clamp(max=1), ramp(speed, 0, _MOVING)
    return clutter, _MASK_ODDS + present * _PRESENCE + moving * _MOTION


def weigh(
    old: Belief,
    posterior: Tensor,
    similarity: Tensor,
    dt: Tensor,
    mask: tuple[Tensor, Tensor] | None,
) -> tuple[Belief, Tensor]:
    """Add one step's evidence; return it, and the probability [T].

    Args:
        old: The evidence before.
        posterior: [T] of the chosen peak.
        similarity: [T] of its box to the gallery.
        dt: [T]: the seconds since the last step, or 0 where the target coasts.
        mask: What `by_mask` returns, or None without a mask.
    """
    recent, share = (old["recent"] + posterior.clamp(max=1)) / 2, dt / (dt + _AVERAGE)
    continuity = old["continuity"].minimum(recent)
    identity = old["identity"] + (_identity(similarity) - old["identity"]) * share
    clutter, odds = mask or (old["clutter"], torch.zeros_like(dt))
    clutter = old["clutter"] + (clutter - old["clutter"]) * share
    odds = odds + _ODDS + continuity * _CONTINUITY + identity * _IDENTITY + clutter * _CLUTTER
    # torch.sigmoid rounds a value differently by its place in the batch.
    belief = 1 / (1 + (-odds).exp())
    earned = ((belief - _VERIFIED) / (1 - _VERIFIED)).clamp(min=0) * dt / (dt + _RECOVERY)
    continuity = continuity + (recent - continuity).clamp(min=0) * earned
    return Belief(recent=recent, continuity=continuity, identity=identity, clutter=clutter), belief


def _identity(similarity: Tensor) -> Tensor:
    return -(_PERFECT - similarity).log()
