"""The target's colours, weighed against those around it."""

from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor

from gputrack.base.parts import count, number
from gputrack.cues.base import Cue
from gputrack.cues.learning import early, learners_only
from gputrack.cues.ratio import ratio_score
from gputrack.ops.boxes import around, centers, padded, sizes
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.histogram import Sampling, histograms
from gputrack.ops.surroundings import belonging
from gputrack.ops.tensors import blend, constant

# Added to every mean posterior, so that a target coloured like its background has a steady ratio.
_BASE = 0.05
# Right, down, left and up, in box sizes.
_NUDGE = 0.2
_NUDGES = tuple((x * _NUDGE, y * _NUDGE) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1)))


class SurroundingsModel(TypedDict):
    """Foreground and background colours."""

    colors: Tensor  # [T, 2, bins]
    usual: Tensor  # [T]: the usual mean posterior in the box
    views: Tensor  # [T]: how many frames it has learnt from


@dataclass(frozen=True, kw_only=True)
class Surroundings(Cue[SurroundingsModel]):
    """Scores a box by how much its colours belong to the target rather than to a ring around it.

    Args:
        sharpness: Its weight among the cues.
        levels: Histogram bins for each channel.
        rate: How fast both histograms learn.
        pull: How far `refine` moves the box up the slope, which undoes the slow drift of a
            correlation filter on a target that changes shape.
    """

    sharpness: float = number(6.0, 1e-6)
    levels: int = count(16, 2, 64)
    rate: float = number(0.04, 0, 1)
    pull: float = number(0.02, 0, 1)

    def start(self, frames: Frames, boxes: Tensor) -> SurroundingsModel:
        colors = self._colors(frames, boxes)
        usual = self._first_usual(colors, frames, boxes)
        return {"colors": colors, "usual": usual, "views": torch.ones_like(usual)}

    def score(self, model: SurroundingsModel, frames: Frames, boxes: Tensor) -> Tensor:
        return _score(
            self._belonging(model["colors"], frames, boxes), model["usual"], self.sharpness
        )

    def refine(self, model: SurroundingsModel, frames: Frames, boxes: Tensor) -> Tensor:
        return _pulled(boxes, self._belonging(model["colors"], frames, _nudged(boxes)), self.pull)

    @learners_only
    def adapt(
        self, model: SurroundingsModel, frames: Frames, boxes: Tensor, amount: Tensor
    ) -> SurroundingsModel:
        seen = self._belonging(model["colors"], frames, boxes[:, None])
        rate = early(self.rate, amount, model["views"])
        colors = blend(model["colors"], self._colors(frames, boxes), rate)
        # Bins that fade away would end as denormals, which are slow.
        return learnt(model, torch.threshold_(colors, 1e-7, 0.0), seen, amount)

    def _first_usual(self, colors: Tensor, frames: Frames, boxes: Tensor) -> Tensor:
        return 0.9 * (self._belonging(colors, frames, boxes[:, None])[:, 0] + _BASE)

    def _sampling(self, kernel: str, region: str, side: int) -> Sampling:
        return Sampling("rgb", (self.levels, self.levels, self.levels), kernel, region, side)

    def _colors(self, frames: Frames, boxes: Tensor) -> Tensor:
        """Boxes [T, 4] -> [T, 2, bins]: the target's histogram, and that of a ring a little off."""
        own, wide = boxes[:, None], around(centers(boxes), padded(sizes(boxes), 0.4))[:, None]
        inner = histograms(frames, own, sampling=self._sampling("epanechnikov", "ellipse", 20))
        outer = histograms(frames, wide, sampling=self._sampling("flat", "ring", 28))
        return torch.cat([inner, outer], 1)

    def _belonging(
        self, colors: Tensor, frames: Frames, boxes: Tensor, active: Tensor | None = None
    ) -> Tensor:
        return belonging(frames, boxes, colors, active, sampling=self._sampling("flat", "box", 12))


@fused
def learnt(model: Any, colors: Tensor, seen: Tensor, amount: Tensor) -> SurroundingsModel:
    """Return the model with new `colors`, after a view whose mean posterior was `seen` [T, 1]."""
    usual = blend(model["usual"], seen[:, 0] + _BASE, amount * 0.05)
    return {"colors": colors, "usual": usual, "views": model["views"] + amount}


@fused
def _score(posteriors: Tensor, usual: Tensor, sharpness: float) -> Tensor:
    return ratio_score((posteriors + _BASE) / usual[:, None], sharpness)


@fused
def _nudged(boxes: Tensor) -> Tensor:
    size = sizes(boxes)[:, None]
    return around(centers(boxes)[:, None] + constant(_NUDGES, boxes.device) * size, size)


@fused
def _pulled(boxes: Tensor, near: Tensor, pull: float) -> Tensor:
    """Move boxes [T, 4] up the slope of the mean posteriors [T, 4] of their `_nudged` ones."""
    slope, size = (near[:, :2] - near[:, 2:]) / _NUDGE, sizes(boxes)
    return around(centers(boxes) + slope * pull * size, size)
