"""A discriminative correlation filter on HOG and colour features."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from gputrack.base.errors import InputError
from gputrack.base.parts import count, number
from gputrack.cues.base import Cue
from gputrack.cues.learning import unless_idle
from gputrack.cues.ratio import ratio_score
from gputrack.ops.boxes import around, centers, padded, sizes
from gputrack.ops.correlation import peaks, respond, train
from gputrack.ops.features import CHANNELS, Grid
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.tensors import constant, per_target

# The wanted peak's deviation: a share of the target's side, and at least this many cells.
_PEAK, _NARROWEST = 0.1, 0.6
# No later frame matches as well as the one that a filter was trained on.
_FIRST_USUAL = 0.7
# How fast the usual responses of the recent and the slow filter follow what is seen.
_USUAL_RATES = (0.05, 0.02)
# The slow filter learns fully from a view that it knows this well, and a tenth from a strange one.
_FAMILIAR, _STRANGE = 0.7, 0.4
_FEW = 16


class _Optional(TypedDict, total=False):
    _ratios: Tensor  # [T, K, cells, cells]: response maps, over the usual peak
    _centers: Tensor  # [T, K, 2] of the search windows
    _extents: Tensor  # [T, K, 2]


class CorrelationModel(_Optional):
    """Two correlation filters, in the spatial domain."""

    recent: Tensor  # [T, cells / 2, cells / 2, 16]
    slow: Tensor
    usual: Tensor  # [T, 2]: their usual peak responses


class _Views(NamedTuple):
    """The regions to learn from, as `train` takes them."""

    regions: Tensor  # [T, 4]
    shares: Tensor  # [T, 2] of its sides that the box takes
    widths: Tensor  # [T, 2]: the wanted peak's deviations, in cells
    rates: Tensor  # [T]


@dataclass(frozen=True, kw_only=True)
class Correlation(Cue[CorrelationModel]):
    """A correlation filter on HOG and colour. Boxes read their score off its response map.

    It scores places, not sizes, and a box outside every window scores nothing. A recent filter
    learns quickly and a slow one follows it, so an occluder is not soon taken for the target.

    Args:
        sharpness: Its weight among the cues.
        cells: Along each side of the window.
        cell: Samples along each side of a cell.
        padding: Mean sides that the window adds to the box.
        taper: The window fades to its edge as the cosine to this power. Much more would make a
            target that has moved far look weak.
        rate: How fast the recent filter learns.
        memory: The slow filter's share of the response.
        memory_rate: How fast the slow filter follows the recent one.
        rounds: ADMM steps for each view.
        peaks: How many peaks each window proposes.
        center_prior: The first filter counts exp(-center_prior) as much at the middle of a side
            of its box as at the centre. Raise it for first boxes that hold much background.
    """

    cells: int = count(32, 16, 32)
    cell: int = count(3, 2, 3)
    padding: float = number(2.4, 0.5, 8)
    taper: float = number(0.5, 0, 4)
    rate: float = number(0.08, 0, 10)
    memory: float = number(0.4, 0, 1)
    memory_rate: float = number(0.01, 0, 1)
    rounds: int = count(1, 1, 16)
    peaks: int = count(4, 1, 16)
    center_prior: float = number(0.0, 0, 4)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells % 8:
            raise InputError(f"cells={self.cells} has no fast transform; use 16, 24 or 32")

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.cells, self.cell, self.taper)

    def start(self, frames: Frames, boxes: Tensor) -> CorrelationModel:
        middle, ones = self.cells // 2, torch.ones_like(boxes[:, :2])
        blank = boxes.new_zeros(len(boxes), middle, middle, CHANNELS)
        views = self._views(boxes, ones[:, 0])._replace(rates=ones[:, 0] * 1e3)
        first, _ = self._train(frames, views, blank, blank, rounds=4)
        first = _center_weighted(first, views.shares * middle, self.center_prior)
        given = views.regions[:, None], ones[:, :1] > 0, first, blank, ones
        peak = respond(frames, *given, grid=self._grid)[:, :, middle, middle]
        usual = (_FIRST_USUAL * peak).clamp(min=0.01)
        return {"recent": first, "slow": first, "usual": usual.repeat(1, 2)}

    def observe(
        self, model: CorrelationModel, frames: Frames, windows: Tensor, active: Tensor
    ) -> CorrelationModel:
        center, extent, regions, weights = self._windows(windows, model["usual"])
        filters = model["recent"], model["slow"], weights
        maps = respond(frames, regions, active, *filters, grid=self._grid)
        return model | {"_ratios": maps, "_centers": center, "_extents": extent}

    def propose(self, model: CorrelationModel) -> Tensor:
        places = peaks(model["_ratios"], count=self.peaks)
        return self._in_frame(places, model["_centers"], model["_extents"])

    def score(self, model: CorrelationModel, frames: Frames, boxes: Tensor) -> Tensor:
        given = boxes, model["_centers"], model["_extents"]
        # A kernel is unrolled over the boxes, and a particle filter brings hundreds.
        few = boxes.shape[1] <= _FEW
        places = (_on_maps_at_once if few else _on_maps)(*given, self.cells)
        maps, points = model["_ratios"].flatten(0, 1)[:, None], places.flatten(0, 1)[:, None]
        values = grid_sample(maps, points, "bicubic", align_corners=False).view(places.shape[:3])
        return (_best_at_once if few else _best)(values, self.sharpness)

    @unless_idle
    def adapt(
        self, model: CorrelationModel, frames: Frames, boxes: Tensor, amount: Tensor
    ) -> CorrelationModel:
        views, slow = self._views(boxes, amount), model["slow"]
        recent, responses = self._train(frames, views, model["recent"], slow, self.rounds)
        usual, following = self._remember(model["usual"], responses, amount)
        return {"recent": recent, "slow": slow.lerp(recent, following), "usual": usual}

    def _train(
        self, frames: Frames, views: _Views, recent: Tensor, slow: Tensor, rounds: int
    ) -> tuple[Tensor, Tensor]:
        return train(
            frames, views.regions, recent, slow, *views[1:], grid=self._grid, rounds=rounds
        )

    @fused
    def _windows(self, boxes: Tensor, usual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Boxes [T, K, 4] -> their windows' centres, extents and corners; the filters' weights."""
        center, extent = centers(boxes), padded(sizes(boxes), self.padding)
        weights = constant((1 - self.memory, self.memory), boxes.device) / usual
        return center, extent, around(center, extent), weights

    @fused
    def _in_frame(self, places: Tensor, center: Tensor, extent: Tensor) -> Tensor:
        """Places [T, K, M, 2] in cells from the middle of each window -> in pixels."""
        return torch.addcmul(center[:, :, None], places, extent[:, :, None], value=1 / self.cells)

    @fused
    def _views(self, boxes: Tensor, amount: Tensor) -> _Views:
        size = sizes(boxes)
        extent, side = padded(size, self.padding), size.prod(1, keepdim=True).sqrt()
        widths = (side / extent * (_PEAK * self.cells)).clamp(min=_NARROWEST)
        return _Views(around(centers(boxes), extent), size / extent, widths, amount * self.rate)

    @fused
    def _remember(self, usual: Tensor, responses: Tensor, amount: Tensor) -> tuple[Tensor, Tensor]:
        """Return the new usual responses [T, 2], and the slow filter's rate [T, 1, 1, 1]."""
        known = (responses[:, 1] / usual[:, 1] - _STRANGE) / (_FAMILIAR - _STRANGE)
        amounts = torch.stack([amount, amount * known.clamp(0.1, 1)], 1)
        # Capped, because one detection may vouch for many frames.
        rates = (amounts * constant(_USUAL_RATES, usual.device)).clamp(max=0.2)
        following = (amounts[:, 1:, None, None] * self.memory_rate).clamp(max=1)
        return usual.lerp(responses, rates).clamp(min=0.01), following


def _center_weighted(filters: Tensor, radii: Tensor, prior: float) -> Tensor:
    """Weigh filters [T, m, m, 16] by a Gaussian on boxes whose half sides are `radii` [T, 2] cells.

    One view cannot tell the target from the background in its box, which lies mostly at the rim.
    A filter that learnt that background in full would stay on it when the target moves.
    """
    side = filters.shape[1]
    offsets = constant(tuple(i + 0.5 - side / 2 for i in range(side)), filters.device)
    distances = offsets / radii[..., None].clamp(min=1)
    across, down = (distances.square() * -prior).exp().unbind(1)
    weights = (down[:, :, None] * across[:, None])[..., None]
    energy = filters.square() + 1e-20
    # It keeps its response, and so its weight against the views that it learns later.
    kept = (energy * weights).sum((1, 2, 3)) / energy.sum((1, 2, 3))
    return filters * weights / per_target(kept, filters)


def _on_maps(boxes: Tensor, center: Tensor, extent: Tensor, cells: int) -> Tensor:
    """Boxes [T, N, 4] -> their centres [T, K, N, 2] on each window's map, which spans -1..1."""
    return (centers(boxes)[:, None] - center[:, :, None]) / extent[:, :, None] * 2 + 1 / cells


def _best(ratios: Tensor, sharpness: float) -> Tensor:
    """What each window's map says of the boxes [T, K, N] -> their scores [T, N]."""
    return ratio_score(ratios.amax(1), sharpness)


_on_maps_at_once, _best_at_once = fused(_on_maps), fused(_best)
