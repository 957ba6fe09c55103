"""A ring of background around the box, by which the papers' filters tell a target's size.

A histogram of a box's inside cannot see that the target goes on beyond the box. Pixel-wise
posteriors of target against background can: they should be high in the box and low around it.
"""

import math
from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from gputrack.base.errors import InputError
from gputrack.base.parts import Part, count, number
from gputrack.cues.base import NOMINAL_FPS
from gputrack.filters.base import Step
from gputrack.ops.boxes import sizes
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling, histograms
from gputrack.ops.ring import inside_box, mask_match, posteriors
from gputrack.ops.tensors import blend, constant

_LEVELS = 16
_TARGET = Sampling("rgb", (_LEVELS,) * 3, "epanechnikov", "ellipse", 24)
_BACKGROUND = Sampling("rgb", (_LEVELS,) * 3, "flat", "ring", 28)
# Background colours are read outside a box this much larger, so that a target which has outgrown
# its box does not teach them its own.
_CLEARANCE = 1.4
# The candidates of `rescale`: three sizes, each at five places, since the centre is not exact.
_STEP, _SHIFT = 0.12, 0.08
_PLACES = ((0.0, 0.0), (-_SHIFT, 0.0), (_SHIFT, 0.0), (0.0, -_SHIFT), (0.0, _SHIFT))
_LOG_SCALES = tuple(scale for scale in (-_STEP, 0.0, _STEP) for _ in _PLACES)
_CORNERS = tuple(
    (x - margin, y - margin, x + margin, y + margin)
    for margin in (math.expm1(scale) / 2 for scale in (-_STEP, 0.0, _STEP))
    for x, y in _PLACES
)
# The log-likelihood of a candidate size is this times minus its mismatch with the mask.
_SIZE_SHARPNESS = 150.0
# So much of a measured change of log size is taken for noise, and not followed.
_DEAD_BAND = 0.025
# After a long gap, one view still counts for no more than this many.
_MOST_FRAMES = 4.0


class RingState(TypedDict, total=False):
    """What a filter with a `Ring` keeps of each target. All zeros mean that nothing is known."""

    ring_colors: Tensor  # [T, 2, bins]: the histograms of target and background
    ring_mask: Tensor  # [T, ring_points]: the posteriors that the right box shows


@dataclass(frozen=True, kw_only=True)
class Ring(Part):
    """Compares the colour posteriors in and around a box with a mask of the target.

    Args:
        resize: The share of the measured change of size that a frame takes, at 30 frames a second.
        tightness: Sizes are judged by their squared error against the mask at 0, which tends to
            loose boxes, and by their covariance with it at 1, which tends to tight ones.
        ring_sharpness: A particle's log-likelihood gains this times the covariance of its
            posteriors with the mask. Mean shift, which has no particles, does not use it.
        ring_reach: The outer size of the ring, in box sizes.
        ring_points: How many points sample the box and its ring.
        ring_rate: How fast the histograms of target and background adapt.
        mask_rate: How fast the mask follows the target's outline.
        solidity: How far the mask is the box itself, and not the posteriors seen so far. More makes
            the box hug the target's colours; less keeps the framing of the first box.
    """

    resize: float = number(0.15, 0, 1)
    tightness: float = number(0.5, 0, 1)
    ring_sharpness: float = number(130.0)
    ring_reach: float = number(1.5, 1.1, 3)
    ring_points: int = count(128, 16, 4096)
    ring_rate: float = number(0.06, 0, 1)
    mask_rate: float = number(0.015, 0, 1)
    solidity: float = number(0.35, 0, 1)

    def start(self, frames: Frames, boxes: Tensor) -> RingState:
        """Return the state of new targets in `boxes` [T, 4]."""
        colors = _colors(frames, boxes)
        return {"ring_colors": colors, "ring_mask": self._mask(colors, frames, boxes)}

    def score(self, state: RingState, frames: Frames, boxes: Tensor) -> Tensor:
        """Boxes [T, N, 4] -> log-likelihoods [T, N], up to a constant.

        A covariance, since the squared error would rank empty ground above a half-hidden target.
        """
        return self._match(state, frames, boxes)[1] * self.ring_sharpness

    def rescale(self, state: RingState, step: Step, boxes: Tensor, seen: Tensor) -> Tensor:
        """Return [T]: how much the log size of `boxes` [T, 4] should grow; 0 unless `seen` [T]."""
        size, corners = sizes(boxes).repeat(1, 2), constant(_CORNERS, boxes.device)
        near = torch.addcmul(boxes[:, None], corners, size[:, None])
        error, covariance = self._match(state, step.frames, near)
        chances = (error.lerp(covariance * -2, self.tightness) * -_SIZE_SHARPNESS).softmax(1)
        measured = softshrink((chances * constant(_LOG_SCALES, boxes.device)).sum(1), _DEAD_BAND)
        return measured * (step.dt * (NOMINAL_FPS * self.resize)).clamp(max=1) * seen

    def adapt(self, state: RingState, step: Step, boxes: Tensor, seen: Tensor) -> RingState:
        """Learn from the final `boxes` [T, 4] of the targets that are `seen` [T]."""
        views = (step.dt * NOMINAL_FPS).clamp(max=_MOST_FRAMES) * seen
        # A target that started without a view of itself takes the colours of its first one whole.
        # That view may be framed badly, so the mask starts as the plain box.
        first = seen > state["ring_mask"].any(1)
        rate = torch.add(first, views, alpha=self.ring_rate)
        colors = blend(state["ring_colors"], _colors(step.frames, boxes), rate)
        # Bins that fade away would end as denormals, which are slow.
        torch.threshold_(colors, 1e-7, 0)
        mask = torch.where(first[:, None], self._box(boxes.device), state["ring_mask"])
        mask = blend(mask, self._mask(colors, step.frames, boxes), views * self.mask_rate)
        return {"ring_colors": colors, "ring_mask": mask}

    @property
    def _lattice(self) -> dict[str, Any]:
        return {"levels": _LEVELS, "count": self.ring_points, "reach": self.ring_reach}

    def _match(self, state: RingState, frames: Frames, boxes: Tensor) -> tuple[Tensor, Tensor]:
        return mask_match(frames, boxes, state["ring_colors"], state["ring_mask"], **self._lattice)

    def _mask(self, colors: Tensor, frames: Frames, boxes: Tensor) -> Tensor:
        """Boxes [T, 4] -> the mask [T, ring_points] that this one view gives."""
        found = posteriors(frames, boxes[:, None], colors, **self._lattice)[:, 0]
        return found.lerp(self._box(boxes.device), self.solidity)

    def _box(self, device: torch.device) -> Tensor:
        return inside_box(self.ring_points, self.ring_reach, device)


def check_ring(ring: Any) -> None:
    """Refuse a filter's `ring` setting unless it is a `Ring` or None."""
    if ring is not None and not isinstance(ring, Ring):
        raise InputError(
            f"ring={ring!r} is no ring; give gputrack.filters.Ring(), or None for none"
        )


def scaled(boxes: Tensor, factor: Tensor | float) -> Tensor:
    """Boxes [T, 4] -> the same, `factor` [T, 1] times as large about their centres."""
    return torch.lerp(boxes.roll(2, 1), boxes, (factor + 1) / 2)


def _colors(frames: Frames, boxes: Tensor) -> Tensor:
    """Boxes [T, 4] -> [T, 2, bins]: the histograms of the target and of the ground around it."""
    target = histograms(frames, boxes[:, None], sampling=_TARGET)
    ground = histograms(frames, scaled(boxes, _CLEARANCE)[:, None], sampling=_BACKGROUND)
    return torch.cat([target, ground], 1)
