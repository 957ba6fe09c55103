"""Scale and aspect, by aligning the box with a template of the target."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gputrack.base.parts import count, number
from gputrack.cues.base import Cue
from gputrack.cues.learning import early, unless_idle
from gputrack.ops.boxes import around, centers, padded, sizes
from gputrack.ops.features import CHANNELS, Grid
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.templates import align, learn_template, unit_views
from gputrack.ops.tensors import constant

# Mean sides of context, so that the target's outline is in the template.
_CONTEXT = 0.35
# The step in log size of the finite differences, which also limits one frame's change.
_STEP = 0.06
# The width and height of the views: larger, wider, and their opposites.
_MORE, _LESS = math.exp(_STEP), math.exp(-_STEP)
_STRETCHES = ((_MORE, _MORE), (_MORE, _LESS), (_LESS, _LESS), (_LESS, _MORE))


class ShapeModel(TypedDict):
    """A HOG template."""

    template: Tensor  # [T, 3, D]: the template, and its derivatives by scale and by aspect
    aspect: Tensor  # [T]: the logarithm of the first one
    views: Tensor  # [T]: how many frames it has learnt from


@dataclass(frozen=True, kw_only=True)
class Shape(Cue[ShapeModel]):
    """A template on `template` x `template` cells, and how it changes with scale and with aspect.

    `refine` takes one Gauss-Newton step on the two, a shorter one where the view is unlike the
    template. `score` is the correlation with the template.

    Args:
        sharpness: Its weight among the cues. At 0 it does not rate candidates.
        template: Cells along each side of the HOG template.
        scale_gain: The share of the step in scale that is taken.
        aspect_gain: The same for the aspect ratio.
        stiffness: The share by which the aspect returns to its first value in a step.
        rate: How fast the template learns.
    """

    sharpness: float = number(20.0)
    template: int = count(12, 8, 32)
    scale_gain: float = number(0.8, 0, 2)
    aspect_gain: float = number(0.4, 0, 2)
    stiffness: float = number(0.01, 0, 1)
    rate: float = number(0.03, 0, 1)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.template, 2, 0.5)

    def start(self, frames: Frames, boxes: Tensor) -> ShapeModel:
        blank = boxes.new_zeros(len(boxes), 3, self.template**2 * CHANNELS)
        ones = torch.ones_like(boxes[:, 0])
        template = learn_template(frames, _stretched(boxes), blank, ones, grid=self._grid)
        return {"template": template, "aspect": _log_aspect(boxes), "views": ones}

    def score(self, model: ShapeModel, frames: Frames, boxes: Tensor) -> Tensor:
        if not self.sharpness:
            return torch.zeros_like(boxes[..., 0])
        views = unit_views(frames, _regions(boxes), self._grid)
        alike = torch.linalg.vecdot(views, normalize(model["template"][:, :1], dim=2))
        return (alike.clamp(min=0) - 1) * self.sharpness

    def refine(self, model: ShapeModel, frames: Frames, boxes: Tensor) -> Tensor:
        fit = align(frames, _region(boxes), model["template"], grid=self._grid)
        return self._resized(boxes, fit, model["aspect"])

    @unless_idle
    def adapt(self, model: ShapeModel, frames: Frames, boxes: Tensor, amount: Tensor) -> ShapeModel:
        regions, rates, views = self._views(boxes, amount, model["views"])
        template = learn_template(frames, regions, model["template"], rates, grid=self._grid)
        return model | {"template": template, "views": views}

    def rescale(self, model: ShapeModel, factors: Tensor) -> ShapeModel:
        return model | {"aspect": model["aspect"] + (factors[:, 0] / factors[:, 1]).log()}

    @fused
    def _resized(self, boxes: Tensor, fit: Tensor, first_aspect: Tensor) -> Tensor:
        """Take the steps that `align` found for boxes [T, 4]."""
        trust = fit[:, :1].clamp(min=0).square()
        gains = constant((self.scale_gain * _STEP, self.aspect_gain * _STEP), boxes.device)
        scale, aspect = (fit[:, 1:].clamp(-1, 1) * trust * gains).unbind(1)
        aspect = aspect.add(first_aspect - _log_aspect(boxes), alpha=self.stiffness / 2)
        factors = torch.stack([scale + aspect, scale - aspect], 1).exp()
        return around(centers(boxes), sizes(boxes) * factors)

    @fused
    def _views(self, boxes: Tensor, amount: Tensor, views: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the regions to learn from, their rates [T], and the new count of `views`."""
        return _stretched(boxes), early(self.rate, amount, views).clamp(max=1), views + amount


def _regions(boxes: Tensor) -> Tensor:
    """Boxes [T, ..., 4] -> the same with their context."""
    return around(centers(boxes), padded(sizes(boxes), _CONTEXT))


_region = fused(_regions)


def _stretched(boxes: Tensor) -> Tensor:
    """Boxes [T, 4] -> the regions [T, 4, 4] that `learn_template` takes."""
    size = padded(sizes(boxes), _CONTEXT)[:, None] * constant(_STRETCHES, boxes.device)
    return around(centers(boxes)[:, None], size)


def _log_aspect(boxes: Tensor) -> Tensor:
    return torch.div(*sizes(boxes).unbind(1)).log()
