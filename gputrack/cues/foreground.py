"""A soft foreground mask for each target, from its colours and the background behind it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from gputrack.base.parts import count, number
from gputrack.cues import background
from gputrack.cues.background import BackgroundModel
from gputrack.cues.learning import early, unless_idle
from gputrack.cues.surroundings import Surroundings, SurroundingsModel, learnt
from gputrack.ops.background import Subtraction
from gputrack.ops.boxes import around, centers, iou, padded, sizes
from gputrack.ops.cells import cell_axes, cell_colors
from gputrack.ops.climb import pick
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.histogram import Sampling, bhattacharyya
from gputrack.ops.masks import RARE, Mask, Prior, learn_colors, segment
from gputrack.ops.tensors import constant

# Around a target that is held, a colour that is new to both histograms is most likely its own.
_HELD = Prior(
    2.6, -1.7, 1.8, -0.8, 3.5, foreground_floor=3.5e-4, background_floor=2.3e-5, threshold=0
)
# Anywhere else it is not, and the box's place and size say little.
_SOUGHT = Prior(1.5, -1.5, 0, 0, 2, foreground_floor=1e-5, background_floor=RARE, threshold=1)
# Mean sides that the window adds to the box, in the two cases.
_HELD_PADDING, _SOUGHT_PADDING = 1.5, 2.0
# The foreground also learns this much from the box's middle, lest it narrow to one colour, and the
# background leaves out this much of a mask that reaches beyond the box.
_FLOOR, _SPARED = 0.3, 0.7
# The recent colours' share, beside the first view's, in the colours that a search looks for.
_RECENT = 0.3
# The first view's terms in the log-odds that a mask's extent is the better box. The true box is
# known there. See `filters.outlining` for the rest of that regression.
_FIRST_LEAK, _FIRST_ERROR = -4.8, -23.0


class ForegroundModel(SurroundingsModel, BackgroundModel):
    """Colours and background, and how well they served in the first view."""

    first: Tensor  # [T, bins]: the foreground's first histogram
    odds: Tensor  # [T]: `Outline.first_odds`
    vividness: Tensor  # [T] in 0..1: how well a search by colour found the first box
    coverage: Tensor  # [T]: the area of the blob that was last found, over the box's
    presence: Tensor  # [T]: the first `Mask.presence`
    distractor: Tensor  # [T]: the best match of a blob that was seen elsewhere, beside the target


class Outline(NamedTuple):
    """What the mask says of the box that a filter chose. Tensors are [T] unless noted."""

    boxes: Tensor  # [T, 4]: the mask's extent
    area: Tensor  # the mask's, in pixels
    fill: Tensor  # the share of the box that it covers
    contrast: Tensor  # its mean log-likelihood ratio, over the largest
    clutter: Tensor  # the share of the target's colours that lies outside the mask
    stale: Tensor  # the share of the box that shows what was there before the target came
    presence: Tensor  # how much of the first colours the box has, against the first box
    distractor: Tensor  # the best match of a blob of those colours that was seen elsewhere
    pan: Tensor  # [T, 2]: the background's motion, in pixels a step
    first_odds: Tensor  # at most 0: how well the first mask fitted the first box, as log-odds
    vividness: Tensor  # in 0..1: how well a search by colour found the first box


class Blob(NamedTuple):
    """A connected patch of a target's colours. Tensors are [T] unless noted."""

    boxes: Tensor  # [T, 4]
    clutter: Tensor  # the share of those colours nearby that lies outside it
    similarity: Tensor  # the Bhattacharyya coefficient of its colours and the target's
    area: Tensor  # in pixels


@dataclass(frozen=True, kw_only=True)
class Foreground(Surroundings):
    """`Surroundings` with a soft mask, which limits what it learns and outlines the target.

    `Hypotheses` uses the mask to fit the reported box to a target that bends or turns, to notice
    a box that shows only background, and to find a lost target by its colours.

    Args:
        sharpness: Its weight among the cues.
        levels: Histogram bins for each channel.
        rate: How fast the foreground's histogram learns.
        background_rate: How fast the background's does.
        pull: As for `Surroundings`.
        mask_cells: The mask's resolution, along each side of its window.
    """

    rate: float = number(0.02, 0, 1)
    background_rate: float = number(0.08, 0, 1)
    mask_cells: int = count(32, 16, 64)

    def start(self, frames: Frames, boxes: Tensor) -> ForegroundModel:
        windows = _window(boxes, _HELD_PADDING)
        rgb, bins, axes = self._view(frames, boxes, windows)
        colors, blank = boxes.new_zeros(len(boxes), 2, self.levels**3), boxes.new_zeros(bins.shape)
        # Expectation-maximisation, from a mask that is only the box's middle.
        rates = boxes.new_ones(len(boxes), 2)
        colors = self._learn(bins, blank, axes, colors, rates)
        for _ in range(2):
            cells, _ = segment(bins, colors, colors[:, 0], blank, blank, axes, prior=_HELD)
            colors = self._learn(bins, cells, axes, colors, rates, spared=0.0)
        first = colors[:, 0].clone()
        mask = Mask.of(*segment(bins, colors, first, blank, blank, axes, prior=_HELD))
        error = ((_extent(mask, windows) - boxes) / sizes(boxes).tile(2)).abs().mean(1)
        blob = self._blob(colors, first, frames, boxes)
        return ForegroundModel(
            **background.first_background(rgb, windows, axes),
            colors=colors,
            usual=self._first_usual(colors, frames, boxes),
            views=torch.ones_like(error),
            first=first,
            odds=mask.leak * _FIRST_LEAK + error * _FIRST_ERROR,
            vividness=iou(blob.boxes, boxes) * (1 - blob.clutter),
            coverage=blob.area / sizes(boxes).prod(1),
            presence=mask.presence + 0.01,
            distractor=torch.zeros_like(error),
        )

    def outline(
        self, model: ForegroundModel, frames: Frames, boxes: Tensor
    ) -> tuple[ForegroundModel, Outline]:
        """Segment each target, and update the background around it. Call it once a step.

        Args:
            model: The model.
            frames: The step's pictures.
            boxes: [T, 4]: where the targets are thought to be.

        Returns:
            The new model, and what the masks say.
        """
        at = _placed(model, boxes)
        rgb, bins, axes = self._view(frames, boxes, at.window)
        seen = background.compare(model, at, rgb, axes)
        given = bins, model["colors"], model["first"], seen.known, seen.same, axes
        behind, outline = _outlined(model, at.window, seen, segment(*given, prior=_HELD))
        return cast(ForegroundModel, model | behind), outline

    def search(
        self,
        first: Tensor,
        colors: Tensor,
        frames: Frames,
        probes: Tensor,
        costs: Tensor,
        active: Tensor | None = None,
    ) -> Blob:
        """Look for each target by the colours of its first view, as Nummiaro's section 6 does.

        Args:
            first: [T, bins], from the model.
            colors: [T, 2, bins], from the model.
            frames: The step's pictures.
            probes: [T, N, 4]: the boxes to try.
            costs: [T, N], which are taken off the logarithm of a probe's coefficient.
            active: bool [T]: whom to segment, if not all. The others' blobs mean nothing.

        Returns:
            The blob under each target's best probe.
        """
        colors = colors.lerp(first[:, None], constant(((1 - _RECENT,), (0.0,)), first.device))
        own, other = colors.unbind(1)
        sampling = Sampling("rgb", (self.levels, self.levels, self.levels), "flat", "box", 5)
        # A thin target's histogram is mostly background, which any empty probe would match.
        distinct = (own - other).clamp_(min=1e-9)
        alike = bhattacharyya(frames, probes, distinct, sampling=sampling)
        return self._blob(colors, first, frames, _best(probes, alike, costs), active)

    @unless_idle
    def adapt(self, model: Any, frames: Frames, boxes: Tensor, amount: Tensor) -> Any:
        windows, rates, active = self._lesson(boxes, amount, model["views"])
        _, bins, axes = self._view(frames, boxes, windows, active)
        colors, blank = model["colors"], boxes.new_zeros(bins.shape)
        cells, _ = segment(bins, colors, model["first"], blank, blank, axes, active, prior=_HELD)
        seen = self._belonging(colors, frames, boxes[:, None], active)
        own = {name: model[name] for name in SurroundingsModel.__annotations__}
        return model | learnt(own, self._learn(bins, cells, axes, colors, rates), seen, amount)

    def rescale(self, model: Any, factors: Tensor) -> Any:
        return model | {"window": model["window"] * factors.tile(2), "pan": model["pan"] * factors}

    @fused
    def _lesson(self, boxes: Tensor, amount: Tensor, views: Tensor) -> tuple[Tensor, ...]:
        """Return the windows [T, 4], the two histograms' rates [T, 2], and who learns, bool [T]."""
        rates = [early(rate, amount, views) for rate in (self.rate, self.background_rate)]
        return _window(boxes, _HELD_PADDING), torch.stack(rates, 1).clamp(max=1), amount > 0

    def _blob(
        self,
        colors: Tensor,
        first: Tensor,
        frames: Frames,
        boxes: Tensor,
        active: Tensor | None = None,
    ) -> Blob:
        """Segment twice, the second time around what the first found."""
        wider, background_rates, own_rates = _sought(boxes, active)
        blank = boxes.new_zeros(len(boxes), self.mask_cells, self.mask_cells)
        for _ in range(2):
            windows = wider
            _, bins, axes = self._view(frames, boxes, windows, active)
            local = self._learn(bins, blank, axes, colors, background_rates)
            cells, measures = segment(bins, local, first, blank, blank, axes, active, prior=_SOUGHT)
            boxes, clutter, area, wider = _segmented(windows, cells, measures)
        axes = cell_axes(frames, boxes, windows, self.mask_cells)
        own = self._learn(bins, cells, axes, torch.zeros_like(colors), own_rates, floor=0.0)
        return Blob(boxes, clutter, (own[:, 0] * colors[:, 0]).sqrt_().sum(1), area)

    def _view(
        self, frames: Frames, boxes: Tensor, windows: Tensor, active: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Return the cells of `windows` as RGB and as bins, and where they lie against `boxes`."""
        colors = cell_colors(frames, windows, active, cells=self.mask_cells, levels=self.levels)
        return *colors, cell_axes(frames, boxes, windows, self.mask_cells)

    def _learn(self, *rows: Tensor, floor: float = _FLOOR, spared: float = _SPARED) -> Tensor:
        return learn_colors(*rows, levels=self.levels, floor=floor, spared=spared)


def _window(boxes: Tensor, padding: float) -> Tensor:
    return around(centers(boxes), padded(sizes(boxes), padding))


@fused
def _placed(model: ForegroundModel, boxes: Tensor) -> background.Placement:
    return background.place(model, centers(boxes), padded(sizes(boxes), _HELD_PADDING))


@fused
def _outlined(
    model: ForegroundModel, windows: Tensor, seen: Subtraction, segmented: tuple[Tensor, Tensor]
) -> tuple[BackgroundModel, Outline]:
    mask = Mask.of(*segmented)
    behind = background.updated(model, windows, seen)
    return behind, Outline(
        _extent(mask, windows),
        _area(mask, windows),
        mask.fill,
        mask.contrast,
        mask.leak,
        mask.stale,
        mask.presence / model["presence"],
        model["distractor"],
        behind["pan"],
        model["odds"],
        model["vividness"],
    )


@fused
def _best(probes: Tensor, alike: Tensor, costs: Tensor) -> Tensor:
    return pick(probes, (alike + 1e-3).log() - costs)


@fused
def _sought(boxes: Tensor, active: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return a blob's first window [T, 4], and the rates [T, 2] for its background and colours."""
    zero = torch.zeros_like(boxes[:, :1])
    # The background here may be new to the target, so half of it comes from this view.
    one = zero + (1 if active is None else active[:, None])
    rates = torch.cat([zero, one * 0.5], 1), torch.cat([one, zero], 1)
    return _window(boxes, _SOUGHT_PADDING), *rates


@fused
def _segmented(windows: Tensor, cells: Tensor, measures: Tensor) -> tuple[Tensor, ...]:
    """Return a blob's box, clutter and area as `Blob` has them, and the window around that box."""
    mask = Mask.of(cells, measures)
    boxes = _extent(mask, windows)
    boxes = around(centers(boxes), sizes(boxes).maximum(sizes(windows) / 16))
    return boxes, mask.leak, _area(mask, windows), _window(boxes, _SOUGHT_PADDING)


def _area(mask: Mask, windows: Tensor) -> Tensor:
    return mask.area * sizes(windows).prod(1) + 1


def _extent(mask: Mask, windows: Tensor) -> Tensor:
    return windows[:, :2].tile(2) + sizes(windows).tile(2) * mask.extent
