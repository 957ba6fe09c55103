"""What `Hypotheses` takes from the mask: the reported outline, and the lead in a weak match.

A template fails on a target that bends or tumbles, where a clean mask does not. Such a mask leads:
it is reported, and its window follows it alone. The template's box is overruled only after some
steps, so a lead that began at an occluder can end without harm.
"""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from gputrack.cues.foreground import Outline
from gputrack.filters.soft import logistic, ramp
from gputrack.filters.truncation import edge_gaps
from gputrack.filters.verification import AWAY
from gputrack.ops.boxes import around, centers, iou, sizes

WEAK = 0.8
"""Under this match, the template has stopped fitting."""

# The log-odds that the mask's extent is the better box to report: a logistic regression on real
# footage. They fall with the match, from this one on: a template that fits knows better.
_ODDS, _CLUTTER, _FILL, _CONTRAST, _MATCH, _FITS = 4.9, -6.1, -5.2, 3.2, -9.6, 0.85
# The reported box moves this share of the way to the outline in a step.
_OUTLINE_GAIN = 0.6
# A mask's edge is no finer than this share of the box.
_RESOLUTION = 0.02
# Where the template fits badly, the box moves up to this share of the way to a clean mask's centre.
_CENTERING = 0.5

# The log-odds that the mask should lead, by another such regression. Its terms are of the first
# view, of this mask, and of its IoU with the last one.
_LEADS, _BY_FIRST, _BY_VIVIDNESS, _BY_FIT = 6.0, 0.3, 1.0, -4.5
_BY_CONTRAST, _BY_FILL, _BY_CLUTTER, _BY_CONTACT = 0.7, -3.5, -4.8, -1.1
_BY_OVERLAP, _BY_GROWTH = 1.3, -1.0
# They fall steeply for a mask that is less like the gallery than the template's box is: it has
# taken in a stranger.
_BY_STRANGENESS = -15.0
# A target that turns keeps its area. An occluder takes from it, and a neighbour adds to it.
_LOG_AREA = -1.0, 0.8
# A mask never leads with less than this IoU with the last one, or within this share of its size
# from the frame's edge, which may cut it.
_JOINED, _EDGE = 0.02, 0.05
# Nor on a distractor of this strength, to which it passes when its own target is hidden.
_DOUBLE = 0.55
# The shares by which a step moves the averages of match and area, and the lead's size and velocity.
_AVERAGE, _LEAD_GAIN = 0.1, 0.5
# A leading mask's window moves on by this share of its velocity.
_INERTIA = 0.7
# The reported box has this share of a leading mask's own extent, and the rest of the smoothed one.
_RAW = 0.8
# After a lead of so many steps, a template's box with less than this IoU is overruled.
_PATIENCE, _DISPUTE = 3, 0.45
# But not by a mask that has lost this much of its log area: the cues would learn a sliver.
_WANING = 0.35


class Outlining(TypedDict):
    """What is kept of the masks. Tensors are [T] unless noted."""

    margins: Tensor  # [T, 4] from the cues' box to the reported one, in its width and height
    mask_box: Tensor  # [T, 4]: the last mask's extent
    mask_area: Tensor  # its recent area in pixels, or 0 before the first step
    fit: Tensor  # the template's recent match
    lead_steps: Tensor  # for how many steps in a row the mask has led
    lead_size: Tensor  # [T, 2]: its smoothed width and height meanwhile
    lead_velocity: Tensor  # [T, 2] in pixels a second


class Rival(NamedTuple):
    """The template's side of the dispute. Tensors are [T] unless noted."""

    boxes: Tensor  # [T, 4]: its best peak
    match: Tensor
    advantage: Tensor  # that box's similarity to the gallery, less that of the mask's extent
    size: Tensor  # [T, 2] of the box that the cues follow
    move: Tensor  # [T, 2] that the motion model expected
    hidden: Tensor  # seconds since the target was seen
    contact: Tensor  # in 0..1: how far other targets overlap it
    distractor: Tensor  # the strength of the known distractor that the mask is on, or 0


def at_start(boxes: Tensor) -> Outlining:
    """Return the state of new targets in `boxes` [T, 4]."""
    zero = torch.zeros_like(boxes[:, 0])
    return Outlining(
        margins=torch.zeros_like(boxes),
        mask_box=boxes,
        mask_area=zero,
        fit=zero + 1,
        lead_steps=zero,
        lead_size=sizes(boxes),
        lead_velocity=torch.zeros_like(boxes[:, :2]),
    )


def rescaled(old: Outlining, factors: Tensor) -> dict[str, Tensor]:
    """Return what changes when the frames are resized by `factors` [T, 2]."""
    return {
        "mask_box": old["mask_box"] * factors.tile(2),
        "mask_area": old["mask_area"] * factors.prod(1),
        "lead_size": old["lead_size"] * factors,
        "lead_velocity": old["lead_velocity"] * factors,
    }


def lead_box(state: Outlining) -> Tensor:
    """Return [T, 4]: the last mask's place, with the smoothed size of one that leads."""
    return around(centers(state["mask_box"]), state["lead_size"])


def expected(old: Outlining, boxes: Tensor, dt: Tensor) -> Tensor:
    """Return [T, 4] to segment around: `boxes`, or where a mask that leads is after `dt` [T]."""
    own = lead_box(old) + (old["lead_velocity"] * dt[:, None] * _INERTIA).tile(2)
    return own.where(old["lead_steps"][:, None] > 0, boxes)


def lead(
    old: Outlining, outline: Outline, rival: Rival, frame: Tensor, dt: Tensor
) -> tuple[Outlining, Tensor]:
    """Decide whose mask leads, in frames of the sizes `frame` [T, 2], after `dt` [T] seconds.

    Returns the new state, and bool [T]: whose template's box is to be replaced by `lead_box`.
    """
    mask, last, led = outline.boxes, old["mask_box"], old["lead_steps"][:, None] > 0
    seconds, size = dt[:, None].clamp(min=1e-6), old["lead_size"].where(led, rival.size)
    move = (old["lead_velocity"] * seconds).where(led, rival.move)
    overlap = iou(last, mask).maximum(iou(last + move.tile(2), mask))
    growth = (sizes(mask).clamp(min=1) / size).log()
    usual = old["mask_area"].where(old["mask_area"] > 0, outline.area)
    swelling = (outline.area / usual).log()
    gaps = edge_gaps(mask, frame) / size.tile(2)

    whole = (swelling > _LOG_AREA[0]) & (swelling < _LOG_AREA[1]) & (gaps.amin(1) > _EDGE)
    # A target that has been away must be re-detected, and its mask says nothing meanwhile.
    present = rival.hidden < AWAY
    odds = _lead_odds(outline, rival, old["fit"], overlap, growth.sum(1))
    own = (overlap > _JOINED) & (rival.distractor < _DOUBLE)
    leads = (rival.match < WEAK) & whole & present & own & (odds > 0)

    steps = (old["lead_steps"] + 1) * leads
    overrules = (steps >= _PATIENCE) & (iou(rival.boxes, mask) < _DISPUTE) & (swelling > -_WANING)
    velocity = move.lerp(centers(mask) - centers(last), _LEAD_GAIN) / seconds
    return Outlining(
        margins=old["margins"],
        mask_box=mask,
        mask_area=usual * (swelling * _AVERAGE * present).exp(),
        fit=old["fit"].lerp(rival.match.clamp(max=1.2), _AVERAGE),
        lead_steps=steps,
        lead_size=size * (growth * _LEAD_GAIN).exp(),
        lead_velocity=velocity * leads[:, None],
    ), overrules


def centering(box: Tensor, outline: Outline, match: Tensor) -> Tensor:
    """Return [T]: how far `box` [T, 4] moves to its mask, lest a target that bends slip from it."""
    clean = (1 - ramp(outline.clutter, 0.2)) * (1 - ramp(outline.stale, 0.3))
    # A small mask is what an occluder leaves, and its centre lags behind the target's.
    whole = ramp(sizes(outline.boxes).prod(1) / sizes(box).prod(1), 0.6)
    unfit = 1 - ramp(match, 0.4, WEAK)
    return _CENTERING * unfit * clean * whole * ramp(iou(outline.boxes, box), 0.1)


def margins(
    state: Outlining, box: Tensor, outline: Outline, match: Tensor, clear: Tensor, follow: Tensor
) -> Tensor:
    """Return the new margins [T, 4] around `box`: nearer to the outline, as far as it is trusted.

    `clear` [T] is the share of the box that is no other target's. Where bool `follow` [T] is false,
    the target coasts and keeps its margins.
    """
    odds = outline.first_odds + _ODDS + outline.clutter * _CLUTTER + outline.fill * _FILL
    odds = odds + outline.contrast * _CONTRAST + (match.clamp(max=1.2) - _FITS) * _MATCH
    old, size = state["margins"], sizes(box).tile(2)
    wanted = softshrink((outline.boxes - box) / size, _RESOLUTION).clamp(-1, 1)
    wanted = wanted * (clear * logistic(odds))[:, None]
    return old + (wanted - old) * (follow * _OUTLINE_GAIN)[:, None]


def shown(state: Outlining, box: Tensor) -> Tensor:
    """Return the margins [T, 4] to report around `box`: the state's, or those of a leading mask."""
    leading = (lead_box(state).lerp(state["mask_box"], _RAW) - box) / sizes(box).tile(2)
    return leading.where(state["lead_steps"][:, None] > 0, state["margins"])


def _lead_odds(
    outline: Outline, rival: Rival, fit: Tensor, overlap: Tensor, growth: Tensor
) -> Tensor:
    """`growth` [T] is the logarithm of the area of the mask's extent, over the expected one."""
    return (
        _LEADS
        + outline.first_odds.clamp(-8, 0) * _BY_FIRST
        + outline.vividness * _BY_VIVIDNESS
        + outline.contrast * _BY_CONTRAST
        + outline.fill * _BY_FILL
        + outline.clutter * _BY_CLUTTER
        + fit * _BY_FIT
        + overlap * _BY_OVERLAP
        + growth.clamp(0, 1.5) * _BY_GROWTH
        + rival.contact * _BY_CONTACT
        + rival.advantage.clamp(0, 0.3) * _BY_STRANGENESS
    )
